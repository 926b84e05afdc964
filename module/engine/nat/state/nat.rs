// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The state of one device, in shards.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

use super::b4_cache::B4Cache;
use super::context::{Context, Holder};
use super::epochs::Epochs;
use super::partner::Partner;
use super::subscriber::{State, Subscriber};
use crate::engine::collections::hash_table::{hash, HashTable};
use crate::engine::collections::prefix_set::PrefixSet;
use crate::engine::collections::rate_limit::Limiter;
use crate::engine::collections::repeats::Repeats;
use crate::engine::counters::Event;
use crate::engine::nat::pool::Pool;
use crate::engine::nat::session::store::{Resize, Store};
use crate::engine::nat::session::{Mappings, Slots, Spis};
use crate::engine::prefix::{address_of, Prefix, HOST_LEN};
use crate::engine::profiles::Profiles;
use crate::engine::settings::FlowLogging;
use crate::platform::{new_arc, random, relax, spread, Arc, LockArray, NoMemory};

pub const SHARDS: usize = spread(1024);

/// A new row is checked against at most two to the power of this many subscribers of the pool, one by one.
const MAX_COVERED_BITS: u8 = 8;

/// The most records of flows that wait for the daemon. They take about 50 bytes each.
const MAX_FLOW_RECORDS: u32 = 1 << 20;

type Shard = HashTable<Prefix, State>;

/// The counts for the device's quotas. New and ending flows write them, so they have a cache line
/// apart from what every packet reads.
#[derive(Default)]
#[repr(align(64))]
struct Totals {
    mappings: AtomicU32,
    sessions: AtomicU32,
    flow_records: AtomicU32,
}

/// All that a device has besides its table and its options.
pub struct Nat {
    /// The B4s that may use the pool, each prefix with its profile as its tag.
    pub(in crate::engine::nat) allowed: PrefixSet,
    /// The B4s that are shut out.
    pub(in crate::engine::nat) blocked: PrefixSet,
    /// The remote hosts whose traffic is never translated.
    pub(in crate::engine::nat) exempt: PrefixSet,
    /// The B4s whose missing rows are reported.
    pub dynamic_ipv6: PrefixSet,
    /// The addresses whose missing rows are reported.
    pub dynamic_ipv4: PrefixSet,
    /// The tiers of service.
    pub profiles: Profiles,
    /// The ports for subscribers without a row.
    pub pool: Pool,
    /// When each subscriber last lost a lease.
    pub epochs: Epochs,
    /// The rounds with the other node of a pair.
    pub partner: Partner,
    /// The limits on reports of refused flows.
    pub(in crate::engine::nat) exhaustions: (Repeats, Limiter),
    pub(in crate::engine::nat) spis: Spis,
    pub(in crate::engine::nat) store: Arc<Store>,
    pub(super) b4_cache: B4Cache,
    shards: LockArray<Shard>,
    secret: u64,
    /// Counts the changes of the lists and the options.
    changes: AtomicU64,
    /// The number of subscribers near a limit, as the last expiry walk has counted them.
    pub(in crate::engine::nat) near_limit: AtomicU32,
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
            profiles: Profiles::default(),
            pool: Pool::new()?,
            epochs: Epochs::new()?,
            partner: Partner::default(),
            exhaustions: (Repeats::new()?, Limiter::default()),
            spis: Spis::new()?,
            store: new_arc(Store::new()?)?,
            b4_cache: B4Cache::new()?,
            shards: LockArray::new(SHARDS, HashTable::default)?,
            secret: random(),
            changes: AtomicU64::new(0),
            near_limit: AtomicU32::new(0),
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

    /// The number of subscribers who use 80% of their mappings or ports. It can be some seconds old.
    pub fn subscribers_near_limit(&self) -> u32 {
        self.near_limit.load(Relaxed)
    }

    /// Whether there may be an established flow.
    pub fn is_in_use(&self) -> bool {
        self.store.is_in_use()
    }

    /// Takes one step toward a table of hints that suits the number of mappings, and tells whether more
    /// steps are due. This may sleep.
    pub fn resize(&self, resize: &mut Resize) -> bool {
        resize.step(&self.store, self.mappings())
    }

    /// Has each subscriber's state checked against the lists and the options before its next use.
    ///
    /// After a change of the options, call this only once the readers of the old ones have finished.
    pub fn note_change(&self) {
        self.changes.fetch_add(1, Release);
    }

    /// Checks one subscriber's state against the table, the lists and the options now.
    pub fn recheck(&self, cx: &Context<'_>, subscriber: Prefix) {
        self.with(cx, subscriber, |subscriber| subscriber.reconcile());
    }

    /// Checks the state that an edit of a subscriber's rows bears on. Each edit must be followed by this,
    /// since only a load makes all state be checked again.
    ///
    /// Returns whether the subscriber's prefix is so wide that a new row in it needs a walk through all state.
    pub fn refresh(&self, cx: &Context<'_>, subscriber: Prefix) -> bool {
        self.recheck(cx, subscriber);
        // A row also shuts out of the pool each subscriber whose prefix overlaps its own.
        let mask = cx.settings.subscriber_mask;
        if self.pool.blocks() == 0 || subscriber.length() == mask {
            return false;
        }
        let covered_bits = mask.saturating_sub(subscriber.length());
        if covered_bits > MAX_COVERED_BITS {
            self.note_change();
            return true;
        }
        let shift = u32::from(HOST_LEN.saturating_sub(mask));
        for number in 0..1u64 << covered_bits {
            let high = match shift.checked_sub(u64::BITS) {
                Some(shift) => number.checked_shl(shift),
                None => number.checked_shr(u64::BITS.saturating_sub(shift)),
            };
            let host = [high, number.checked_shl(shift)].map(|bits| bits.unwrap_or(0));
            let prefix = Prefix::new(address_of(subscriber.with_host(host)), mask);
            self.recheck(cx, prefix);
        }
        false
    }

    /// Ends all of a subscriber's state, and tells whether it had any.
    pub fn forget(&self, cx: &Context<'_>, subscriber: Prefix) -> bool {
        self.with(cx, subscriber, |subscriber| subscriber.forget_everywhere())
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
                None => (self.insert_blank(cx, shard, holder)?, true),
            };
            // A row without the flag is new, and the refresh after its edit is yet to come.
            if holder.row().is_some_and(|row| !row.has_state()) {
                shard.at_mut(position)?.1.checked = None;
            }
            self.run(cx, shard, position, is_new.then_some(holder), f)
        });
        result.flatten().ok_or(NoMemory)
    }

    /// Runs `f` on the subscriber of a shard that has the highest position below `limit`, among those
    /// that `picks` picks. Returns that position. A walk goes downward, because a removal moves the last
    /// subscriber.
    pub(in crate::engine::nat) fn with_last_below<'a>(
        &self,
        cx: &Context<'a>,
        (shard, limit): (usize, u32),
        picks: impl Fn(&State) -> bool,
        f: impl FnOnce(&mut Subscriber<'_, 'a>),
    ) -> Option<u32> {
        self.shards.with(shard, |shard| {
            let is_picked =
                |&position: &u32| shard.at(position).is_some_and(|(_, state)| picks(state));
            let position = (0..limit.min(shard.count())).rev().find(is_picked)?;
            self.visit(cx, shard, position, f).map(|()| position)
        })?
    }

    /// A keyed hash of a subscriber that also tells those of one shard apart.
    pub(in crate::engine::nat) fn fingerprint(&self, prefix: Prefix) -> u32 {
        hash(&prefix, !self.secret)
    }

    pub(in crate::engine::nat) fn shard_of(&self, prefix: Prefix) -> usize {
        hash(&prefix, self.secret) as usize % SHARDS
    }

    /// A number that changes with each load of the table, with the lists and with the options. `None`
    /// during a load.
    fn version(&self, cx: &Context<'_>) -> Option<u64> {
        Some(
            cx.table
                .load_version()?
                .wrapping_add(self.changes.load(Acquire)),
        )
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
        let before = totals_of(&state.mappings);
        let log = &mut state.mappings.log;
        log.level = cx.settings.flow_log;
        if log.level != FlowLogging::Off {
            log.is_full = self.totals.flow_records.load(Relaxed) >= MAX_FLOW_RECORDS;
            log.ends_copies = !self.partner.is_in_touch(cx.seconds());
            log.is_importing = false;
        }
        let version = self.version(cx);
        let mut subscriber = Subscriber::new(cx, prefix, state);
        // New state stays unchecked, since the table may have changed after its holder was found.
        if created_for.is_none() && (version.is_none() || version != subscriber.state.checked) {
            subscriber.reconcile();
            subscriber.state.checked = version;
        }
        let result = f(&mut subscriber);
        subscriber.state.mappings.slots.trim();
        let is_blank = subscriber.state.is_blank();
        match created_for {
            Some(holder) if !is_blank => subscriber.flag_rows(holder),
            None if is_blank => subscriber.unflag_rows(),
            _ => {}
        }
        self.update_totals(before, totals_of(&state.mappings));
        for _ in 0..core::mem::take(&mut state.mappings.log.lost) {
            cx.environment.count(Event::FlowRecordLost);
        }
        if is_blank {
            remove_blank(shard, position);
        }
        Some(result)
    }

    fn update_totals(&self, before: [u32; 3], after: [u32; 3]) {
        let totals = &self.totals;
        for (total, before, after) in [
            (&totals.mappings, before[0], after[0]),
            (&totals.sessions, before[1], after[1]),
            (&totals.flow_records, before[2], after[2]),
        ] {
            if after != before {
                total.fetch_add(after.wrapping_sub(before), Relaxed);
            }
        }
    }

    /// Inserts blank state for a subscriber, and returns its position.
    #[cold]
    fn insert_blank(&self, cx: &Context<'_>, shard: &mut Shard, holder: Holder<'_>) -> Option<u32> {
        let begin = |state: &mut State| {
            state.mappings.slots = Slots::new(&self.store);
            state.has_rows = holder.row().is_some();
            state.profile = cx.profile_id(holder);
        };
        shard.insert_with(holder.subscriber(), begin).ok()
    }
}

impl Drop for Nat {
    /// Frees the subscribers shard by shard, and lets other tasks run in between.
    fn drop(&mut self) {
        for shard in 0..SHARDS {
            drop(self.shards.with(shard, core::mem::take));
            relax();
        }
    }
}

/// A subscriber's part of each of the [`Totals`].
fn totals_of(mappings: &Mappings) -> [u32; 3] {
    let counts = mappings.total();
    [counts.mappings, counts.sessions, mappings.log.count()]
}

/// Not inlined, since the blank state that takes the removed one's place passes through the stack.
#[inline(never)]
fn remove_blank(shard: &mut Shard, position: u32) {
    shard.remove_at(position);
}
