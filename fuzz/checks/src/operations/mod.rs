// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Commands, packets and time, in any order. The input is a device's options, and a series of steps.
//!
//! A step is a byte for its kind and eight for its values, which come from so few that they meet.

mod audit;
mod codecs;
mod commands;
mod profiles;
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
pub(crate) enum Step {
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
    /// Gives a subscriber a profile, or changes the one that it has.
    Tier,
}

use Step::*;

const STEPS: [Step; 21] = [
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
    Tier,
];

const MAX_STEPS: usize = 64;

pub(crate) struct Node {
    pub(crate) device: Device,
    /// What the table should hold.
    rows: Vec<rows::Labelled>,
    /// The public ends that have been given out.
    pub(crate) ends: Vec<SocketAddrV4>,
}

impl Node {
    pub(crate) fn new(options: u8) -> Self {
        let device = Device::furnished(options);
        Self {
            rows: rows::of(&device.rig),
            ends: Vec::new(),
            device,
        }
    }

    /// Takes one step, with the next values of the input.
    pub(crate) fn take(&mut self, step: Step, input: &mut Input<'_>) {
        let (arguments, ends) = (input.array::<8>(), self.ends.clone());
        let mut values = Values::new(&arguments, &ends);
        match step {
            Request(command) => self.run(command, Attrs(&requests::write(command, &mut values))),
            Raw => {
                let attrs = Attrs(input.chunk());
                codecs::check(attrs);
                self.run(values.pick(Command::ALL), attrs);
            }
            Up => self.send(&mut values),
            Down => self.receive(&mut values),
            Wait => self.wait(&mut values),
            Starve => {
                fail_allocation(Some(values.byte().into()));
                return;
            }
            Tier => self.give_profile(&mut values),
            Audit => drop(self.audit()),
        }
        fail_allocation(None);
    }
}

/// Checks one input.
pub fn check(input: &[u8]) {
    let mut input = Input(input);
    let mut node = Node::new(input.byte());
    for _ in 0..MAX_STEPS {
        if input.is_empty() {
            break;
        }
        node.take(input.pick(&STEPS), &mut input);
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
    for who in [0, 3, 4] {
        let tier = step(Tier, &[who, 1, 1, 1, 1, 1, 1]);
        seeds.push([vec![0], traffic(who), tier, traffic(who), step(Audit, &[])].concat());
    }
    seeds.push([vec![0], step(Raw, &[]), chunk(&codecs::replies())].concat());
    // A load of nested prefixes around a row from RADIUS, which must be refused as nested.
    seeds.push(include_bytes!("nested_load.bin").to_vec());
    // A row whose wide prefix covers a subscriber of the pool, whose established flow must end.
    seeds.push(include_bytes!("wide_row.bin").to_vec());
    seeds
}
