// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The editor's record of the store: which slots are in use, and their labels.

use core::mem;

use super::row::{Row, MAX_LABEL_LEN};
use super::store::{RowId, Store, CHUNK_ROWS};
use crate::platform::{GracePeriod, NoMemory, Vec};

/// A label, padded with zeros. No label contains a zero itself.
type Label = [u8; MAX_LABEL_LEN];

#[derive(Default)]
struct ChunkUsage {
    /// A bit for each slot that is in use. Empty while the chunk is not allocated.
    used: Vec<u64>,
    /// Empty until a row of this chunk has a label.
    labels: Vec<Label>,
}

impl ChunkUsage {
    fn free_slot(&self) -> Option<usize> {
        let mut words = self.used.iter().zip((0usize..).step_by(64));
        match words.find(|(&word, _)| word != u64::MAX) {
            Some((word, first)) => Some(first | word.trailing_ones() as usize),
            None => self.used.is_empty().then_some(0),
        }
    }

    fn mark(&mut self, slot: usize, used: bool) {
        if let Some(word) = self.used.get_mut(slot / 64) {
            let bit = 1 << (slot % 64);
            *word = if used { *word | bit } else { *word & !bit };
        }
    }

    fn set_label(&mut self, slot: usize, label: &[u8]) -> Result<(), NoMemory> {
        if self.labels.is_empty() && !label.is_empty() {
            self.labels = Vec::from_fn(CHUNK_ROWS, || [0; MAX_LABEL_LEN])?;
        }
        if let Some(stored) = self.labels.get_mut(slot) {
            let mut bytes = label.iter();
            stored.fill_with(|| bytes.next().copied().unwrap_or(0));
        }
        Ok(())
    }
}

#[derive(Default)]
pub(super) struct Slots {
    chunks: Vec<ChunkUsage>,
    /// The first chunk that may have a free slot.
    first_open: usize,
    /// Removed rows that readers may hold until the grace period has passed.
    resting: Option<(GracePeriod, Vec<RowId>)>,
    /// Rows removed since that grace period started.
    removed: Vec<RowId>,
}

impl Slots {
    /// Puts a row in the lowest free slot.
    pub(super) fn insert(
        &mut self,
        store: &Store,
        row: &Row,
        label: &[u8],
    ) -> Result<RowId, NoMemory> {
        loop {
            let Some(usage) = self.chunks.get_mut(self.first_open) else {
                self.chunks.push(ChunkUsage::default())?;
                continue;
            };
            let Some(slot) = usage.free_slot() else {
                self.first_open = self.first_open.saturating_add(1);
                continue;
            };
            if usage.used.is_empty() {
                usage.used = Vec::from_fn(CHUNK_ROWS / 64, || 0)?;
            }
            let id = RowId((self.first_open.saturating_mul(CHUNK_ROWS) | slot) as u32);
            usage.set_label(slot, label)?;
            store.write(id, row)?;
            usage.mark(slot, true);
            return Ok(id);
        }
    }

    pub(super) fn label(&self, id: RowId) -> &[u8] {
        let usage = self.chunks.get(id.chunk());
        let padded = usage.and_then(|usage| usage.labels.get(id.slot()));
        let label = padded.and_then(|label| label.split(|&byte| byte == 0).next());
        label.unwrap_or_default()
    }

    /// One more than the highest slot that may be in use.
    pub(super) fn bound(&self) -> usize {
        self.chunks.len().saturating_mul(CHUNK_ROWS)
    }

    /// Frees a slot that no reader can hold.
    pub(super) fn release(&mut self, id: RowId) {
        if let Some(usage) = self.chunks.get_mut(id.chunk()) {
            usage.mark(id.slot(), false);
            self.first_open = self.first_open.min(id.chunk());
        }
    }

    /// Makes sure that [`Slots::retire`] can take this many rows.
    pub(super) fn prepare_to_retire(&mut self, rows: usize) -> Result<(), NoMemory> {
        self.removed.reserve(rows)
    }

    /// Frees slots once readers have let go of them, without waiting for that.
    pub(super) fn retire(&mut self, ids: &[RowId]) {
        // This cannot fail after `prepare_to_retire`. A failure would only leave the slots in use.
        let _ = self.removed.extend_from_slice(ids);
        self.release_rested();
    }

    /// Frees the retired slots whose grace period has passed.
    pub(super) fn release_rested(&mut self) {
        if matches!(&self.resting, Some((grace, _)) if !grace.has_passed()) {
            return;
        }
        if let Some((_, rested)) = self.resting.take() {
            rested.iter().for_each(|&id| self.release(id));
        }
        if !self.removed.is_empty() {
            self.resting = Some((GracePeriod::start(), mem::take(&mut self.removed)));
        }
    }

    /// Frees every retired slot. The caller has waited for readers since the last removal.
    pub(super) fn release_retired(&mut self) {
        let rested = self.resting.take().map(|(_, ids)| ids).unwrap_or_default();
        let removed = mem::take(&mut self.removed);
        for &id in rested.iter().chain(removed.iter()) {
            self.release(id);
        }
    }

    /// Gives back the memory of the chunks that hold no row.
    pub(super) fn trim(&mut self, store: &Store) {
        // The chunks are dropped together, so that they share one grace period.
        let mut retired = Vec::default();
        for (index, usage) in self.chunks.iter_mut().enumerate() {
            if usage.used.iter().all(|&word| word == 0) {
                *usage = ChunkUsage::default();
                let _ = retired.push(store.remove_chunk(index));
            }
        }
    }
}
