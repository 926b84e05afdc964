// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the rows of a batch of packets together.
//!
//! In a large table, each step toward a row misses the CPU's cache. One packet must wait for each
//! miss in turn. A batch takes each step for all its packets in one short loop, so that their misses
//! overlap.

use core::net::SocketAddrV4;

use super::store::RowId;
use super::{Reader, RowRef};

/// The search for the row that holds one address and port.
#[derive(Clone, Copy, Default)]
pub struct Lookup {
    end: Option<SocketAddrV4>,
    row: Option<RowId>,
}

impl Lookup {
    /// A search that has not run yet. Without an end, there is nothing to look for.
    #[inline(always)]
    pub fn new(end: Option<SocketAddrV4>) -> Self {
        Self { end, row: None }
    }

    /// Whether the search has run, and found a row.
    #[inline(always)]
    pub fn has_row(self) -> bool {
        self.row.is_some()
    }

    /// The address and port, if the search has run and found no row for them.
    pub fn end_without_row(self) -> Option<SocketAddrV4> {
        self.end.filter(|_| self.row.is_none())
    }
}

impl<'a> Reader<'a> {
    /// Runs the searches, and leaves their rows in the CPU's cache.
    #[inline(always)]
    pub fn look_up(self, lookups: &mut [Lookup]) {
        let Some(index) = self.table.by_port.get(self.guard) else {
            return;
        };
        for lookup in lookups.iter_mut() {
            lookup.row = lookup
                .end
                .and_then(|end| index.predict(*end.ip(), end.port()));
            lookup
                .row
                .and_then(|id| self.row(id))
                .inspect(|row| row.prefetch());
        }

        let mut has_wrong_predictions = false;
        for lookup in lookups.iter_mut() {
            let Some(end) = lookup.end else { continue };
            match lookup.row.and_then(|id| self.row(id)) {
                Some(row) if row.surely_holds(*end.ip(), end.port()) => row.prefetch_aftr(),
                _ => (lookup.row, has_wrong_predictions) = (None, true),
            }
        }
        if has_wrong_predictions {
            self.search_index(lookups);
        }
    }

    /// Finds the rows that were not predicted.
    #[inline(never)]
    fn search_index(self, lookups: &mut [Lookup]) {
        let Some(index) = self.table.by_port.get(self.guard) else {
            return;
        };
        let open_end = |lookup: &Lookup| lookup.end_without_row();
        for end in lookups.iter().filter_map(open_end) {
            index.prefetch_block(*end.ip(), self.guard);
        }
        for end in lookups.iter().filter_map(open_end) {
            index.prefetch_entries(*end.ip(), self.guard);
        }
        for lookup in lookups.iter_mut() {
            if let Some(end) = open_end(lookup) {
                lookup.row = index.find(*end.ip(), end.port(), self.guard);
            }
        }
        lookups
            .iter()
            .filter_map(|lookup| self.row(lookup.row?))
            .for_each(RowRef::prefetch);
    }

    /// The row that a search has found in this same read-side section.
    pub fn row_found(self, lookup: Lookup) -> Option<RowRef<'a>> {
        self.row(lookup.row?)
    }

    /// Does what [`Reader::owner`] does, at once if `lookup` was for this port. The lookup must have
    /// run in this same read-side section.
    #[inline(always)]
    pub fn owner_from(self, lookup: Lookup, end: SocketAddrV4) -> Option<RowRef<'a>> {
        match lookup.end == Some(end) {
            true => self.row_found(lookup),
            false => self.owner_without_lookup(end),
        }
    }

    /// The row that holds this port, if its subscriber has no state. A `lookup` for another port is that
    /// of a translated packet, and gives `None`.
    #[inline(always)]
    pub fn stateless_owner(self, lookup: Lookup, end: SocketAddrV4) -> Option<RowRef<'a>> {
        let row = match lookup.end {
            Some(searched) if searched == end => self.row_found(lookup),
            Some(_) => None,
            // The packet's ports were not in its buffer's linear part when it joined its batch.
            None => self.owner_without_lookup(end),
        };
        row.filter(|row| !row.has_state())
    }

    #[inline(never)]
    fn owner_without_lookup(self, end: SocketAddrV4) -> Option<RowRef<'a>> {
        self.owner(*end.ip(), end.port())
    }
}
