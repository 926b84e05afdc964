// SPDX-License-Identifier: GPL-2.0 OR MIT

//! All that is not stateless: translation, the pool, and learned B4 addresses.
//!
//! A subscriber's state lies in one of many shards, so one lock covers all that a packet needs.
//! Each of its rows carries a flag meanwhile, and rows without it never come here.
//!
//! Lock order: a shard, then an address of the pool, the offenders, or a shard of the SPIs.

mod admin;
mod allocate;
mod pcp;
mod pinhole;
mod pool;
mod session;
mod state;
mod translate;

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

use crate::engine::collections::hash_table::{self, HashTable, Key};
use crate::engine::collections::prefix_set::PrefixSet;
use crate::engine::counters::Reason;
use crate::engine::prefix::Prefix;
use crate::platform::{random, spread, LockArray, NoMemory};
use state::subscriber::{State, Subscriber};

pub use admin::listing::{BlockReport, Filter, MappingReport, RowReport};
pub use admin::lists::{List, ListError};
pub use admin::reservation::{Reservation, ReservationError};
pub use admin::walk::Walk;
pub use pcp::request::{Denial, Denied, Grant, LeaseRequest};
pub use pinhole::control::ControlConnection;
pub use pinhole::gre_esp::GreEspPacket;
pub use pool::{Pool, PORTS_PER_ADDRESS};
pub use session::flow::{Flow, Protocol};
pub use session::lease::{RemoteFilter, RemoteFilters};
pub use session::mappings::Kind;
pub use state::context::{Context, Environment, Holder};
pub use state::notice::{Move, Notice, PortBlock};
pub use translate::inbound;
pub use translate::outbound::{Outbound, Translation};

/// The most B4 addresses that a subscriber can be allowed.
pub const MAX_SOFTWIRES: u32 = 16;

/// The NAT looks at no more of a subscriber's rows for one packet.
pub const MAX_ROWS_FOR_NAT: usize = 64;

const SHARDS: usize = spread(1024);

/// Whole seconds of an `Instant`.
type Seconds = u32;

/// Whether `period` seconds have surely passed, though both times are rounded down.
fn has_lapsed(since: Seconds, period: u32, now: Seconds) -> bool {
    now.saturating_sub(since) > period
}

impl Key for Prefix {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        let [high, low] = self.first();
        [high, low ^ u64::from(self.length())]
    }
}

type Shard = HashTable<Prefix, State>;

/// Counts that only new and ending flows write, away from what every packet reads.
#[derive(Default)]
#[repr(align(64))]
struct Totals {
    mappings: AtomicU32,
    peers: AtomicU32,
}

/// The state of one device.
pub struct Nat {
    /// The B4s that may use the pool.
    pub(super) allowed: PrefixSet,
    /// The B4s that are shut out.
    pub(super) blocked: PrefixSet,
    /// The remote hosts whose traffic is never translated.
    pub(super) exempt: PrefixSet,
    /// The B4s whose missing rows are reported.
    pub dynamic_ipv6: PrefixSet,
    /// The addresses whose missing rows are reported.
    pub dynamic_ipv4: PrefixSet,
    /// The ports for subscribers without a row.
    pub pool: Pool,
    pub(super) b4_cache: state::b4_cache::B4Cache,
    /// When subscribers have lost leases.
    pub epochs: state::epochs::Epochs,
    spis: session::spis::Spis,
    shards: LockArray<Shard>,
    secret: u64,
    /// Counts the changes of the lists and the options.
    changes: AtomicU64,
    totals: Totals,
}

impl Nat {
    /// One without state, and with empty lists.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            allowed: PrefixSet::default(),
            blocked: PrefixSet::default(),
            exempt: PrefixSet::default(),
            dynamic_ipv6: PrefixSet::default(),
            dynamic_ipv4: PrefixSet::default(),
            pool: Pool::new()?,
            b4_cache: state::b4_cache::B4Cache::new()?,
            epochs: state::epochs::Epochs::new()?,
            spis: session::spis::Spis::new()?,
            shards: LockArray::new(SHARDS, HashTable::default)?,
            secret: random(),
            changes: AtomicU64::new(0),
            totals: Totals::default(),
        })
    }

    /// The number of mappings that packets have made.
    pub fn mappings(&self) -> u32 {
        self.totals.mappings.load(Relaxed)
    }

    /// The number of TCP connections and filter entries.
    pub fn peers(&self) -> u32 {
        self.totals.peers.load(Relaxed)
    }

    /// Has each subscriber's state checked before its next use.
    ///
    /// After a change of the options, the readers of the old ones must have finished.
    pub fn note_change(&self) {
        self.changes.fetch_add(1, Release);
    }

    /// Checks a subscriber's state now, because its rows have changed.
    pub fn refresh(&self, cx: &Context<'_>, subscriber: Prefix) {
        self.with(cx, subscriber, |_| ());
    }

    /// Ends all that a subscriber has, and tells whether that was anything.
    pub fn forget(&self, cx: &Context<'_>, subscriber: Prefix) -> bool {
        self.with(cx, subscriber, |subscriber| subscriber.forget())
            .is_some()
    }

    fn shard_of(&self, prefix: Prefix) -> usize {
        hash_table::hash(&prefix, self.secret) as usize % SHARDS
    }

    /// `None` while the table is changing.
    #[inline(always)]
    fn version(&self, cx: &Context<'_>) -> Option<u64> {
        Some(cx.table.version()?.wrapping_add(self.changes.load(Acquire)))
    }

    /// Runs `f` on a subscriber, if it has state.
    #[inline(always)]
    fn with<'a, R>(
        &self,
        cx: &Context<'a>,
        prefix: Prefix,
        f: impl FnOnce(&mut Subscriber<'_, 'a>) -> R,
    ) -> Option<R> {
        self.shards.with(
            self.shard_of(prefix),
            #[inline(always)]
            |shard| self.visit(cx, shard, shard.position(&prefix)?, f),
        )?
    }

    /// Runs `f` on a subscriber, with blank state if it has none.
    #[inline(always)]
    fn with_or_make<'a, R>(
        &self,
        cx: &Context<'a>,
        holder: Holder<'a>,
        f: impl FnOnce(&mut Subscriber<'_, 'a>) -> R,
    ) -> Result<R, Reason> {
        let prefix = holder.subscriber();
        let result = self.shards.with(
            self.shard_of(prefix),
            #[inline(always)]
            |shard| match shard.position(&prefix) {
                Some(position) => self.visit(cx, shard, position, f),
                None => self.make(cx, shard, holder, f),
            },
        );
        result.flatten().ok_or(Reason::NoMemory)
    }

    #[inline(never)]
    fn make<'a, R>(
        &self,
        cx: &Context<'a>,
        shard: &mut Shard,
        holder: Holder<'a>,
        f: impl FnOnce(&mut Subscriber<'_, 'a>) -> R,
    ) -> Option<R> {
        shard.reserve().ok()?;
        let prefix = holder.subscriber();
        let mut state = State {
            has_rows: holder.row().is_some(),
            ..State::default()
        };
        let result = f(&mut Subscriber::new(cx, prefix, &mut state));
        if !state.is_blank() {
            track_rows(cx, prefix, true);
            if holder.row().is_some_and(|row| !cx.is_current(row)) {
                // The flags may have gone to a new owner's rows.
                Subscriber::new(cx, prefix, &mut state).forget();
            }
            self.account((0, 0), &state);
            // It stays unchecked, since the table may have changed since `holder` was found.
            shard.insert(prefix, state).ok()?;
        }
        Some(result)
    }

    /// Runs `f` on the subscriber at a position, and drops its state if that ends up blank.
    #[inline(always)]
    fn visit<'a, R>(
        &self,
        cx: &Context<'a>,
        shard: &mut Shard,
        position: u32,
        f: impl FnOnce(&mut Subscriber<'_, 'a>) -> R,
    ) -> Option<R> {
        let (prefix, state) = shard.at_mut(position)?;
        let before = (state.mappings.dynamic(), state.mappings.peers());
        let version = self.version(cx);
        let mut subscriber = Subscriber::new(cx, prefix, state);
        if version.is_none() || version != subscriber.state.checked {
            Subscriber {
                state: &mut *subscriber.state,
                ..subscriber
            }
            .reconcile();
            subscriber.state.checked = version;
        }
        let result = f(&mut subscriber);
        self.account(before, state);
        if state.is_blank() {
            track_rows(cx, prefix, false);
            shard.remove_at(position);
        }
        Some(result)
    }

    #[inline(always)]
    fn account(&self, (mappings, peers): (u32, u32), state: &State) {
        for (total, before, after) in [
            (&self.totals.mappings, mappings, state.mappings.dynamic()),
            (&self.totals.peers, peers, state.mappings.peers()),
        ] {
            if after != before {
                total.fetch_add(after.wrapping_sub(before), Relaxed);
            }
        }
    }
}

#[cold]
fn track_rows(cx: &Context<'_>, subscriber: Prefix, has_state: bool) {
    for row in cx.table.rows_of(subscriber, None) {
        row.set_has_state(has_state);
    }
}
