// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Goes through all the state in short steps, so that no lock is held for long.

use core::ops::Range;

use super::listing::Filter;
use crate::engine::collections::hash_table::hash;
use crate::engine::nat::session::mappings::Kind;
use crate::engine::nat::state::subscriber::Subscriber;
use crate::engine::nat::{Context, SHARDS};

/// The most timers or mappings that one step looks at.
const STEP: u32 = 256;

/// A place in the state. What exists throughout a walk is met once at least.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Walk {
    shard: u32,
    /// The positions in the shard that remain, once it has been entered.
    subscribers: Option<u32>,
    /// A hash of the subscriber that is half done, and its items that remain.
    unfinished: Option<(u32, u32)>,
}

impl Walk {
    /// Whether all has been met.
    pub fn is_done(&self) -> bool {
        self.shard as usize >= SHARDS
    }

    /// Which of `parts` equal parts of the state the walk is in.
    pub fn part(&self, parts: u32) -> u32 {
        ((self.shard.saturating_mul(parts) as usize) / SHARDS) as u32
    }

    /// Ends what has been idle for too long.
    pub fn expire(&mut self, cx: &Context<'_>) {
        if self.subscribers.is_none() {
            cx.nat.spis.expire(self.shard as usize, cx);
        }
        self.step(cx, |subscriber, remaining| {
            let positions = next_step(remaining, subscriber.state.mappings.timers());
            for position in positions.clone().rev() {
                let mappings = &mut subscriber.state.mappings;
                mappings.expire_at(position, cx.settings, subscriber.now);
            }
            if positions.start == 0 {
                subscriber.tidy();
            }
            positions.start
        });
    }

    /// Ends the mappings that the filter picks, but no reservation. Returns how many.
    pub fn flush(&mut self, cx: &Context<'_>, filter: &Filter) -> u32 {
        let mut flushed = 0;
        self.step(cx, |subscriber, _| {
            if filter.picks_subscriber(subscriber.prefix) {
                let mappings = &mut subscriber.state.mappings;
                flushed = mappings.remove_where(subscriber.now, |all, inside, mapping| {
                    mapping.kind != Kind::Reserved && filter.picks(all, inside, mapping)
                });
                subscriber.tidy();
            }
            0
        });
        flushed
    }

    /// Checks state against the table, the lists and the options now, and not at its next use.
    pub fn reconcile(&mut self, cx: &Context<'_>) {
        self.step(cx, |_, _| 0);
    }

    /// Gives blocks back to the pool at once, with all their mappings.
    pub fn release_blocks(&mut self, cx: &Context<'_>) {
        self.step(cx, |subscriber, _| {
            for id in subscriber.state.mappings.shares.ids() {
                let share = subscriber.state.mappings.shares.get(id);
                if share.is_some_and(|share| share.block().is_some()) {
                    subscriber.release(id);
                }
            }
            0
        });
    }

    /// Visits the next subscriber. `visit` learns how many of its items may remain, and returns
    /// how many do afterwards.
    pub(crate) fn step<'a>(
        &mut self,
        cx: &Context<'a>,
        visit: impl FnOnce(&mut Subscriber<'_, 'a>, u32) -> u32,
    ) {
        let nat = cx.nat;
        nat.shards.with(self.shard as usize, |shard| {
            let remaining = self.subscribers.unwrap_or(u32::MAX).min(shard.count());
            let position = remaining.saturating_sub(1);
            let resumed = self.unfinished.take();
            nat.visit(cx, shard, position, |subscriber| {
                // Another subscriber may have moved to this position since the last step.
                let name = hash(&subscriber.prefix, !nat.secret);
                let resumed = resumed.filter(|&(other, _)| other == name);
                let items = visit(subscriber, resumed.map_or(u32::MAX, |(_, items)| items));
                self.unfinished = (items != 0).then_some((name, items));
            });
            match (self.unfinished, position) {
                (Some(_), _) => self.subscribers = Some(remaining),
                (None, 0) => (self.shard, self.subscribers) = (self.shard.saturating_add(1), None),
                (None, _) => self.subscribers = Some(position),
            }
        });
    }
}

/// The positions for one step, which goes down from the highest that remains.
pub(crate) fn next_step(remaining: u32, count: u32) -> Range<u32> {
    let end = remaining.min(count);
    end.saturating_sub(STEP)..end
}
