// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Inputs to start from.

use fastrand::Rng;
use sdaftr_engine::nat::transfer::Scope;
use sdaftr_engine::netlink::Command::{self, *};

use super::pair::{export, Pair};
use super::Step::{self, *};
use super::{take, STEPS};
use crate::input::{chunk, Input};
use crate::operations::Step::*;

/// The steps before the two that bring foreign bytes.
const SOUND_STEPS: usize = 14;

const RANDOM_SEEDS: usize = 300;

/// Inputs to start from.
pub fn seeds() -> Vec<Vec<u8>> {
    let mut rng = Rng::with_seed(1);
    let planned = [0, 3, 4].map(|who| [each_step(who), crossings(who), foreign(who)].concat());
    let random = (0..RANDOM_SEEDS).map(|_| random_steps(&mut rng));
    // Both nodes have made the same mapping, and one ends it before it has sent its own version.
    let found = [include_bytes!("made_twice.bin").to_vec()];
    planned
        .concat()
        .into_iter()
        .chain(random)
        .chain(found)
        .collect()
}

fn step(kind: Step, place: u8, values: &[u8]) -> Vec<u8> {
    let number = STEPS.iter().position(|&other| other == kind).unwrap() as u8;
    let values = match kind {
        On(_) => Input(values).array::<8>().to_vec(),
        _ => values.to_vec(),
    };
    [vec![number + 128 * place], values].concat()
}

fn rounds(count: usize) -> Vec<u8> {
    step(Round, 0, &[]).repeat(count)
}

fn traffic(place: u8, who: u8) -> Vec<u8> {
    let up = |protocol, remote| step(On(Up), place, &[who, protocol, 0, 0, remote]);
    let down = step(On(Down), place, &[0x80, 0, 1]);
    [up(0, 0), down, up(0, 1), up(0, 8), up(1, 0), up(2, 0)].concat()
}

/// The options, and the steps after which both nodes have a subscriber's mappings.
fn start(who: u8) -> Vec<u8> {
    [vec![0], traffic(0, who), rounds(3)].concat()
}

fn each_step(who: u8) -> Vec<Vec<u8>> {
    let end = [traffic(1, who), traffic(0, 6), traffic(1, 7), rounds(3)].concat();
    let kinds = STEPS[..SOUND_STEPS].iter();
    let middles = kinds.flat_map(|&kind| {
        [0, 1].map(|place| match kind {
            On(_) => step(kind, place, &[who, 0x80, 0, 0, 2]),
            Pass => step(kind, place, &[6]),
            Cut => step(kind, place, &[0, 100]),
            _ => step(kind, place, &[]),
        })
    });
    (middles.map(|middle| [start(who), middle, end.clone()].concat())).collect()
}

/// Changes that are undone or contradicted before the partner has confirmed them.
fn crossings(who: u8) -> Vec<Vec<u8>> {
    let command = |kind: Command, place, end| step(On(Request(kind)), place, &[who, end]);
    let (add, del) = (ReservationAdd, ReservationDel);
    let crossings = [0, 1].into_iter().flat_map(|place| {
        let (other, end) = (1 - place, 0x82 * place);
        let removed = [command(add, place, 0), rounds(3), command(del, place, 0)].concat();
        [
            // A reservation ends a mapping, and is gone before the next round.
            [command(add, 0, end), command(del, 0, end)].concat(),
            // A node adds the reservation that its partner has just removed.
            [removed.clone(), rounds(1), command(add, other, 0)].concat(),
            [removed.clone(), rounds(2), command(add, other, 0)].concat(),
            [
                removed,
                step(Cut, 0, &[0, 0]),
                rounds(1),
                command(add, other, 0),
            ]
            .concat(),
            // A node forgets a subscriber while its partner makes a mapping for that subscriber.
            [
                command(SubscriberForget, place, 0),
                step(On(Up), other, &[who, 1, 0, 1]),
            ]
            .concat(),
        ]
    });
    (crossings.map(|steps| [start(who), steps].concat())).collect()
}

/// Sound pieces and a sound stream, given as foreign bytes for mutations to damage.
fn foreign(who: u8) -> Vec<Vec<u8>> {
    let mut pair = Pair::new(0);
    pair.exchange(3);
    let lease = step(On(Request(LeaseSet)), 0, &[who, 1, 1, 1, 1, 1, 1, 1]);
    for step in [traffic(0, who), lease].concat().chunks(9) {
        take(
            &mut pair,
            STEPS[usize::from(step[0])],
            0,
            &mut Input(&step[1..]),
        );
    }
    let mut beginnings: Vec<_> = (export(pair.rig(0), Scope::Save).iter())
        .map(|piece| {
            [
                vec![0],
                step(ForeignPiece, 1, &[vec![0, 9], chunk(piece)].concat()),
            ]
            .concat()
        })
        .collect();
    pair.connection = Some((0, 0));
    beginnings.push(
        [
            start(who),
            step(ForeignStream, 1, &chunk(&pair.send_round().1)),
        ]
        .concat(),
    );
    let whole = |beginning| vec![[beginning, traffic(1, who), rounds(3)].concat(); 8];
    beginnings.into_iter().flat_map(whole).collect()
}

/// Steps about so few subscribers and ports that they cross. Mutations of bytes rarely get that far.
fn random_steps(rng: &mut Rng) -> Vec<u8> {
    let mut input = vec![0];
    for _ in 0..rng.u8(3..40) {
        let kind = match rng.u8(..4) {
            0 => Round,
            _ => STEPS[rng.usize(..SOUND_STEPS)],
        };
        let values: Vec<u8> = match kind {
            On(_) => {
                let who = rng.choice([0, 3, 4, 4, 4, 6, 7, 36]);
                let others = (0..7).map(|_| rng.choice([0, 0, 0, 1, 1, 2, 3, 128, 129, 130]));
                [who].into_iter().chain(others).flatten().collect()
            }
            Pass => vec![rng.u8(..)],
            Cut => vec![0, rng.u8(..)],
            _ => Vec::new(),
        };
        input.extend(step(kind, rng.u8(..2), &values));
    }
    input
}
