// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Where the mappings of all subscribers lie, so that a packet can find one without a lock.
//!
//! ```text
//! the packet's B4, address and port --hash--> bucket of hints --SlotId--> slot in a chunk
//! ```
//!
//! Each subscriber keeps its mappings in [`Chunk`]s of its own, and has an exact index of them under
//! its lock. It *publishes* the ordinary ones: it sets a flag in the mapping, and gives the [`Store`] a
//! hint for each direction. A packet that follows a hint checks the mapping that it finds. If the hint
//! is missing or wrong, the packet takes the subscriber's lock, and that sets the hint again.
//!
//! So the hints need no lock, and [`Resize`] can replace their table at any time.

mod chunk;
mod resize;

use core::net::{Ipv6Addr, SocketAddrV4};
use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use super::mapping::Mapping;
use crate::engine::collections::hash_table::mix;
use crate::engine::collections::hint_table::HintTable;
use crate::engine::collections::radix::Radix;
use crate::engine::packet::Protocol;
use crate::platform::{
    new_arc, prefetch, random, random_u32, NoMemory, RcuArc, RcuArray, ReadGuard,
};

pub use chunk::{Chunk, Slot, SLOTS};
pub use resize::Resize;

/// A slot's number has its chunk's number above these bits.
const SLOT_BITS: u32 = 5;
const MAX_CHUNKS: u32 = 1 << (u32::BITS - SLOT_BITS);

/// A new chunk takes a random free number. A third of the numbers are free, so this many tries all but
/// never fail.
const MAX_TRIES: usize = 64;

/// The buckets of an idle device.
const MIN_BUCKETS: usize = 64;

/// The number of a slot in the store.
#[derive(Clone, Copy)]
pub struct SlotId(u32);

impl SlotId {
    pub fn new(chunk: u32, slot: u32) -> Self {
        Self((chunk << SLOT_BITS) | slot)
    }

    fn chunk(self) -> u32 {
        self.0 >> SLOT_BITS
    }

    fn slot(self) -> u32 {
        self.0 & !(u32::MAX << SLOT_BITS)
    }
}

/// The keyed hash of what the packets of one direction show of their mapping.
#[derive(Clone, Copy)]
pub struct FlowHash(u64);

/// New chunks write these, so they have a cache line apart from what every packet reads.
#[derive(Default)]
#[repr(align(64))]
struct ChunkCounts {
    present: AtomicU32,
    /// No chunk has ever had this number, or a higher one.
    bound: AtomicU32,
}

/// The chunks and the hints of one device.
pub struct Store {
    chunks: Radix<RcuArray<AtomicU32, { chunk::WORDS }>>,
    /// The cell is never empty.
    hints: RcuArc<HintTable>,
    /// The table that a [`Resize`] is filling. Meanwhile each change goes into both.
    next_hints: RcuArc<HintTable>,
    secret: u64,
    is_in_use: AtomicBool,
    /// Whether many hints name mappings that have gone.
    is_littered: AtomicBool,
    counts: ChunkCounts,
}

impl Store {
    pub fn new() -> Result<Self, NoMemory> {
        let hints = RcuArc::empty();
        hints.replace(Some(new_arc(HintTable::new(MIN_BUCKETS)?)?));
        Ok(Self {
            chunks: Radix::default(),
            hints,
            next_hints: RcuArc::empty(),
            secret: random(),
            is_in_use: AtomicBool::new(false),
            is_littered: AtomicBool::new(false),
            counts: ChunkCounts::default(),
        })
    }

    /// Whether any mapping may be published. A device without one spares its packets the search.
    pub fn is_in_use(&self) -> bool {
        self.is_in_use.load(Relaxed)
    }

    /// The hash of the packets that a B4 sends from an inside end.
    pub fn outbound_hash(&self, b4: Ipv6Addr, protocol: Protocol, end: SocketAddrV4) -> FlowHash {
        let b4 = u128::from_ne_bytes(b4.octets());
        let words = [b4 as u64, (b4 >> 64) as u64, word_of(protocol, end)];
        FlowHash(mix(words, self.secret))
    }

    /// The hash of the packets for a public end.
    pub fn inbound_hash(&self, protocol: Protocol, end: SocketAddrV4) -> FlowHash {
        FlowHash(mix([word_of(protocol, end)], self.secret))
    }

    /// The slot that probably has the mapping with this hash.
    pub fn hint(&self, hash: FlowHash, guard: &ReadGuard) -> Option<SlotId> {
        self.hints.get(guard)?.get(hash.0).map(SlotId)
    }

    pub fn chunk<'a>(&'a self, number: u32, guard: &'a ReadGuard) -> Option<Chunk<'a>> {
        self.chunks.get(number, guard)?.get(guard).map(Chunk)
    }

    pub fn slot<'a>(&'a self, id: SlotId, guard: &'a ReadGuard) -> Option<Slot<'a>> {
        self.chunk(id.chunk(), guard)?.slot(id.slot())
    }

    /// Starts to bring what [`Self::hint`] reads into the CPU's cache.
    pub fn prefetch_hint(&self, hash: FlowHash, guard: &ReadGuard) {
        self.hints
            .get(guard)
            .inspect(|hints| hints.prefetch(hash.0));
    }

    /// Starts to bring what [`Self::slot`] reads into the CPU's cache.
    pub fn prefetch_link_to(&self, id: SlotId, guard: &ReadGuard) {
        self.chunks.get(id.chunk(), guard).map(prefetch);
    }

    /// Allocates an empty chunk, and returns its number.
    pub(super) fn add_chunk(&self, guard: &ReadGuard) -> Result<u32, NoMemory> {
        let present = self.counts.present.load(Relaxed);
        let bound = present.saturating_add(present / 2).clamp(256, MAX_CHUNKS);
        self.counts.bound.fetch_max(bound, Relaxed);
        for _ in 0..MAX_TRIES {
            let number = random_u32().checked_rem(bound).unwrap_or(0);
            let cell = self.chunks.get_or_add(number, guard)?;
            if cell.get(guard).is_none() && cell.fill(AtomicU32::default)? {
                self.counts.present.fetch_add(1, Relaxed);
                return Ok(number);
            }
        }
        Err(NoMemory)
    }

    pub(super) fn remove_chunk(&self, number: u32, guard: &ReadGuard) {
        if let Some(cell) = self.chunks.get(number, guard) {
            cell.clear();
            self.counts.present.fetch_sub(1, Relaxed);
        }
    }

    /// The hashes of a mapping of this B4: outbound, and inbound.
    pub(super) fn hashes(&self, mapping: &Mapping, b4: Ipv6Addr) -> [FlowHash; 2] {
        let protocol = mapping.inside.protocol;
        [
            self.outbound_hash(b4, protocol, mapping.inside.end()),
            self.inbound_hash(protocol, mapping.public_end()),
        ]
    }

    pub(super) fn set_hint(&self, hash: FlowHash, id: SlotId, guard: &ReadGuard) {
        if !self.is_in_use() {
            self.is_in_use.store(true, Relaxed);
        }
        self.for_each_table(guard, |hints| hints.set(hash.0, id.0));
    }

    /// Removes both hints of a mapping of this B4.
    pub(super) fn remove_hints(
        &self,
        mapping: &Mapping,
        b4: Ipv6Addr,
        id: SlotId,
        guard: &ReadGuard,
    ) {
        for hash in self.hashes(mapping, b4) {
            self.for_each_table(guard, |hints| hints.remove(hash.0, id.0));
        }
    }

    /// Notes that mappings have gone without the removal of their hints.
    pub(super) fn note_litter(&self) {
        self.is_littered.store(true, Relaxed);
    }

    fn for_each_table(&self, guard: &ReadGuard, f: impl Fn(&HintTable) -> Option<()>) {
        self.hints.get(guard).and_then(&f);
        self.next_hints.get(guard).and_then(&f);
    }
}

fn word_of(protocol: Protocol, end: SocketAddrV4) -> u64 {
    let address = u32::from_ne_bytes(end.ip().octets());
    u64::from(address) | (u64::from(end.port()) << 32) | ((protocol as u64) << 48)
}
