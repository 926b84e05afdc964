// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Goes through the state of all subscribers in short steps, so that no lock is held for long.
//!
//! Each method of [`Walk`] takes one step. The caller repeats it until the walk is done.

use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::filter::Filter;
use super::listing::{self, BlockReport, MappingReport};
use super::usage::{self, UsageReport};
use crate::engine::nat::session::{expiry, FlowEntry, Kind, Mappings};
use crate::engine::nat::state::{Context, Nat, State, Subscriber, SHARDS};
use crate::engine::nat::transfer::{Export, NoRoom, Scope};
use crate::engine::packet::Protocol;
use crate::engine::prefix::Prefix;
use crate::engine::table::Editor;

/// The most timers or mappings that one step looks at.
const ITEMS_PER_STEP: u32 = 256;

/// A place in the state. Whatever exists throughout a walk is met at least once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Walk {
    shard: u32,
    /// How many subscribers of the shard remain. `None` before the shard's first step.
    subscribers: Option<u32>,
    /// The fingerprint of a subscriber that is half done, and how many of its items remain.
    unfinished: Option<(u32, u32)>,
    /// How many subscribers near a limit an expiry walk has met.
    near_limit: u32,
}

impl Walk {
    /// Whether the walk has met every subscriber.
    pub fn is_done(&self) -> bool {
        self.shard as usize >= SHARDS
    }

    /// Which of `parts` equal parts of the state the walk is in.
    pub fn part(&self, parts: u32) -> u32 {
        ((self.shard.saturating_mul(parts) as usize) / SHARDS) as u32
    }

    /// Ends what has been idle for too long, and counts the subscribers who are near a limit.
    pub fn expire(&mut self, cx: &Context<'_>) {
        if self.subscribers.is_none() {
            cx.nat
                .spis
                .expire(self.shard as usize, cx.settings, cx.seconds());
        }
        let mut is_near_limit = false;
        self.step(cx, |subscriber, remaining| {
            let (mappings, now) = (&mut subscriber.state.mappings, subscriber.now);
            if remaining != u32::MAX || expiry::begin_pass(mappings, now) {
                let positions = next_positions(remaining, expiry::positions(mappings));
                for position in positions.clone().rev() {
                    expiry::expire_at(mappings, position, cx.settings, now);
                }
                if positions.start != 0 {
                    return positions.start;
                }
                expiry::end_pass(mappings);
                subscriber.review_blocks();
            }
            subscriber.tidy();
            is_near_limit = usage::is_near_limit(subscriber);
            0
        });
        self.near_limit = self.near_limit.saturating_add(is_near_limit.into());
        if self.is_done() {
            cx.nat.near_limit.store(self.near_limit, Relaxed);
        }
    }

    /// Ends the mappings that the filter picks, but no reservation. Returns how many.
    pub fn flush(&mut self, cx: &Context<'_>, filter: &Filter) -> u32 {
        let mut flushed = 0;
        self.step(cx, |subscriber, _| {
            if filter.picks_subscriber(subscriber.prefix) {
                flushed = flush(subscriber, filter);
            }
            0
        });
        flushed
    }

    /// Checks state against the table, the lists and the options now, and not at its next use.
    pub fn reconcile(&mut self, cx: &Context<'_>) {
        self.step(cx, |_, _| 0);
    }

    /// Gives blocks back to the pool at once, with all their mappings. The caller holds RTNL, so the
    /// mappings are not removed one by one.
    pub fn release_blocks(&mut self, cx: &Context<'_>) {
        self.step(cx, |subscriber, _| {
            if !subscriber.state.has_rows {
                subscriber.state.mappings.clear(subscriber.now);
            }
            for id in subscriber.state.mappings.port_sets.ids() {
                let set = subscriber.state.mappings.port_sets.get(id);
                if set.is_some_and(|set| set.block().is_some()) {
                    subscriber.release(id);
                }
            }
            0
        });
    }

    /// Reports the next mappings. If `report` fails, the next step starts with the same mapping.
    pub fn list_mappings<E>(
        &mut self,
        cx: &Context<'_>,
        filter: &Filter,
        mut report: impl FnMut(&MappingReport) -> Result<(), E>,
    ) -> Result<(), E> {
        self.list(cx, filter, Mappings::positions, |subscriber, position| {
            let mapping = listing::describe_mapping(subscriber, position, filter);
            mapping.map_or(Ok(()), |mapping| report(&mapping))
        })
    }

    /// Reports the next blocks. If `report` fails, the next step starts with the same block.
    pub fn list_blocks<E>(
        &mut self,
        cx: &Context<'_>,
        subscriber: Option<Prefix>,
        mut report: impl FnMut(&BlockReport) -> Result<(), E>,
    ) -> Result<(), E> {
        let filter = Filter {
            subscriber,
            ..Filter::default()
        };
        let places = |mappings: &Mappings| mappings.port_sets.ids().count() as u32;
        self.list(cx, &filter, places, |subscriber, id| {
            let set = subscriber.state.mappings.port_sets.get(id as u8);
            let block = set.and_then(|set| listing::describe_block(subscriber, set));
            block.map_or(Ok(()), |block| report(&block))
        })
    }

    /// Reports the next subscriber's use of each protocol. If `report` fails, the next step starts with
    /// the same protocol.
    pub fn list_usage<E>(
        &mut self,
        cx: &Context<'_>,
        subscriber: Option<Prefix>,
        mut report: impl FnMut(&UsageReport) -> Result<(), E>,
    ) -> Result<(), E> {
        let filter = Filter {
            subscriber,
            ..Filter::default()
        };
        let protocols = |_: &Mappings| Protocol::ALL.len() as u32;
        self.list(cx, &filter, protocols, |subscriber, place| {
            let protocol = Protocol::ALL.get(place as usize);
            let usage = protocol.and_then(|&protocol| usage::describe(subscriber, protocol));
            usage.map_or(Ok(()), |usage| report(&usage))
        })
    }

    /// Writes the next piece of state into `buffer`, and returns its length, which may be 0. Without
    /// room for it, the next step starts with the same item.
    pub fn export(
        &mut self,
        cx: &Context<'_>,
        editor: &Editor,
        scope: Scope,
        buffer: &mut [u8],
    ) -> Option<usize> {
        let export = Export::new(cx.nat, editor, scope, self.shard);
        let mut len = Some(0);
        let write = |subscriber: &mut Subscriber<'_, '_>, remaining| {
            let written = export.write(subscriber, remaining, buffer);
            len = written.as_ref().ok().map(|&(len, _)| len);
            written.map_or_else(|NoRoom| remaining, |(_, remaining)| remaining)
        };
        self.step_among(cx, |state| export.picks(state), write);
        len
    }

    /// Reports the next records of flows, and removes them. If `report` fails, the next step starts with
    /// the same record.
    pub fn take_flow_records<E>(
        &mut self,
        cx: &Context<'_>,
        mut report: impl FnMut(Prefix, &FlowEntry) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut result = Ok(());
        let take = |subscriber: &mut Subscriber<'_, '_>, remaining: u32| {
            let log = &mut subscriber.state.mappings.log;
            // Later records wait for the next walk, so that no subscriber can hold this one up.
            let numbers = next_positions(remaining, log.count());
            let failed = numbers.clone().rev().find(|_| {
                result = (log.oldest()).map_or(Ok(()), |entry| report(subscriber.prefix, entry));
                result.as_ref().map(|()| log.remove_oldest()).is_err()
            });
            failed.map_or(numbers.start, |number| number.saturating_add(1))
        };
        self.step_among(cx, |state| state.mappings.log.count() != 0, take);
        result
    }

    fn list<E>(
        &mut self,
        cx: &Context<'_>,
        filter: &Filter,
        count: impl FnOnce(&Mappings) -> u32,
        mut report: impl FnMut(&Subscriber<'_, '_>, u32) -> Result<(), E>,
    ) -> Result<(), E> {
        // Subscribers' pages ask for one subscriber at a time, and must not each cost a whole walk.
        match filter
            .only_subscriber(cx)
            .map(|only| cx.nat.shard_of(only) as u32)
        {
            Some(own) if own != self.shard => {
                let shard = if own > self.shard { own } else { SHARDS as u32 };
                *self = Self {
                    shard,
                    ..Self::default()
                };
                return Ok(());
            }
            _ => {}
        }
        let mut result = Ok(());
        self.step(cx, |subscriber, remaining| {
            if !filter.picks_subscriber(subscriber.prefix) {
                return 0;
            }
            let positions = next_positions(remaining, count(&subscriber.state.mappings));
            let failed = positions.clone().rev().find(|&position| {
                result = report(subscriber, position);
                result.is_err()
            });
            failed.map_or(positions.start, |position| position.saturating_add(1))
        });
        result
    }

    /// Visits the next subscriber. `visit` learns how many of the subscriber's items may remain, and
    /// returns how many do afterwards.
    fn step<'a>(
        &mut self,
        cx: &Context<'a>,
        visit: impl FnOnce(&mut Subscriber<'_, 'a>, u32) -> u32,
    ) {
        self.step_among(cx, |_| true, visit);
    }

    /// Does what [`Self::step`] does, and skips the subscribers that `picks` does not pick.
    fn step_among<'a>(
        &mut self,
        cx: &Context<'a>,
        picks: impl Fn(&State) -> bool,
        visit: impl FnOnce(&mut Subscriber<'_, 'a>, u32) -> u32,
    ) {
        let (resumed, limit) = (self.unfinished.take(), self.subscribers.unwrap_or(u32::MAX));
        let position =
            cx.nat
                .with_last_below(cx, (self.shard as usize, limit), picks, |subscriber| {
                    // Another subscriber may have moved to this position since the last step.
                    let fingerprint = cx.nat.fingerprint(subscriber.prefix);
                    let resumed = resumed.filter(|&(other, _)| other == fingerprint);
                    let items = visit(subscriber, resumed.map_or(u32::MAX, |(_, items)| items));
                    self.unfinished = (items != 0).then_some((fingerprint, items));
                });
        match (self.unfinished, position.unwrap_or(0)) {
            (Some(_), position) => self.subscribers = Some(position.saturating_add(1)),
            (None, 0) => (self.shard, self.subscribers) = (self.shard.saturating_add(1), None),
            (None, position) => self.subscribers = Some(position),
        }
    }
}

impl Nat {
    /// Does what [`Walk::flush`] does without a walk, if the filter names the subscriber of a row.
    /// Accounting asks this for each session that ends.
    pub fn flush_row(&self, cx: &Context<'_>, filter: &Filter) -> Option<u32> {
        let named = filter.subscriber?;
        let subscriber = cx.table.locate(named.address())?.subscriber();
        let flush_it = || self.with(cx, named, |subscriber| flush(subscriber, filter));
        (subscriber == named).then(|| flush_it().unwrap_or(0))
    }
}

fn flush(subscriber: &mut Subscriber<'_, '_>, filter: &Filter) -> u32 {
    let mappings = &mut subscriber.state.mappings;
    let flushed = mappings.end_where(subscriber.now, |mapping| {
        mapping.kind != Kind::Reserved && filter.picks(mapping)
    });
    subscriber.tidy();
    flushed
}

/// The positions for one step, which goes down from the highest that remains.
fn next_positions(remaining: u32, count: u32) -> Range<u32> {
    let end = remaining.min(count);
    end.saturating_sub(ITEMS_PER_STEP)..end
}
