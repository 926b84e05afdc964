// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The state of one device, in shards.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

use super::b4_cache::B4Cache;
use super::context::{Context, Holder};
use super::epochs::Epochs;
use super::subscriber::{State, Subscriber};
use crate::engine::collections::hash_table::{hash, HashTable};
use crate::engine::collections::prefix_set::PrefixSet;
use crate::engine::nat::pool::Pool;
use crate::engine::nat::session::Spis;
use crate::engine::prefix::Prefix;
use crate::platform::{random, spread, LockArray, NoMemory};

pub const SHARDS: usize = spread(1024);

type Shard = HashTable<Prefix, State>;

/// The counts for the device's quotas. New and ending flows write them, so they have a cache line
/// apart from what every packet reads.
#[derive(Default)]
#[repr(align(64))]
struct Totals {
    mappings: AtomicU32,
    sessions: AtomicU32,
}

/// All that a device has besides its table and its options.
pub struct Nat {
    /// The B4s that may use the pool.
    pub(in crate::engine::nat) allowed: PrefixSet,
    /// The B4s that are shut out.
    pub(in crate::engine::nat) blocked: PrefixSet,
    /// The remote hosts whose traffic is never translated.
    pub(in crate::engine::nat) exempt: PrefixSet,
    /// The B4s whose missing rows are reported.
    pub dynamic_ipv6: PrefixSet,
    /// The addresses whose missing rows are reported.
    pub dynamic_ipv4: PrefixSet,
    /// The ports for subscribers without a row.
    pub pool: Pool,
    /// When each subscriber last lost a lease.
    pub epochs: Epochs,
    pub(in crate::engine::nat) spis: Spis,
    pub(super) b4_cache: B4Cache,
    shards: LockArray<Shard>,
    secret: u64,
    /// Counts the changes of the lists and the options.
    changes: AtomicU64,
    totals: Totals,
}

impl Nat {
    /// A NAT without state, and with empty lists.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            allowed: PrefixSet::default(),
            blocked: PrefixSet::default(),
            exempt: PrefixSet::default(),
            dynamic_ipv6: PrefixSet::default(),
            dynamic_ipv4: PrefixSet::default(),
            pool: Pool::new()?,
            epochs: Epochs::new()?,
            spis: Spis::new()?,
            b4_cache: B4Cache::new()?,
            shards: LockArray::new(SHARDS, HashTable::default)?,
            secret: random(),
            changes: AtomicU64::new(0),
            totals: Totals::default(),
        })
    }

    /// The number of mappings, without the reservations.
    pub fn mappings(&self) -> u32 {
        self.totals.mappings.load(Relaxed)
    }

    /// The number of TCP connections and filter entries.
    pub fn sessions(&self) -> u32 {
        self.totals.sessions.load(Relaxed)
    }

    /// Has each subscriber's state checked against the lists and the options before its next use.
    ///
    /// After a change of the options, call this only once the readers of the old ones have finished.
    pub fn note_change(&self) {
        self.changes.fetch_add(1, Release);
    }

    /// Checks a subscriber's state now, because its rows have changed.
    pub fn refresh(&self, cx: &Context<'_>, subscriber: Prefix) {
        self.with(cx, subscriber, |_| ());
    }

    /// Ends all of a subscriber's state, and tells whether it had any.
    pub fn forget(&self, cx: &Context<'_>, subscriber: Prefix) -> bool {
        self.with(cx, subscriber, |subscriber| subscriber.forget())
            .is_some()
    }

    /// Runs `f` on a subscriber under its lock, if the subscriber has state.
    pub(in crate::engine::nat) fn with<'a, R>(
        &self,
        cx: &Context<'a>,
        prefix: Prefix,
        f: impl FnOnce(&mut Subscriber<'_, 'a>) -> R,
    ) -> Option<R> {
        self.shards.with(self.shard_of(prefix), |shard| {
            self.visit(cx, shard, shard.position(&prefix)?, f)
        })?
    }

    /// Runs `f` on a subscriber under its lock, with blank state if the subscriber has none.
    pub(in crate::engine::nat) fn with_or_create<'a, R>(
        &self,
        cx: &Context<'a>,
        holder: Holder<'a>,
        f: impl FnOnce(&mut Subscriber<'_, 'a>) -> R,
    ) -> Result<R, NoMemory> {
        let prefix = holder.subscriber();
        let result = self.shards.with(self.shard_of(prefix), |shard| {
            let (position, is_new) = match shard.position(&prefix) {
                Some(position) => (position, false),
                None => (insert_blank(shard, holder)?, true),
            };
            self.run(cx, shard, position, is_new.then_some(holder), f)
        });
        result.flatten().ok_or(NoMemory)
    }

    /// Runs `f` on the subscriber of a shard that has the highest position below `limit`, if there is
    /// one. Returns that position. A walk goes downward, because a removal moves the last subscriber.
    pub(in crate::engine::nat) fn with_last_below<'a>(
        &self,
        cx: &Context<'a>,
        shard: usize,
        limit: u32,
        f: impl FnOnce(&mut Subscriber<'_, 'a>),
    ) -> Option<u32> {
        self.shards.with(shard, |shard| {
            let position = limit.min(shard.count()).saturating_sub(1);
            self.visit(cx, shard, position, f).map(|()| position)
        })?
    }

    /// A keyed hash of a subscriber that also tells those of one shard apart.
    pub(in crate::engine::nat) fn fingerprint(&self, prefix: Prefix) -> u32 {
        hash(&prefix, !self.secret)
    }

    fn shard_of(&self, prefix: Prefix) -> usize {
        hash(&prefix, self.secret) as usize % SHARDS
    }

    /// A number that changes with the table, the lists and the options. `None` while the table is
    /// changing.
    fn version(&self, cx: &Context<'_>) -> Option<u64> {
        Some(cx.table.version()?.wrapping_add(self.changes.load(Acquire)))
    }

    fn visit<'a, R>(
        &self,
        cx: &Context<'a>,
        shard: &mut Shard,
        position: u32,
        f: impl FnOnce(&mut Subscriber<'_, 'a>) -> R,
    ) -> Option<R> {
        self.run(cx, shard, position, None, f)
    }

    /// Runs `f` on the subscriber at a position, and drops its state if that ends up blank.
    /// `created_for` is set if the state has just been inserted.
    fn run<'a, R>(
        &self,
        cx: &Context<'a>,
        shard: &mut Shard,
        position: u32,
        created_for: Option<Holder<'a>>,
        f: impl FnOnce(&mut Subscriber<'_, 'a>) -> R,
    ) -> Option<R> {
        let (prefix, state) = shard.at_mut(position)?;
        let before = (state.mappings.dynamic(), state.mappings.session_count());
        let version = self.version(cx);
        let mut subscriber = Subscriber::new(cx, prefix, state);
        // New state stays unchecked, since the table may have changed after its holder was found.
        if created_for.is_none() && (version.is_none() || version != subscriber.state.checked) {
            subscriber.reconcile();
            subscriber.state.checked = version;
        }
        let result = f(&mut subscriber);
        let is_blank = subscriber.state.is_blank();
        match created_for {
            Some(holder) if !is_blank => subscriber.flag_rows(holder),
            None if is_blank => subscriber.unflag_rows(),
            _ => {}
        }
        self.update_totals(before, state);
        if is_blank {
            shard.remove_at(position);
        }
        Some(result)
    }

    fn update_totals(&self, (mappings, sessions): (u32, u32), state: &State) {
        for (total, before, after) in [
            (&self.totals.mappings, mappings, state.mappings.dynamic()),
            (
                &self.totals.sessions,
                sessions,
                state.mappings.session_count(),
            ),
        ] {
            if after != before {
                total.fetch_add(after.wrapping_sub(before), Relaxed);
            }
        }
    }
}

/// Inserts blank state for a subscriber, and returns its position. Not inlined, since the state is large.
#[inline(never)]
fn insert_blank(shard: &mut Shard, holder: Holder<'_>) -> Option<u32> {
    shard.insert(holder.subscriber(), State::new(holder)).ok()
}
