// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Fits the table of hints to the number of mappings, in short steps that may sleep.

use core::mem;
use core::ops::Range;
use core::sync::atomic::Ordering::Relaxed;

use super::{SlotId, Store, MIN_BUCKETS, SLOTS};
use crate::engine::collections::hint_table::HintTable;
use crate::platform::{new_arc, ReadGuard};

/// A new table has a bucket for this many mappings, and so four hints in a bucket of ten.
const MAPPINGS_PER_BUCKET: usize = 2;

/// The kernel makes no allocation of 2 GiB.
const MAX_BUCKETS: usize = 31 << 20;

const BUCKETS_PER_STEP: usize = 1024;
const CHUNKS_PER_STEP: u32 = 16;

/// How far the replacement of the table has come.
#[derive(Default)]
pub enum Resize {
    /// The table stays as it is.
    #[default]
    Idle,
    /// The new table is being given this many empty buckets.
    Clearing(HintTable, usize),
    /// The new table has the hints of the chunks below this number.
    Filling(u32),
}

impl Resize {
    /// Takes one step for a store with this many mappings, and tells whether more are due.
    pub fn step(&mut self, store: &Store, mappings: u32) -> bool {
        *self = match mem::take(self) {
            Self::Idle => Self::begin(store, mappings as usize),
            Self::Clearing(table, buckets) => Self::clear(store, table, buckets),
            Self::Filling(first) => Self::fill(store, first),
        }
        // Without memory, the old table stays. Packets that it has no hint for only take longer.
        .unwrap_or_default();
        !matches!(self, Self::Idle)
    }

    fn begin(store: &Store, mappings: usize) -> Option<Self> {
        if mappings == 0 && store.is_in_use() {
            store.is_in_use.store(false, Relaxed);
        }
        // A ticker that was stopped in the middle of a resize has left its table behind.
        store.next_hints.replace(None);
        let present = store.hints.get(&ReadGuard::new())?.buckets();
        let wanted = (mappings / MAPPINGS_PER_BUCKET).clamp(MIN_BUCKETS, MAX_BUCKETS);
        // At five and a half hints in a bucket, one in a hundred finds no room.
        let is_crowded = wanted.saturating_mul(8) > present.saturating_mul(11);
        let is_sparse = present > wanted.saturating_mul(2);
        (store.is_littered.swap(false, Relaxed) || is_crowded || is_sparse).then_some(())?;
        Some(Self::Clearing(
            HintTable::with_capacity(wanted).ok()?,
            wanted,
        ))
    }

    fn clear(store: &Store, mut table: HintTable, buckets: usize) -> Option<Self> {
        let missing = buckets.saturating_sub(table.buckets());
        if missing != 0 {
            table.extend(missing.min(BUCKETS_PER_STEP)).ok()?;
            return Some(Self::Clearing(table, buckets));
        }
        store.next_hints.replace(Some(new_arc(table).ok()?));
        Some(Self::Filling(0))
    }

    fn fill(store: &Store, first: u32) -> Option<Self> {
        if first < store.counts.bound.load(Relaxed) {
            let end = first.saturating_add(CHUNKS_PER_STEP);
            add_hints(store, first..end)?;
            return Some(Self::Filling(end));
        }
        let old = store.hints.replace(Some(store.next_hints.hold()?));
        drop((store.next_hints.replace(None), old));
        None
    }
}

/// Gives the new table the hints of some chunks.
fn add_hints(store: &Store, numbers: Range<u32>) -> Option<()> {
    let guard = ReadGuard::new();
    let table = store.next_hints.get(&guard)?;
    for number in numbers {
        let Some(chunk) = store.chunk(number, &guard) else {
            continue;
        };
        // The buckets are fetched first, so that their cache misses overlap.
        let mut hashes = [None; SLOTS as usize];
        for (slot, hashes) in (0..).zip(&mut hashes) {
            let published = chunk.slot(slot)?.read_published();
            *hashes = published.map(|(mapping, b4)| store.hashes(&mapping, b4));
            (hashes.iter().flatten()).for_each(|hash| table.prefetch(hash.0));
        }
        for (slot, hashes) in (0..).zip(&hashes) {
            for hash in hashes.iter().flatten() {
                table.set(hash.0, SlotId::new(number, slot).0);
            }
        }
    }
    Some(())
}
