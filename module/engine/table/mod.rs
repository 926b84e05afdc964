// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The table: which subscriber has which ports of which public address.
//!
//! A [`row::Row`] is one such binding, as a value. In the table it lives in a slot of the `store`,
//! where it never moves and has its counters, and a [`RowRef`] points to it there. Two indexes lead to
//! the rows: `port_index` by address and port, and `b4_index` by B4. Both are made of small immutable
//! blocks under RCU.
//!
//! A packet asks a [`Reader`] for the owner of its public address and port, without a lock. The
//! `row_predictor` usually names the row at once, and otherwise the port index is searched. A batch
//! of packets does this together, with a [`Lookup`] each. The B4 index serves only the packets that
//! have no owner, such as those from private addresses.
//!
//! The one writer holds the [`Editor`]. An edit replaces the blocks that it touches, and a load
//! replaces both indexes. A row that a load leaves unchanged keeps its slot, and so its counters.
//! [`Assignments`] then give the rows their profiles.

mod aftr_set;
mod assignments;
mod b4_index;
mod batch;
mod busy;
mod editor;
mod lookup;
pub mod overlap;
mod patch;
mod port_block;
mod port_index;
mod range_predictor;
pub mod row;
mod row_predictor;
mod slots;
mod store;
pub mod traffic_counter;

use core::net::{Ipv4Addr, Ipv6Addr};
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicU64, AtomicUsize};

use crate::engine::ports::{self, Run};
use crate::engine::prefix::Prefix;
use crate::platform::{wall_clock, NoMemory, RcuArc, ReadGuard};
use aftr_set::AftrSet;
use b4_index::B4Index;
use port_index::PortIndex;
use row::Selector;
use store::Store;

pub use assignments::Assignments;
pub use b4_index::Key;
pub use batch::RowBatch;
pub use editor::Editor;
pub use lookup::Lookup;
pub use port_index::Place;
pub use store::{RowId, RowRef};

/// The most rows in a table.
pub const MAX_ROWS: usize = 1 << 25;

/// Why a change was refused. The table is then as it was before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// An allocation failed.
    NoMemory,
    /// The table would exceed [`MAX_ROWS`].
    TooManyRows,
    /// Two rows would hold this port of this address.
    Overlap(Ipv4Addr, u16),
    /// This subscriber's prefix would hold this address of another subscriber.
    Nested(Prefix, Ipv6Addr),
    /// A selector picked no row of this B4.
    NoSuchRow(Ipv6Addr),
}

impl From<NoMemory> for Error {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

/// The rows and their indexes.
pub struct Table {
    store: Store,
    by_port: RcuArc<PortIndex>,
    by_b4: RcuArc<B4Index>,
    aftrs: AftrSet,
    rows: AtomicUsize,
    dynamic_rows: AtomicUsize,
    /// The number of changes so far.
    generation: AtomicU64,
    /// Twice the number of loads so far, plus one during a load.
    load_version: AtomicU64,
    changed_at: AtomicU64,
}

impl Table {
    /// An empty table.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            store: Store::new()?,
            by_port: RcuArc::empty(),
            by_b4: RcuArc::empty(),
            aftrs: AftrSet::new(),
            rows: AtomicUsize::new(0),
            dynamic_rows: AtomicUsize::new(0),
            generation: AtomicU64::new(0),
            load_version: AtomicU64::new(0),
            changed_at: AtomicU64::new(0),
        })
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.rows.load(Relaxed)
    }

    /// The number of rows that were added on demand.
    pub fn dynamic_rows(&self) -> usize {
        self.dynamic_rows.load(Relaxed)
    }

    /// The number of changes so far.
    pub fn generation(&self) -> u64 {
        self.generation.load(Relaxed)
    }

    /// When the last change took effect, in nanoseconds since 1970.
    pub fn changed_at(&self) -> u64 {
        self.changed_at.load(Relaxed)
    }

    /// Decides which rows keep counters for each CPU. To be called about twice a second.
    pub fn review_busy_rows(&self) {
        self.store.review_busy_rows(&ReadGuard::new());
    }

    /// Runs `publish`, which leaves the table with this many rows.
    fn change<R>(&self, rows: usize, publish: impl FnOnce() -> R) -> R {
        self.changed_at.store(wall_clock(), Relaxed);
        let result = publish();
        self.rows.store(rows, Relaxed);
        self.generation.fetch_add(1, AcqRel);
        result
    }

    /// Reads the table for as long as the guard lives.
    pub fn read<'a>(&'a self, guard: &'a ReadGuard) -> Reader<'a> {
        Reader { table: self, guard }
    }
}

/// Looks rows up, without a lock and without allocating.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    table: &'a Table,
    guard: &'a ReadGuard,
}

impl<'a> Reader<'a> {
    /// The read-side section.
    pub fn guard(self) -> &'a ReadGuard {
        self.guard
    }

    /// A number that grows with each load, or `None` during one. An edit of some rows leaves it alone.
    pub fn load_version(self) -> Option<u64> {
        Some(self.table.load_version.load(Acquire)).filter(|version| version % 2 == 0)
    }

    /// The row that holds this port of this address.
    #[inline(always)]
    pub fn owner(self, ipv4: Ipv4Addr, port: u16) -> Option<RowRef<'a>> {
        let index = self.table.by_port.get(self.guard)?;
        if let Some(predicted) = index.predict(ipv4, port).and_then(|id| self.row(id)) {
            if predicted.surely_holds(ipv4, port) {
                return Some(predicted);
            }
        }
        self.row(index.find(ipv4, port, self.guard)?)
    }

    /// The row that holds this port, or without a port the row that holds the whole address.
    #[inline(always)]
    pub fn owner_of(self, ipv4: Ipv4Addr, port: Option<u16>) -> Option<RowRef<'a>> {
        self.owner(ipv4, port.unwrap_or(0))
            .filter(|row_ref| port.is_some() || row_ref.ports().is_whole_address())
    }

    /// The slot with this number. It may hold anything, unless the number was found in this section.
    #[inline(always)]
    pub fn row(self, id: RowId) -> Option<RowRef<'a>> {
        self.table.store.get(id, self.guard)
    }

    /// Whether any row is on this address.
    #[inline(always)]
    pub fn has_address(self, ipv4: Ipv4Addr) -> bool {
        let index = self.table.by_port.get(self.guard);
        index.is_some_and(|index| index.has_address(ipv4, self.guard))
    }

    /// Whether tunnels end at this address, on a device with this `local`.
    #[inline(always)]
    pub fn terminates(self, address: Ipv6Addr, local: &Option<Ipv6Addr>) -> bool {
        local.as_ref() == Some(&address) || self.table.aftrs.contains(address, self.guard)
    }

    /// The addresses that rows name as their `aftr`, from a position on.
    pub fn aftrs_from(self, start: usize) -> impl Iterator<Item = Ipv6Addr> + 'a {
        self.table.aftrs.addresses_from(start, self.guard)
    }

    /// The IPv4 addresses from a place on, each once and with its place, in no useful order.
    pub fn addresses_from(self, start: Place) -> impl Iterator<Item = (Place, Ipv4Addr)> + 'a {
        let index = self.table.by_port.get(self.guard).into_iter();
        index.flat_map(move |index| index.addresses_from(start, self.guard))
    }

    /// The rows from `start` on, in the order of their keys.
    pub fn rows_from(self, start: Key) -> impl Iterator<Item = RowRef<'a>> {
        let index = self.table.by_b4.get(self.guard);
        let cursor = index.map(|index| index.rows_from(start, &self.table.store, self.guard));
        let mut cursor = cursor.unwrap_or_default();
        core::iter::from_fn(move || cursor.next(self.guard)).filter_map(move |id| self.row(id))
    }

    /// A subscriber's rows, on one address or on all, lowest address and port first.
    pub fn rows_of(
        self,
        subscriber: Prefix,
        ipv4: Option<Ipv4Addr>,
    ) -> impl Iterator<Item = RowRef<'a>> {
        let start = Key::new(
            subscriber.address(),
            ipv4.unwrap_or(Ipv4Addr::UNSPECIFIED),
            0,
        );
        self.rows_from(start).take_while(move |row_ref| {
            row_ref.subscriber() == subscriber && ipv4.map_or(true, |a| a == row_ref.ipv4())
        })
    }

    /// The first row of the subscriber whose prefix holds this address.
    pub fn locate(self, b4: Ipv6Addr) -> Option<RowRef<'a>> {
        let Self { table, guard } = self;
        let first_from = |b4| {
            self.rows_from(Key::new(b4, Ipv4Addr::UNSPECIFIED, 0))
                .next()
        };
        let holds_it = |row_ref: &RowRef<'_>| row_ref.subscriber().contains(b4);
        first_from(b4).filter(holds_it).or_else(|| {
            let id = (table.by_b4.get(guard)?).id_before(Key::after(b4), &table.store, guard)?;
            let last = table.store.get(id, guard).filter(holds_it)?;
            first_from(last.subscriber().address()).filter(holds_it)
        })
    }

    /// The first row of a subscriber whose prefix starts inside this one.
    pub fn first_row_in(self, prefix: Prefix) -> Option<RowRef<'a>> {
        let mut rows = self.rows_from(Key::new(prefix.address(), Ipv4Addr::UNSPECIFIED, 0));
        rows.next()
            .filter(|row_ref| prefix.contains(row_ref.subscriber().address()))
    }

    /// The widest run of ports that a subscriber holds on an address, across its rows.
    pub fn widest_run(self, subscriber: Prefix, ipv4: Ipv4Addr) -> Option<Run> {
        let shape = |row_ref: RowRef<'_>| row_ref.ports().shape();
        ports::widest_run(self.rows_of(subscriber, Some(ipv4)).map(shape), |port| {
            let row_ref = self.owner(ipv4, port);
            row_ref
                .filter(|row_ref| row_ref.subscriber() == subscriber)
                .map(shape)
        })
    }

    fn selected(self, selector: Selector) -> impl Iterator<Item = RowRef<'a>> {
        // A selector with an address and ports needs no search, however many rows its subscriber
        // has.
        let place = selector.ipv4.zip(selector.ports);
        let only = place.and_then(|(ipv4, ports)| self.owner(ipv4, ports.shape().first()));
        let subscriber = place.is_none().then(|| self.locate(selector.b4)).flatten();
        (subscriber.into_iter())
            .flat_map(move |first| self.rows_of(first.subscriber(), selector.ipv4))
            .chain(only)
            .filter(move |row_ref| selector.picks(&row_ref.row()))
    }
}
