// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Commands, packets and time, in any order. The input is a device's options, and a series of steps.
//!
//! A step is a byte for its kind and eight for its values, which come from so few that they meet.

mod audit;
mod codecs;
mod commands;
mod requests;
mod rows;
mod traffic;
mod values;

use std::net::SocketAddrV4;

use sdaftr_engine::netlink::attr::Attrs;
use sdaftr_engine::netlink::Command::{self, *};
use sdaftr_engine::platform::fail_allocation;

use crate::device::Device;
use crate::input::{chunk, Input};
use values::Values;

#[derive(Clone, Copy, PartialEq)]
enum Step {
    /// A command with well-formed attributes.
    Request(Command),
    /// One whose attributes follow in the input.
    Raw,
    Up,
    Down,
    /// Moves the clock, and perhaps lets the timers run.
    Wait,
    /// Makes one allocation of the next step fail.
    Starve,
    Audit,
}

use Step::*;

const STEPS: [Step; 20] = [
    Up,
    Down,
    Wait,
    Starve,
    Audit,
    Raw,
    Request(DeviceSet),
    Request(RowAdd),
    Request(RowDel),
    Request(LoadCommit),
    Request(PrefixAdd),
    Request(PrefixDel),
    Request(MappingFlush),
    Request(ReservationAdd),
    Request(ReservationDel),
    Request(SubscriberForget),
    Request(SubscriberGet),
    Request(LeaseSet),
    Request(Trace),
    Up,
];

const MAX_STEPS: usize = 64;

struct Node {
    device: Device,
    /// What the table should hold.
    rows: Vec<rows::Labelled>,
    /// The public ends that have been given out.
    ends: Vec<SocketAddrV4>,
}

/// Checks one input.
pub fn check(input: &[u8]) {
    let mut input = Input(input);
    let device = Device::furnished(input.byte());
    let mut node = Node {
        rows: rows::of(&device.rig),
        ends: Vec::new(),
        device,
    };
    for _ in 0..MAX_STEPS {
        if input.is_empty() {
            break;
        }
        let step = input.pick(&STEPS);
        let (arguments, ends) = (input.array::<8>(), node.ends.clone());
        let mut values = Values::new(&arguments, &ends);
        match step {
            Request(command) => node.run(command, Attrs(&requests::write(command, &mut values))),
            Raw => {
                let attrs = Attrs(input.chunk());
                codecs::check(attrs);
                node.run(values.pick(Command::ALL), attrs);
            }
            Up => node.send(&mut values),
            Down => node.receive(&mut values),
            Wait => node.wait(&mut values),
            Starve => {
                fail_allocation(Some(values.byte().into()));
                continue;
            }
            Audit => drop(node.audit()),
        }
        fail_allocation(None);
    }
    fail_allocation(None);
    node.dismantle();
}

fn step(kind: Step, arguments: &[u8]) -> Vec<u8> {
    let number = STEPS.iter().position(|&other| other == kind).unwrap();
    [&[number as u8][..], &Input(arguments).array::<8>()].concat()
}

/// Inputs to start from.
pub fn seeds() -> Vec<Vec<u8>> {
    let traffic = |who: u8| {
        let up = |protocol| step(Up, &[who, protocol]);
        let down = |protocol| step(Down, &[0x80, protocol, 1]);
        [up(0), down(0), up(1), down(1), up(2), step(Wait, &[1, 1])].concat()
    };
    let mut seeds = Vec::new();
    for kind in STEPS {
        let Request(command) = kind else {
            continue;
        };
        for (who, arguments) in [
            (0, [0; 8]),
            (4, [4, 1, 1, 1, 1, 1, 1, 1]),
            (3, [3, 0x80, 0, 0, 2, 0, 0, 0]),
        ] {
            let request = step(kind, &arguments);
            seeds.push(
                [
                    vec![0],
                    traffic(who),
                    request,
                    traffic(who),
                    step(Audit, &[]),
                ]
                .concat(),
            );
        }
        let attrs = requests::write(command, &mut Values::new(&[1; 8], &[]));
        let number = Command::ALL
            .iter()
            .position(|&other| other == command)
            .unwrap();
        seeds.push([vec![0], step(Raw, &[number as u8]), chunk(&attrs)].concat());
        seeds.push([vec![0], step(Starve, &[1]), step(kind, &[6; 8]), traffic(6)].concat());
    }
    seeds.push([vec![0], step(Raw, &[]), chunk(&codecs::replies())].concat());
    seeds
}
