// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Counters for each CPU, lent to the busiest rows.
//!
//! A row's counters share its cache line, so a flood that reaches one row on many CPUs would make
//! them all wait for that line. A row whose count grows quickly therefore borrows a slot here, and
//! its line is then only read. A row's total is what it holds itself, plus what its slot holds.

use core::sync::atomic::{
    AtomicU32,
    Ordering::{Acquire, Relaxed, Release},
};

use super::store::RowId;
use crate::platform::{Counters, GracePeriod, LockArray, NoMemory, Vec};

const SLOTS: usize = 128;

/// A row tries to claim its slot once in this many packets, so the busiest row nearly always wins.
const PACKETS_PER_CLAIM: u64 = 1024;

/// A row keeps its slot while it has this many packets between two calls of [`BusyRows::review`].
const MIN_PACKETS_PER_REVIEW: u64 = 50_000;

/// The owner of a slot that any row may claim.
const FREE: u32 = u32::MAX;

/// The flag in `owners` for a slot that takes no new counts.
const CLOSING: u32 = 1 << 31;

/// What is counted for a row.
#[derive(Clone, Copy)]
pub(super) enum Field {
    UpstreamPackets,
    UpstreamBytes,
    DownstreamPackets,
    DownstreamBytes,
    Drops,
}

const FIELDS: usize = Field::Drops as usize + 1;

/// A value for each [`Field`], in their order.
pub(super) type Counts = [u64; FIELDS];

/// What a reader of a slot's counters needs, under the slot's lock.
#[derive(Default)]
struct SlotState {
    /// The sums of the slot's counters when its last owner left. The counters are never set back to
    /// zero.
    start: Counts,
    /// The owner's packets at the last review.
    reviewed_packets: u64,
    /// A grace period, after which no CPU can still be counting in the closing slot.
    closing: Option<GracePeriod>,
}

pub(super) struct BusyRows {
    /// For each slot, the number of its row. A row can have only the slot that [`slot_of`] names.
    owners: Vec<AtomicU32>,
    counters: Counters<{ SLOTS * FIELDS }>,
    states: LockArray<SlotState>,
}

fn slot_of(id: RowId) -> usize {
    id.0 as usize % SLOTS
}

fn counter_of(slot: usize, field: usize) -> usize {
    slot.wrapping_mul(FIELDS).wrapping_add(field)
}

impl BusyRows {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            owners: Vec::from_fn(SLOTS, || AtomicU32::new(FREE))?,
            counters: Counters::new()?,
            states: LockArray::new(SLOTS, SlotState::default)?,
        })
    }

    /// Whether the row's packets are to be counted by [`Self::add`].
    #[inline(always)]
    pub(super) fn counts_for(&self, id: RowId) -> bool {
        self.owner(slot_of(id)) == id.0
    }

    pub(super) fn add(&self, id: RowId, field: Field, value: u64) {
        self.counters
            .add(counter_of(slot_of(id), field as usize), value);
    }

    /// Lets a row claim its slot, if free, when the row's count passes a multiple of
    /// [`PACKETS_PER_CLAIM`]. That is a power of two, so the XOR of the old and new count tells.
    /// `before` is the count in the row itself, before `packets` were added.
    #[inline(always)]
    pub(super) fn note_growth(&self, id: RowId, before: u64, packets: u64) {
        let is_due = before ^ before.wrapping_add(packets) >= PACKETS_PER_CLAIM;
        if is_due && self.owner(slot_of(id)) == FREE {
            let owner = self.owners.get(slot_of(id));
            owner.map(|owner| owner.compare_exchange(FREE, id.0, Acquire, Relaxed));
        }
    }

    /// A row's totals. `own` reads the counts that the row holds itself.
    pub(super) fn totals(&self, id: RowId, own: impl Fn() -> Counts) -> Counts {
        let with_slot = self.if_owner(id, |state| {
            let mut totals = own();
            for (total, lent) in totals.iter_mut().zip(self.counts(slot_of(id), state)) {
                *total = total.wrapping_add(lent);
            }
            totals
        });
        with_slot.unwrap_or_else(own)
    }

    /// Frees the slot of a row that no CPU can reach any more, and discards its counts.
    pub(super) fn forget(&self, id: RowId) {
        self.if_owner(id, |state| self.free(slot_of(id), state));
    }

    /// Takes back the slots of rows that have calmed down. `merge_into_row` adds a slot's counts to
    /// its row.
    pub(super) fn review(&self, merge_into_row: impl Fn(RowId, Counts)) {
        for (slot, owner) in self.owners.iter().enumerate() {
            let id = RowId(self.owner(slot) & !CLOSING);
            if self.owner(slot) == FREE {
                continue;
            }
            self.if_owner(id, |state| {
                // The counters are read after the grace period, so that no late count is lost.
                let is_closed = state.closing.as_ref().map(GracePeriod::has_passed);
                let counts @ [upstream, _, downstream, _, drops] = self.counts(slot, state);
                let packets = upstream.wrapping_add(downstream).wrapping_add(drops);
                let before = core::mem::replace(&mut state.reviewed_packets, packets);
                match is_closed {
                    Some(true) => {
                        merge_into_row(id, counts);
                        self.free(slot, state);
                    }
                    None if packets.wrapping_sub(before) < MIN_PACKETS_PER_REVIEW => {
                        owner.store(id.0 | CLOSING, Relaxed);
                        state.closing = Some(GracePeriod::start());
                    }
                    _ => {}
                }
            });
        }
    }

    #[inline(always)]
    fn owner(&self, slot: usize) -> u32 {
        self.owners
            .get(slot)
            .map_or(FREE, |owner| owner.load(Acquire))
    }

    /// Runs `f` under the lock of the row's slot, if the row has that slot.
    fn if_owner<R>(&self, id: RowId, f: impl FnOnce(&mut SlotState) -> R) -> Option<R> {
        let is_owner = || self.owner(slot_of(id)) & !CLOSING == id.0;
        is_owner().then(|| {
            self.states
                .with(slot_of(id), |state| is_owner().then(|| f(state)))
        })??
    }

    fn sums(&self, slot: usize) -> Counts {
        core::array::from_fn(|field| self.counters.sum(counter_of(slot, field)))
    }

    /// What the slot has counted for its present owner.
    fn counts(&self, slot: usize, state: &SlotState) -> Counts {
        let mut counts = self.sums(slot);
        for (count, start) in counts.iter_mut().zip(state.start) {
            *count = count.wrapping_sub(start);
        }
        counts
    }

    fn free(&self, slot: usize, state: &mut SlotState) {
        *state = SlotState {
            start: self.sums(slot),
            ..SlotState::default()
        };
        self.owners
            .get(slot)
            .inspect(|owner| owner.store(FREE, Release));
    }
}
