// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A pair of nodes. The input is their options, and a series of steps.
//!
//! A step is a byte for its kind, whose highest bit picks a node, and then its values. One kind gives a node
//! any bytes as its partner's stream, and one as a saved piece. Those must leave the node's state sound. As
//! long as neither has come, the nodes must also agree.

mod pair;
mod seeds;

use std::collections::BTreeMap;
use std::net::SocketAddrV4;

use sdaftr_engine::nat::transfer::{Scope, Sender};
use sdaftr_engine::nat::{BlockReport, Kind, Share, Walk};
use sdaftr_engine::netlink::Command::*;
use sdaftr_engine::packet::Protocol;
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::settings::{self, reservation::CONFIGURED};

use crate::input::Input;
use crate::operations::{self, Node, Step::*};
use crate::rig::Rig;
use pair::{export, merge, Pair};
pub use seeds::seeds;

#[derive(Clone, Copy, PartialEq)]
enum Step {
    On(operations::Step),
    /// Time passes on both nodes.
    Pass,
    Round,
    /// A round of which only a part arrives.
    Cut,
    /// The node begins or ceases to call itself active.
    Role,
    Reboot,
    /// The node's state goes through a file into a new device.
    Upgrade,
    ForeignStream,
    ForeignPiece,
}

use Step::*;

const STEPS: [Step; 18] = [
    On(Up),
    On(Down),
    On(Request(MappingFlush)),
    On(Request(ReservationAdd)),
    On(Request(ReservationDel)),
    On(Request(SubscriberForget)),
    On(Request(LeaseSet)),
    On(Audit),
    Pass,
    Round,
    Cut,
    Role,
    Reboot,
    Upgrade,
    ForeignStream,
    ForeignPiece,
    On(Up),
    Round,
];

const MAX_STEPS: usize = 64;

/// Longer than a copy can outlive its original.
const GRACE_SECONDS: u32 = 41;

/// Longer than any timer or lease that a step can set.
const LONGEST_SECONDS: u32 = 100_000;

/// Checks one input.
pub fn check(input: &[u8]) {
    let mut input = Input(input);
    let (mut pair, mut must_agree) = (Pair::new(input.byte()), true);
    pair.exchange(3);
    for _ in 0..MAX_STEPS {
        if input.is_empty() {
            break;
        }
        let byte = usize::from(input.byte());
        let (step, place) = (STEPS[byte % 128 % STEPS.len()], byte / 128);
        must_agree &= ![ForeignStream, ForeignPiece].contains(&step);
        take(&mut pair, step, place, &mut input);
        if must_agree {
            assert_no_port_is_lent_twice(&pair);
        }
    }
    if must_agree {
        pair.exchange(6);
        // A configuration's reservation is for each node's daemon to remove, and there is none here.
        if !has_configured(&pair) {
            assert_prompt_agreement(&mut pair);
            assert_final_agreement(&mut pair);
        }
    }
    pair.nodes.into_iter().for_each(dismantle);
}

fn take(pair: &mut Pair, step: Step, place: usize, input: &mut Input<'_>) {
    match step {
        On(step) => {
            pair.note_news(place);
            pair.nodes[place].take(step, input);
            pair.nodes[1 - place].ends = pair.nodes[place].ends.clone();
        }
        Pass => {
            let seconds = input.pick(&[1, 3, 33, 61, 121, 241, 301, 7441]);
            // A connection does not last so long without a round.
            if seconds > 3 && pair.connection.is_some() {
                pair.exchange(2);
            }
            pair.wait(seconds);
        }
        Round => pair.exchange(1),
        Cut => {
            let (to, stream) = pair.send_round();
            pair.receive(to, &stream[..usize::from(input.word()) % stream.len()]);
        }
        Role => pair.are_active[place] ^= true,
        Reboot => dismantle(pair.reboot(place)),
        Upgrade => {
            // What has run out must not be in the way of the comparison.
            pair.rig(place).wait(0);
            let (pieces, before) = (export(pair.rig(place), Scope::Save), ends(pair.rig(place)));
            dismantle(pair.reboot(place));
            assert!((pieces.iter())
                .all(|piece| merge(pair.rig(place), piece, Sender::File(0)).is_some()));
            let after = ends(pair.rig(place));
            assert!(after.iter().all(|(end, new)| before.get(end) == Some(new)));
        }
        ForeignStream => pair.receive(place, input.chunk()),
        ForeignPiece => {
            let sender = Sender::File(input.word().into());
            merge(pair.rig(place), input.chunk(), sender);
        }
    }
}

/// Each public end's subscriber and inside end, and whether it is reserved.
fn ends(rig: &Rig) -> BTreeMap<(Protocol, SocketAddrV4), (Prefix, SocketAddrV4, bool)> {
    let mappings = rig.mappings().into_iter();
    mappings
        .map(|m| {
            (
                (m.protocol, m.outside),
                (m.subscriber, m.inside, m.kind == Kind::Reserved),
            )
        })
        .collect()
}

fn assert_no_port_is_lent_twice(pair: &Pair) {
    assert_ne!([pair.share(0), pair.share(1)], [Share::Most; 2]);
    let mut check = |BlockReport { block, .. }: &BlockReport| {
        let other =
            (pair.nodes[1].device).borrower(SocketAddrV4::new(block.ipv4, block.ports.first));
        (other
            .is_none_or(|other| other == block.subscriber)
            .then_some(()))
        .ok_or((*block, other))
    };
    if pair.rig(0).nat.pool.blocks() != 0 {
        (pair.rig(0)).walk(|walk, cx| walk.list_blocks(cx, None, &mut check).unwrap());
    }
}

fn has_configured(pair: &Pair) -> bool {
    let mut mappings = (0..2).flat_map(|place| pair.rig(place).mappings());
    mappings.any(|mapping| mapping.origin == CONFIGURED)
}

/// A mapping that only one node has must be about to end.
fn assert_prompt_agreement(pair: &mut Pair) {
    let [first, second] = [0, 1].map(|place| ends(pair.rig(place)));
    // A conflict's winner can end before its round. The loser then stays until its refresh or its timer.
    if first == second || pair.had_conflict {
        return;
    }
    for seconds in [GRACE_SECONDS / 2 + 1; 2] {
        pair.wait(seconds);
        pair.exchange(2);
    }
    for (own, other, place) in [(&first, &second, 0), (&second, &first, 1)] {
        let mut later = ends(pair.rig(place));
        // Each node drops needless claims by itself, and one that stays only keeps a port unused.
        let claims = (pair.rig(place).mappings().into_iter()).filter(|m| m.kind == Kind::Claimed);
        claims.for_each(|claim| _ = later.remove(&(claim.protocol, claim.outside)));
        let stays_alone = |&(end, holder): &(_, _)| {
            other.get(end) != Some(holder) && later.get(end) == Some(holder)
        };
        assert_eq!(own.iter().find(stays_alone), None);
    }
}

/// What no timer ends must come to be the same on both nodes, after a conflict too.
fn assert_final_agreement(pair: &mut Pair) {
    for seconds in [LONGEST_SECONDS, GRACE_SECONDS] {
        pair.wait(seconds);
        pair.exchange(4);
    }
    assert_eq!(ends(pair.rig(0)), ends(pair.rig(1)));
}

/// A node without a partner must be able to end all its state.
fn dismantle(mut node: Node) {
    node.audit();
    let rig = &mut node.device.rig;
    rig.settings.pair = settings::Pair::None;
    rig.nat.note_change();
    rig.walk(Walk::reconcile);
    rig.wait(0);
    node.dismantle();
}
