// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The index from B4 to rows: every row, in the order of its key, cut into leaves.

use core::net::{Ipv4Addr, Ipv6Addr};

use super::patch::Patch;
use super::row::Row;
use super::store::{RowId, Store};
use crate::engine::collections::slices::runs;
use crate::engine::collections::sort::sort_by_key;
use crate::engine::prefix::bits_of;
use crate::platform::{relax, NoMemory, RcuSlice, ReadGuard, Vec};

/// The rows in a new leaf. With its length, the leaf just fits an allocation of 1 KiB.
const LEAF_ROWS: usize = 250;

/// An edit copies its whole leaf, so the index is rebuilt when a leaf grows beyond this.
const MAX_LEAF_ROWS: usize = 16_384;

/// Orders rows by subscriber, then IPv4 address, then lowest port. No two rows have the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key([u64; 3]);

impl Key {
    /// The key of the row with this subscriber, public address and lowest port.
    pub fn new(b4: Ipv6Addr, ipv4: Ipv4Addr, first_port: u16) -> Self {
        let [high, low] = bits_of(b4);
        let rest = (u64::from(u32::from(ipv4)) << 16) | u64::from(first_port);
        Self([high, low, rest])
    }

    /// A key above all those of the subscriber whose prefix starts at this address.
    pub(super) fn after(b4: Ipv6Addr) -> Self {
        let [high, low] = bits_of(b4);
        Self([high, low, u64::MAX])
    }

    pub(super) fn of(row: &Row) -> Self {
        Self::new(
            row.subscriber().address(),
            row.ipv4,
            row.ports.shape().first(),
        )
    }
}

/// A prepared change.
pub(super) struct B4Patch {
    leaves: Patch<RowId>,
    pub(super) overfills_a_leaf: bool,
}

/// A place in the index. Chained iterators would do, but their copies took kilobytes of the stack.
#[derive(Default)]
pub(super) struct Cursor<'a> {
    ids: &'a [RowId],
    later_leaves: &'a [RcuSlice<RowId>],
}

impl<'a> Cursor<'a> {
    pub(super) fn next(&mut self, guard: &'a ReadGuard) -> Option<RowId> {
        loop {
            if let Some((&id, rest)) = self.ids.split_first() {
                self.ids = rest;
                return Some(id);
            }
            let (leaf, rest) = self.later_leaves.split_first()?;
            (self.ids, self.later_leaves) = (leaf.get(guard), rest);
        }
    }
}

pub(super) struct B4Index {
    /// The lowest key that belongs in each leaf but the first.
    fences: Vec<Key>,
    leaves: Vec<RcuSlice<RowId>>,
}

impl B4Index {
    /// An index of stored rows, given in the order of their keys.
    pub(super) fn build(ids: &[RowId], store: &Store) -> Result<Self, NoMemory> {
        let mut patch = Patch::new();
        for (position, leaf) in ids.chunks(LEAF_ROWS).enumerate() {
            patch.set(position, leaf)?;
        }
        let leaf_starts = ids.iter().step_by(LEAF_ROWS).skip(1);
        let fences = Vec::collect(leaf_starts.map(|&id| key_at(id, store, &ReadGuard::new())))?;
        let leaves = Vec::from_fn(fences.len().saturating_add(1), RcuSlice::empty)?;
        patch.apply(&leaves);
        Ok(Self { fences, leaves })
    }

    #[inline(never)]
    pub(super) fn rows_from<'a>(
        &'a self,
        start: Key,
        store: &Store,
        guard: &'a ReadGuard,
    ) -> Cursor<'a> {
        let leaves = self.leaves.get(self.leaf_of(start)..).unwrap_or_default();
        let Some((first, later_leaves)) = leaves.split_first() else {
            return Cursor::default();
        };
        let (_, ids) = split_at_key(first.get(guard), start, store, guard);
        Cursor { ids, later_leaves }
    }

    /// The last row whose key is below `end`.
    pub(super) fn id_before(&self, end: Key, store: &Store, guard: &ReadGuard) -> Option<RowId> {
        let (last, earlier) = self.leaves.get(..=self.leaf_of(end))?.split_last()?;
        let (below, _) = split_at_key(last.get(guard), end, store, guard);
        let in_earlier = || earlier.iter().rev().find_map(|leaf| leaf.get(guard).last());
        below.last().or_else(in_earlier).copied()
    }

    /// Every row, in order.
    pub(super) fn all_ids(&self) -> Result<Vec<RowId>, NoMemory> {
        let mut ids = Vec::default();
        for leaf in self.leaves.iter() {
            ids.extend_from_slice(&leaf.to_vec()?)?;
            relax();
        }
        Ok(ids)
    }

    /// Whether removals have emptied so many leaves that a search could spend long passing them.
    pub(super) fn is_sparse(&self, rows: usize) -> bool {
        self.fences.len() / 2 > rows / LEAF_ROWS
    }

    /// Prepares an edit. `changes` lists added and removed rows alike: a listed row that is in the
    /// index is removed, and any other listed row is added.
    pub(super) fn prepare(
        &self,
        changes: &mut [(Key, RowId)],
        store: &Store,
    ) -> Result<B4Patch, NoMemory> {
        sort_by_key(changes, |&(key, _)| key);
        let mut patch = B4Patch {
            leaves: Patch::new(),
            overfills_a_leaf: false,
        };
        for changes in runs(changes, |a, b| self.leaf_of(a.0) == self.leaf_of(b.0)) {
            let position = changes.first().map_or(0, |&(key, _)| self.leaf_of(key));
            let old = self.leaves.get(position).ok_or(NoMemory)?.to_vec()?;
            let new = merge(&old, changes, store)?;
            patch.overfills_a_leaf |= new.len() > MAX_LEAF_ROWS;
            patch.leaves.set(position, &new)?;
        }
        Ok(patch)
    }

    pub(super) fn apply(&self, patch: B4Patch) {
        patch.leaves.apply(&self.leaves);
    }

    fn leaf_of(&self, key: Key) -> usize {
        self.fences.partition_point(|&fence| fence <= key)
    }
}

fn key_at(id: RowId, store: &Store, guard: &ReadGuard) -> Key {
    let row_ref = store.get(id, guard);
    row_ref.map(|row_ref| row_ref.key()).unwrap_or_default()
}

/// Splits sorted rows into those below `key`, and the others.
fn split_at_key<'a>(
    ids: &'a [RowId],
    key: Key,
    store: &Store,
    guard: &ReadGuard,
) -> (&'a [RowId], &'a [RowId]) {
    let position = ids.partition_point(|&id| key_at(id, store, guard) < key);
    ids.split_at(position.min(ids.len()))
}

fn merge(
    mut old: &[RowId],
    changes: &[(Key, RowId)],
    store: &Store,
) -> Result<Vec<RowId>, NoMemory> {
    let mut new = Vec::with_capacity(old.len().saturating_add(changes.len()))?;
    for &(key, id) in changes {
        let (below, rest) = split_at_key(old, key, store, &ReadGuard::new());
        new.extend_from_slice(below)?;
        old = match rest.strip_prefix(&[id]) {
            Some(after_removed) => after_removed,
            None => new.push(id).map(|()| rest)?,
        };
    }
    new.extend_from_slice(old)?;
    Ok(new)
}
