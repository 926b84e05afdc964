// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Where rows live: one cache line each, in chunks that never move.

use core::net::{Ipv4Addr, Ipv6Addr};
use core::sync::atomic::{
    AtomicU64, AtomicU8,
    Ordering::{Acquire, Relaxed, Release},
};

use super::busy::{BusyRows, Counts, Field};
use super::row::Row;
use super::traffic_counter::TrafficCounter;
use super::{Key, MAX_ROWS};
use crate::engine::counters::{Direction, RowCounters, Traffic};
use crate::engine::ports::{Form, PortSet, Run};
use crate::engine::prefix::{Prefix, HOST_LEN};
use crate::engine::profiles::ProfileId;
use crate::engine::settings::Mode;
use crate::platform::{new_arc, prefetch, relax, NoMemory, RcuArc, ReadGuard, Retired, Vec};

pub(super) const CHUNK_ROWS: usize = 4096;

/// During a load, the old rows and the new ones exist side by side.
const MAX_CHUNKS: usize = 2 * MAX_ROWS / CHUNK_ROWS;

/// A row's place in the store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RowId(pub(super) u32);

impl From<u32> for RowId {
    fn from(number: u32) -> Self {
        Self(number)
    }
}

impl From<RowId> for u32 {
    fn from(id: RowId) -> Self {
        id.0
    }
}

impl RowId {
    pub(super) fn chunk(self) -> usize {
        self.0 as usize / CHUNK_ROWS
    }

    pub(super) fn slot(self) -> usize {
        self.0 as usize % CHUNK_ROWS
    }
}

/// An IPv6 address in network byte order. It is written only while no reader can reach it.
#[derive(Default)]
struct StoredAddress([AtomicU64; 2]);

impl StoredAddress {
    fn get(&self) -> Ipv6Addr {
        let [low, high] = [&self.0[0], &self.0[1]].map(|word| u128::from(word.load(Relaxed)));
        ((high << 64) | low).to_le_bytes().into()
    }

    fn set(&self, address: Ipv6Addr) {
        let bits = u128::from_le_bytes(address.octets());
        self.0[0].store(bits as u64, Relaxed);
        self.0[1].store((bits >> 64) as u64, Relaxed);
    }
}

/// All that a forwarded packet reads or writes of its row.
///
/// The fields are atomic so that safe code can fill a slot of a shared chunk. Publishing the
/// index block that names the slot orders those writes before any reader.
#[derive(Default)]
#[repr(align(64))]
struct StoredRow {
    /// The row's configured B4, or else its prefix.
    b4: StoredAddress,
    /// The IPv4 address, then the two numbers of the port set.
    ipv4_and_ports: AtomicU64,
    /// A 43-bit count of drops, then the flags.
    drops_and_flags: AtomicU64,
    upstream: TrafficCounter,
    downstream: TrafficCounter,
}

const _: () = assert!(core::mem::size_of::<StoredRow>() == 64);

impl StoredRow {
    fn counts(&self) -> Counts {
        let (up, down) = (self.upstream.read(), self.downstream.read());
        [
            up.packets,
            up.bytes,
            down.packets,
            down.bytes,
            self.drops_and_flags.load(Relaxed) >> FLAG_BITS,
        ]
    }

    fn add(&self, [up_packets, up_bytes, down_packets, down_bytes, drops]: Counts) {
        self.upstream.add_much(Traffic {
            packets: up_packets,
            bytes: up_bytes,
        });
        self.downstream.add_much(Traffic {
            packets: down_packets,
            bytes: down_bytes,
        });
        self.drops_and_flags.fetch_add(drops << FLAG_BITS, Relaxed);
    }
}

const FLAG_BITS: u32 = 21;
const FORM_FLAGS: u64 = 0b11;
const HAS_AFTR: u64 = 1 << 2;
const STRICT: u64 = 1 << 3;
const COMPAT: u64 = 1 << 4;
/// The row was written as a prefix without host bits.
const BARE_PREFIX: u64 = 1 << 5;
const NO_CONFIGURED_B4: u64 = 1 << 6;
/// The subscriber has state in the NAT.
const HAS_STATE: u64 = 1 << 7;
/// The CPE has sent from the public address.
const PUBLIC_SOURCE: u64 = 1 << 8;
/// The row is in the table. The flag is set after the row enters, and cleared before it leaves.
const PUBLISHED: u64 = 1 << 9;
const DYNAMIC: u64 = 1 << 10;
/// A path MTU has been learned for a B4 of the subscriber.
const LEARNED_MTU: u64 = 1 << 11;
/// The subscriber has state, and no other row.
const ONLY_ROW: u64 = 1 << 12;
/// The row has a profile, which its chunk names.
const HAS_PROFILE: u64 = 1 << 13;
/// The last seven flags hold the number of host bits.
const HOST_BITS_SHIFT: u32 = 14;

fn flags_of(row: &Row) -> u64 {
    let flag = |is_set: bool, flag: u64| if is_set { flag } else { 0 };
    flag(row.aftr.is_some(), HAS_AFTR)
        | flag(row.mode == Some(Mode::Strict), STRICT)
        | flag(row.mode == Some(Mode::Compat), COMPAT)
        | flag(row.configured_b4() != Some(row.b4), BARE_PREFIX)
        | flag(row.configured_b4().is_none(), NO_CONFIGURED_B4)
        | flag(row.is_dynamic, DYNAMIC)
        | (u64::from(HOST_LEN.saturating_sub(row.prefix_len) & 0x7f) << HOST_BITS_SHIFT)
}

fn pack_ports(ports: PortSet) -> (u64, u16, u16) {
    match ports.form() {
        Form::All => (0, 0, 0),
        Form::Range(run) => (1, run.first, run.last),
        Form::Mask { mask, value } => (2, mask, value),
        Form::Psid {
            psid,
            length,
            offset,
        } => (3, psid, u16::from_be_bytes([length, offset])),
    }
}

#[inline(always)]
fn unpack_ports(form: u64, a: u16, b: u16) -> PortSet {
    let [length, offset] = b.to_be_bytes();
    PortSet::from_checked(match form {
        0 => Form::All,
        1 => Form::Range(Run { first: a, last: b }),
        2 => Form::Mask { mask: a, value: b },
        _ => Form::Psid {
            psid: a,
            length,
            offset,
        },
    })
}

pub(super) struct Chunk {
    rows: Vec<StoredRow>,
    /// The `aftr` of each row. Allocated when a row of this chunk first has one.
    aftrs: RcuArc<Vec<StoredAddress>>,
    /// The profile of each row that has the flag for one.
    profiles: Vec<AtomicU8>,
}

pub(super) struct Store {
    chunks: Vec<RcuArc<Chunk>>,
    busy: BusyRows,
}

impl Store {
    pub(super) fn new() -> Result<Self, NoMemory> {
        let chunks = Vec::from_fn(MAX_CHUNKS, RcuArc::empty)?;
        let busy = BusyRows::new()?;
        Ok(Self { chunks, busy })
    }

    #[inline(always)]
    pub(super) fn get<'a>(&'a self, id: RowId, guard: &'a ReadGuard) -> Option<RowRef<'a>> {
        let stored = self.chunk_of(id, guard)?.rows.get(id.slot())?;
        Some(RowRef {
            id,
            stored,
            store: self,
            guard,
        })
    }

    #[inline(always)]
    fn chunk_of<'a>(&'a self, id: RowId, guard: &'a ReadGuard) -> Option<&'a Chunk> {
        self.chunks.get(id.chunk())?.get(guard)
    }

    /// Moves the counts of rows that are no longer busy back into them.
    pub(super) fn review_busy_rows(&self, guard: &ReadGuard) {
        self.busy.review(|id, counts| {
            self.get(id, guard)
                .inspect(|row_ref| row_ref.stored.add(counts));
        });
    }

    /// A copy of a row, for a caller that sleeps between reads.
    pub(super) fn copy(&self, id: RowId) -> Option<Row> {
        self.get(id, &ReadGuard::new()).map(RowRef::row)
    }

    /// Fills a slot that no reader can reach, and zeroes its counters.
    pub(super) fn write(&self, id: RowId, row: &Row) -> Result<(), NoMemory> {
        let chunk = self.chunks.get(id.chunk()).ok_or(NoMemory)?;
        let chunk = chunk.hold_or_insert(|| {
            let rows = Vec::from_fn(CHUNK_ROWS, StoredRow::default)?;
            let aftrs = RcuArc::empty();
            let profiles = Vec::from_fn(CHUNK_ROWS, AtomicU8::default)?;
            new_arc(Chunk {
                rows,
                aftrs,
                profiles,
            })
        })?;
        self.busy.forget(id);
        let (form, a, b) = pack_ports(row.ports);
        if let Some(aftr) = row.aftr {
            let new_aftrs = || new_arc(Vec::from_fn(CHUNK_ROWS, StoredAddress::default)?);
            let aftrs = chunk.aftrs.hold_or_insert(new_aftrs)?;
            aftrs.get(id.slot()).ok_or(NoMemory)?.set(aftr);
        }

        let stored = chunk.rows.get(id.slot()).ok_or(NoMemory)?;
        let packed = (u64::from(u32::from(row.ipv4)) << 32) | (u64::from(a) << 16) | u64::from(b);
        stored.b4.set(row.configured_b4().unwrap_or(row.b4));
        stored.ipv4_and_ports.store(packed, Relaxed);
        stored.drops_and_flags.store(form | flags_of(row), Relaxed);
        stored.upstream.reset();
        stored.downstream.reset();
        Ok(())
    }

    /// Sets or clears a row's flag for being in the table.
    pub(super) fn set_published(&self, id: RowId, is_published: bool) {
        let guard = ReadGuard::new();
        let flags = self
            .get(id, &guard)
            .map(|row_ref| &row_ref.stored.drops_and_flags);
        match flags {
            Some(flags) if is_published => flags.fetch_or(PUBLISHED, Release),
            Some(flags) => flags.fetch_and(!PUBLISHED, Release),
            None => return,
        };
    }

    /// The subscriber of a row of the table that has this profile. This may sleep.
    pub(super) fn user_of(&self, profile: ProfileId) -> Option<Prefix> {
        (0..MAX_CHUNKS).find_map(|number| {
            relax();
            let guard = ReadGuard::new();
            let chunk = self.chunks.get(number)?.get(&guard)?;
            let slots = chunk.profiles.iter().zip(0..CHUNK_ROWS);
            let ids = slots
                .filter(|(stored, _)| stored.load(Relaxed) == profile.get())
                .map(|(_, slot)| RowId((number.wrapping_mul(CHUNK_ROWS) | slot) as u32));
            let mut rows = ids.filter_map(|id| self.get(id, &guard));
            let user = rows.find(|row| row.flags() & PUBLISHED != 0 && row.profile().is_some());
            user.map(RowRef::subscriber)
        })
    }

    /// Takes out a chunk that holds no row.
    pub(super) fn remove_chunk(&self, chunk: usize) -> Option<Retired<Chunk>> {
        self.chunks.get(chunk)?.replace(None)
    }
}

/// A row in its slot of the table, for the length of an RCU read-side section.
#[derive(Clone, Copy)]
pub struct RowRef<'a> {
    pub(super) id: RowId,
    stored: &'a StoredRow,
    store: &'a Store,
    guard: &'a ReadGuard,
}

impl<'a> RowRef<'a> {
    /// Tells the row from the others, for as long as it is in the table.
    pub fn id(self) -> RowId {
        self.id
    }

    /// Whether the slot holds a row of the table that has this port. A predicted slot may hold
    /// anything.
    #[inline(always)]
    pub(super) fn surely_holds(self, ipv4: Ipv4Addr, port: u16) -> bool {
        self.stored.drops_and_flags.load(Acquire) & PUBLISHED != 0
            && self.ipv4() == ipv4
            && self.ports().shape().contains(port)
    }

    /// The prefix to which state and limits belong.
    #[inline(always)]
    pub fn subscriber(self) -> Prefix {
        let host_bits = (self.flags() >> HOST_BITS_SHIFT) as u8 & 0x7f;
        Prefix::new(self.stored.b4.get(), HOST_LEN.saturating_sub(host_bits))
    }

    /// The B4's address until another is learned.
    #[inline(always)]
    pub fn configured_b4(self) -> Option<Ipv6Addr> {
        (self.flags() & NO_CONFIGURED_B4 == 0).then(|| self.stored.b4.get())
    }

    /// The B4's address, if the row alone decides about its packets: it names a B4, and has no
    /// state.
    #[inline(always)]
    pub fn stateless_b4(self) -> Option<Ipv6Addr> {
        (self.flags() & (NO_CONFIGURED_B4 | HAS_STATE) == 0).then(|| self.stored.b4.get())
    }

    /// The mode, if it is not the device's.
    pub fn mode(self) -> Option<Mode> {
        match self.flags() & (STRICT | COMPAT) {
            STRICT => Some(Mode::Strict),
            COMPAT => Some(Mode::Compat),
            _ => None,
        }
    }

    /// Whether the row was added on demand.
    pub fn is_dynamic(self) -> bool {
        self.flags() & DYNAMIC != 0
    }

    /// Whether the subscriber has state in the NAT.
    pub fn has_state(self) -> bool {
        self.flags() & HAS_STATE != 0
    }

    /// Sets or clears the flag for state, and returns its old value.
    ///
    /// The caller must hold the subscriber's lock in the NAT.
    pub fn set_has_state(self, has_state: bool) -> bool {
        let had_state = self.has_state();
        if had_state != has_state {
            self.stored.drops_and_flags.fetch_xor(HAS_STATE, Relaxed);
        }
        had_state
    }

    /// Whether the slot holds a row of the table whose subscriber has state, and no other row.
    pub fn is_only_row(self) -> bool {
        const ALL: u64 = PUBLISHED | HAS_STATE | ONLY_ROW;
        self.stored.drops_and_flags.load(Acquire) & ALL == ALL
    }

    /// Says whether the subscriber has no other row. The caller must hold its lock in the NAT.
    pub fn set_only_row(self, is_only_row: bool) {
        if (self.flags() & ONLY_ROW != 0) != is_only_row {
            self.stored.drops_and_flags.fetch_xor(ONLY_ROW, Relaxed);
        }
    }

    /// The subscriber's profile. A row without one is told by its own cache line.
    #[inline(always)]
    pub fn profile(self) -> Option<ProfileId> {
        (self.flags() & HAS_PROFILE != 0).then_some(())?;
        ProfileId::new(self.stored_profile()?.load(Relaxed))
    }

    /// Changes the row's profile. A packet that meets the change may pass without any.
    pub(super) fn set_profile(self, profile: Option<ProfileId>) {
        let number = profile.map_or(0, ProfileId::get);
        (self.stored_profile()).inspect(|stored| stored.store(number, Relaxed));
        match profile {
            Some(_) => self.stored.drops_and_flags.fetch_or(HAS_PROFILE, Release),
            None => self.stored.drops_and_flags.fetch_and(!HAS_PROFILE, Relaxed),
        };
    }

    #[inline(always)]
    fn stored_profile(self) -> Option<&'a AtomicU8> {
        let chunk = self.store.chunk_of(self.id, self.guard)?;
        chunk.profiles.get(self.id.slot())
    }

    /// Whether the CPE has ever sent from the public address.
    pub fn has_public_source(self) -> bool {
        self.flags() & PUBLIC_SOURCE != 0
    }

    /// Notes that the CPE has sent from the public address.
    pub fn note_public_source(self) {
        if !self.has_public_source() {
            self.stored.drops_and_flags.fetch_or(PUBLIC_SOURCE, Relaxed);
        }
    }

    /// The public address.
    pub fn ipv4(self) -> Ipv4Addr {
        Ipv4Addr::from((self.stored.ipv4_and_ports.load(Relaxed) >> 32) as u32)
    }

    /// The subscriber's ports of that address.
    #[inline(always)]
    pub fn ports(self) -> PortSet {
        let packed = self.stored.ipv4_and_ports.load(Relaxed);
        unpack_ports(
            self.flags() & FORM_FLAGS,
            (packed >> 16) as u16,
            packed as u16,
        )
    }

    /// The AFTR's end of the tunnel, if it is not the device's `local`.
    #[inline(always)]
    pub fn aftr(self) -> Option<Ipv6Addr> {
        self.stored_aftr().map(StoredAddress::get)
    }

    #[inline(always)]
    fn stored_aftr(self) -> Option<&'a StoredAddress> {
        if self.flags() & HAS_AFTR == 0 {
            return None;
        }
        let aftrs = self
            .store
            .chunk_of(self.id, self.guard)?
            .aftrs
            .get(self.guard)?;
        aftrs.get(self.id.slot())
    }

    /// Starts to bring the row into the CPU's cache.
    #[inline(always)]
    pub(super) fn prefetch(self) {
        prefetch(self.stored);
    }

    /// Starts to bring the row's `aftr` into the CPU's cache, if it has one. This reads the row.
    #[inline(always)]
    pub(super) fn prefetch_aftr(self) {
        self.stored_aftr().inspect(|&aftr| prefetch(aftr));
    }

    /// Whether a path MTU may have been learned for the row's B4.
    pub fn may_have_learned_mtu(self) -> bool {
        self.flags() & LEARNED_MTU != 0
    }

    /// Notes that a path MTU has been learned for the row's B4.
    pub fn note_learned_mtu(self) {
        if !self.may_have_learned_mtu() {
            self.stored.drops_and_flags.fetch_or(LEARNED_MTU, Relaxed);
        }
    }

    /// The row as it was given.
    pub fn row(self) -> Row {
        let subscriber = self.subscriber();
        Row {
            b4: match self.flags() & BARE_PREFIX {
                0 => self.stored.b4.get(),
                _ => subscriber.address(),
            },
            prefix_len: subscriber.length(),
            mode: self.mode(),
            ipv4: self.ipv4(),
            ports: self.ports(),
            aftr: self.aftr(),
            is_dynamic: self.is_dynamic(),
        }
    }

    /// The row's place in the order of [`super::Reader::rows_from`].
    pub fn key(self) -> Key {
        Key::new(
            self.subscriber().address(),
            self.ipv4(),
            self.ports().shape().first(),
        )
    }

    /// Counts forwarded packets.
    #[inline(always)]
    pub fn count(self, direction: Direction, traffic: Traffic) {
        let busy = &self.store.busy;
        let (stored, packets, bytes) = match direction {
            Direction::Upstream => (
                &self.stored.upstream,
                Field::UpstreamPackets,
                Field::UpstreamBytes,
            ),
            Direction::Downstream => (
                &self.stored.downstream,
                Field::DownstreamPackets,
                Field::DownstreamBytes,
            ),
        };
        if busy.counts_for(self.id) {
            busy.add(self.id, packets, traffic.packets);
            busy.add(self.id, bytes, traffic.bytes);
        } else {
            busy.note_growth(self.id, stored.add(traffic), traffic.packets);
        }
    }

    /// Counts dropped packets.
    pub fn count_drops(self, packets: u64) {
        let busy = &self.store.busy;
        if busy.counts_for(self.id) {
            busy.add(self.id, Field::Drops, packets);
        } else {
            let before = self
                .stored
                .drops_and_flags
                .fetch_add(packets << FLAG_BITS, Relaxed);
            busy.note_growth(self.id, before >> FLAG_BITS, packets);
        }
    }

    /// The counters so far.
    pub fn counters(self) -> RowCounters {
        let [upstream_packets, upstream_bytes, downstream_packets, downstream_bytes, drops] =
            self.store.busy.totals(self.id, || self.stored.counts());
        let traffic = |packets, bytes| Traffic { packets, bytes };
        RowCounters {
            upstream: traffic(upstream_packets, upstream_bytes),
            downstream: traffic(downstream_packets, downstream_bytes),
            drops,
        }
    }

    fn flags(self) -> u64 {
        self.stored.drops_and_flags.load(Relaxed)
    }
}
