// SPDX-License-Identifier: GPL-2.0 OR MIT

//! scaling ROWS: prints how much more two threads forward than one, each to rows of its own.
//!
//! Emulated CPUs hide what sharing a cache line costs, so this runs the engine on the host's.

#[path = "../tests/rig/mod.rs"]
mod rig;

use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Instant;

use rig::{Content, Rig, SERVER};
use sdaftr_engine::context::{Context, Environment};
use sdaftr_engine::counters::{Direction, Event};
use sdaftr_engine::downstream::{judge, owner, short_cut, Verdict};
use sdaftr_engine::nat::Protocol;
use sdaftr_engine::notice::Notice;
use sdaftr_engine::packet::{transport::Payload, Packet};
use sdaftr_engine::platform::ReadGuard;
use sdaftr_engine::ports::Run;
use sdaftr_engine::row::Row;

const ROUNDS: usize = 7;
const STATEFUL_ROWS: u32 = 2000;

struct Frozen;

impl Environment for Frozen {
    fn now(&self) -> u64 {
        0
    }

    fn count(&self, _: Event) {}

    fn notify(&self, _: &Notice) {}
}

fn redirected(mut packet: Packet, to: SocketAddrV4) -> Packet {
    packet.ip.destination = *to.ip();
    if let Payload::Transport { ports, .. } = &mut packet.payload {
        ports.destination = to.port();
    }
    packet
}

fn row(number: u32) -> Row {
    let first = 10_000 + (number % 50) as u16 * 1000;
    let ports = Run {
        first,
        last: first + 999,
    };
    Row {
        b4: ((0x2001_0db8 << 96) | (u128::from(number) << 64) | 1).into(),
        prefix_len: 128,
        ..rig::row(0, Ipv4Addr::from(0x6440_0000 + number / 50), ports.into())
    }
}

/// Prints the gain of each round. Each thread has the ends of every other row.
fn measure(name: &str, rig: &Rig, ends: &[Vec<SocketAddrV4>; 2], packets: usize) {
    let Rig {
        table,
        settings,
        nat,
        ..
    } = rig;
    let bytes = Content::new(Protocol::Udp).down(SERVER, SERVER);
    let template = Packet::parse_plain(&bytes, bytes.len()).expect("the packet is plain");
    let forward = |ends: &[SocketAddrV4]| {
        let guard = ReadGuard::new();
        let (table, environment) = (table.read(&guard), &Frozen);
        let cx = Context {
            table,
            settings,
            nat,
            environment,
            is_trial: false,
        };
        for end in ends.iter().cycle().take(packets) {
            let packet = black_box(redirected(template, *end));
            let row = owner(&cx, &packet).expect("each port has a row");
            let passes = black_box(short_cut(&cx, &packet, row)).is_some()
                || matches!(
                    black_box(judge(&cx, &packet, Some(row))),
                    Verdict::Forward(_)
                );
            assert!(passes, "{end} was refused");
            row.count(Direction::Downstream, packet.traffic(1));
        }
    };
    let seconds = |threads: usize| {
        let start = Instant::now();
        std::thread::scope(|scope| {
            ends[..threads]
                .iter()
                .for_each(|ends| drop(scope.spawn(|| forward(ends))))
        });
        start.elapsed().as_secs_f64()
    };
    let gains = (0..ROUNDS).map(|_| format!("{:.3}", 2.0 * seconds(1) / seconds(2)));
    println!("{name} {}", gains.collect::<Vec<_>>().join(" "));
}

fn main() {
    let rows: u32 = std::env::args()
        .nth(1)
        .and_then(|rows| rows.parse().ok())
        .expect("give ROWS");
    let rig = Rig::new(1, &(0..rows).map(row).collect::<Vec<_>>());
    let shuffled = |mut ends: Vec<SocketAddrV4>| {
        fastrand::shuffle(&mut ends);
        ends
    };
    let halves = |rows: u32| [0, 1].map(|half| (half..rows).step_by(2).map(row));

    let first_port = |row: Row| SocketAddrV4::new(row.ipv4, row.ports.shape().first());
    let ends = halves(rows).map(|rows| shuffled(rows.map(first_port).collect()));
    measure("stateless", &rig, &ends, 4 * rows as usize);

    let udp = Content::new(Protocol::Udp);
    let map = |row: Row| (2000..2051).map(move |port| (row.b4, rig::private(port)));
    let ends = halves(rows.min(STATEFUL_ROWS)).map(|rows| {
        let sent = rows
            .flat_map(map)
            .map(|(b4, inside)| rig.send(b4, &udp, inside));
        shuffled(
            sent.collect::<Result<_, _>>()
                .expect("there are enough ports"),
        )
    });
    measure("stateful", &rig, &ends, 4 * rows as usize);
}
