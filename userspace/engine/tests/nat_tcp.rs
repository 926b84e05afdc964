// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which timer each sequence of TCP segments ends with.

mod model;
mod rig;

use rig::{b4, private, row, Content, Rig, SERVER, SHARED};
use sdaftr_engine::packet::tcp::{ACK, FIN, RST, SYN};

const OPENING: u32 = 10;
const CLOSING: u32 = 20;
const ESTABLISHED: u32 = 30;

/// The numbers are the next that each side sends.
const OURS: u32 = u32::MAX - 5;
const THEIRS: u32 = 0x4000_0000;

#[derive(Clone, Copy, Debug)]
enum Step {
    Out(u8),
    In(u8),
    /// From someone who does not know the numbers.
    Blind(u8),
}
use Step::*;

const HANDSHAKE: [Step; 3] = [Out(SYN), In(SYN | ACK), Out(ACK)];

fn lifetime(steps: &[Step]) -> u32 {
    let mut rig = Rig::new(1, &[row(1, SHARED, model::range(2000, 2000))]);
    let settings = &mut rig.settings;
    (settings.tcp_opening_timeout, settings.tcp_closing_timeout) = (OPENING, CLOSING);
    settings.tcp_timeout = ESTABLISHED;
    let outside = std::net::SocketAddrV4::new(SHARED, 2000);
    let segment = |flags: u8, sequence: u32, acknowledged| {
        Content::segment(flags, sequence - u32::from(flags & SYN != 0), acknowledged)
    };
    for &step in steps {
        let passed = match step {
            Out(flags) => rig
                .send(b4(1, 1), &segment(flags, OURS, THEIRS), private(5000))
                .is_ok(),
            In(flags) => rig
                .down(segment(flags, THEIRS, OURS).down(SERVER, outside))
                .is_ok(),
            Blind(flags) => rig
                .down(segment(flags, !THEIRS, 1 << 30).down(SERVER, outside))
                .is_ok(),
        };
        assert!(passed, "{step:?} of {steps:?}");
    }
    let lives_on = |_: &u32| {
        rig.wait(1);
        rig.nat.mappings() == 1
    };
    let lifetime = (0..100).take_while(lives_on).count() as u32;
    rig.assert_no_state();
    lifetime
}

#[test]
fn opening() {
    for (steps, timer) in [
        (&[Out(SYN)][..], OPENING),
        (&[Out(SYN), Out(SYN), In(ACK)], OPENING),
        (&HANDSHAKE, ESTABLISHED),
        (
            &[Out(SYN), In(SYN), Out(SYN | ACK), In(SYN | ACK)],
            ESTABLISHED,
        ),
        (&[Out(SYN), In(RST | ACK)], CLOSING),
        (&[Out(SYN), In(RST)], OPENING),
        (&[Out(SYN), Blind(RST | ACK)], OPENING),
    ] {
        assert_eq!(lifetime(steps), timer, "{steps:?}");
    }
}

#[test]
fn after_the_handshake() {
    for (steps, timer) in [
        (&[Out(FIN | ACK), In(ACK)][..], ESTABLISHED),
        (&[In(FIN | ACK), Out(ACK)], ESTABLISHED),
        (&[Out(FIN | ACK), In(FIN | ACK), Out(ACK)], CLOSING),
        (&[In(FIN | ACK), Out(FIN | ACK), In(ACK)], CLOSING),
        (
            &[
                Out(FIN | ACK),
                In(FIN | ACK),
                In(SYN),
                Out(SYN | ACK),
                In(ACK),
            ],
            ESTABLISHED,
        ),
        (&[Out(RST)], CLOSING),
        (&[In(RST)], CLOSING),
        (&[Blind(RST)], ESTABLISHED),
        (&[In(RST), Out(ACK)], ESTABLISHED),
        (&[Out(SYN), Out(ACK), In(ACK)], ESTABLISHED),
        (
            &[Out(FIN | ACK), In(FIN | ACK), Out(SYN), In(SYN | ACK)],
            ESTABLISHED,
        ),
    ] {
        assert_eq!(
            lifetime(&[&HANDSHAKE[..], steps].concat()),
            timer,
            "{steps:?}"
        );
    }
}
