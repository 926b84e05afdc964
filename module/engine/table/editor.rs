// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Changes the table.
//!
//! Each change first does all that can fail, where no reader sees it, and then publishes the
//! result.

use core::sync::atomic::Ordering::{AcqRel, Relaxed};

use super::aftr_set::Tally;
use super::b4_index::B4Index;
use super::port_block::Member;
use super::port_index::PortIndex;
use super::row::{Row, Selector};
use super::slots::Slots;
use super::store::RowId;
use super::{Error, Key, RowBatch, RowRef, Table, MAX_ROWS};
use crate::engine::collections::slices::runs;
use crate::engine::collections::sort::sort_by_key;
use crate::engine::prefix::{Prefix, HOST_LEN};
use crate::platform::{new_arc, relax, ReadGuard, Vec};

/// The right to change one [`Table`], and the bookkeeping that only a writer needs.
#[derive(Default)]
pub struct Editor {
    slots: Slots,
    addresses: usize,
}

impl Editor {
    /// A row's label, which is empty if it has none.
    pub fn label(&self, row_ref: RowRef<'_>) -> &[u8] {
        self.slots.label(row_ref.id)
    }

    /// Replaces every row, but leaves the dynamic rows of subscribers that the batch does not name.
    ///
    /// Calls `on_removed` with the subscriber of each row that does not stay.
    pub fn load(
        &mut self,
        table: &Table,
        batch: &RowBatch,
        mut on_removed: impl FnMut(Prefix),
    ) -> Result<(), Error> {
        let old = table.by_b4.hold().map(|index| index.all_ids());
        let old = old.transpose()?.unwrap_or_default();
        let mut kept = Vec::from_fn(self.slots.bound(), || false)?;
        let mut ids = Vec::with_capacity(batch.count())?;

        let result = self
            .place(table, batch, &mut ids, &mut kept)
            .and_then(|()| carry_over(table, batch, &old, &mut ids, &mut kept))
            .and_then(|()| self.publish_whole(table, batch, &ids, &old, &kept));

        // These slots have no readers: publishing has waited for those of old rows, and refused
        // rows never had any.
        let unused = if result.is_ok() { &old } else { &ids };
        for &id in unused.iter() {
            if kept.get(id.0 as usize) != Some(&true) {
                if let (Ok(()), Some(row)) = (result, table.store.copy(id)) {
                    on_removed(row.subscriber());
                }
                self.slots.release(id);
            }
            relax();
        }
        self.slots.trim(&table.store);
        result
    }

    /// Adds rows, all or none.
    pub fn add(&mut self, table: &Table, batch: &RowBatch) -> Result<(), Error> {
        if table.rows().saturating_add(batch.count()) > MAX_ROWS {
            return Err(Error::TooManyRows);
        }
        if table.by_port.hold().is_none() {
            return self.load(table, batch, |_| {});
        }
        check_not_nested_in(table, batch)?;
        self.slots.release_rested();
        let mut added = Vec::with_capacity(batch.count())?;
        let result = batch
            .in_order()?
            .try_for_each(|(row, label)| {
                added.push((self.slots.insert(&table.store, row, label)?, *row))
            })
            .map_err(Error::from)
            .and_then(|()| self.publish_edit(table, &added, &[]));
        if result.is_err() {
            added.iter().for_each(|&(id, _)| self.slots.release(id));
        }
        result
    }

    /// Removes the selected rows, all or none. Calls `on_removed` with each and its label.
    pub fn remove(
        &mut self,
        table: &Table,
        selectors: &[Selector],
        mut on_removed: impl FnMut(&Row, &[u8]),
    ) -> Result<(), Error> {
        let removed = select(table, selectors)?;
        let ids = Vec::collect(removed.iter().map(|&(id, _)| id))?;
        self.slots.prepare_to_retire(ids.len())?;
        self.publish_edit(table, &[], &removed)?;
        removed
            .iter()
            .for_each(|(id, row)| on_removed(row, self.slots.label(*id)));
        self.slots.retire(&ids);
        Ok(())
    }

    /// Finds a slot for each row of a load: its present slot if the row is unchanged, or else a new
    /// one. `kept` marks the slots that stay.
    fn place(
        &mut self,
        table: &Table,
        batch: &RowBatch,
        ids: &mut Vec<RowId>,
        kept: &mut [bool],
    ) -> Result<(), Error> {
        for (row, label) in batch.in_order()? {
            let unchanged = table
                .read(&ReadGuard::new())
                .owner(row.ipv4, row.ports.shape().first())
                .filter(|&row_ref| row_ref.row() == *row && self.label(row_ref) == label)
                .map(|row_ref| row_ref.id);
            if let Some(flag) = unchanged.and_then(|id| kept.get_mut(id.0 as usize)) {
                *flag = true;
            }
            ids.push(match unchanged {
                Some(id) => id,
                None => self.slots.insert(&table.store, row, label)?,
            })?;
            relax();
        }
        Ok(())
    }

    /// Builds and publishes new indexes, and waits for the readers of the old ones.
    fn publish_whole(
        &mut self,
        table: &Table,
        batch: &RowBatch,
        ids: &[RowId],
        old: &[RowId],
        kept: &[bool],
    ) -> Result<(), Error> {
        let rows = || {
            ids.iter()
                .filter_map(|&id| Some((id, table.store.copy(id)?)))
        };
        let mut members = Vec::with_capacity(ids.len())?;
        members.extend(rows().map(|(id, row)| member(id, &row)))?;
        let (by_port, addresses) = PortIndex::build(&mut members)?;
        drop(members);
        let by_port = new_arc(by_port)?;

        let mut keyed = Vec::with_capacity(ids.len())?;
        keyed.extend(rows().map(|(id, row)| (Key::of(&row), id)))?;
        sort_by_key(&mut keyed, |&(key, _)| key);
        let in_order = Vec::collect(keyed.into_iter().map(|(_, id)| id))?;
        let carried = || {
            let ids = ids.iter().skip(batch.count());
            ids.filter_map(|&id| table.store.copy(id))
        };
        let every_row = || batch.rows().copied().chain(carried());
        if every_row().any(|row| row.prefix_len != HOST_LEN) {
            check_not_nested(in_order.iter().filter_map(|&id| table.store.copy(id)))?;
        }
        let by_b4 = new_arc(B4Index::build(&in_order, &table.store)?)?;

        let mut aftrs = Tally::default();
        every_row().try_for_each(|row| aftrs.add(row.aftr, 1))?;
        let dynamic_rows = every_row().filter(|row| row.is_dynamic).count();
        table.aftrs.replace(aftrs.finish()?);

        let mark = |ids: &[RowId], is_published| {
            for &id in ids
                .iter()
                .filter(|id| kept.get(id.0 as usize) != Some(&true))
            {
                table.store.set_published(id, is_published);
                relax();
            }
        };
        mark(old, false);
        // `by_port` alone decides where a packet goes, so this is the moment of change.
        table.load_version.fetch_add(1, AcqRel);
        let retired = table.change(ids.len(), || {
            table.dynamic_rows.store(dynamic_rows, Relaxed);
            let old_by_port = table.by_port.replace(Some(by_port));
            (table.by_b4.replace(Some(by_b4)), old_by_port)
        });
        table.load_version.fetch_add(1, AcqRel);
        mark(ids, true);
        drop(retired);
        self.slots.release_retired();

        self.addresses = addresses;
        Ok(())
    }

    /// Replaces the blocks that the rows touch. `removed` is sorted by slot.
    fn publish_edit(
        &mut self,
        table: &Table,
        added: &[(RowId, Row)],
        removed: &[(RowId, Row)],
    ) -> Result<(), Error> {
        let (Some(by_port), Some(by_b4)) = (table.by_port.hold(), table.by_b4.hold()) else {
            // The first `add` makes the indexes, and until then nothing can be selected.
            return Ok(());
        };
        let members = |rows: &[(RowId, Row)]| Vec::collect(rows.iter().map(|r| member(r.0, &r.1)));
        let port_patch = by_port.prepare(&members(added)?, &members(removed)?)?;

        let changes = added.iter().chain(removed);
        let mut changes = Vec::collect(changes.map(|(id, row)| (Key::of(row), *id)))?;
        let b4_patch = by_b4.prepare(&mut changes, &table.store)?;

        let mut aftrs = table.aftrs.tally()?;
        for (rows, change) in [(added, 1), (removed, -1)] {
            rows.iter()
                .try_for_each(|(_, row)| aftrs.add(row.aftr, change))?;
        }
        table.aftrs.replace(aftrs.finish()?);

        let rows = table
            .rows()
            .saturating_add(added.len())
            .saturating_sub(removed.len());
        self.addresses = self
            .addresses
            .saturating_add_signed(port_patch.added_addresses);
        let recut = b4_patch.overfills_a_leaf || by_b4.is_sparse(rows);
        let mark = |rows: &[(RowId, Row)], is_published| {
            rows.iter()
                .for_each(|&(id, _)| table.store.set_published(id, is_published));
        };
        let dynamic = |rows: &[(RowId, Row)]| rows.iter().filter(|(_, row)| row.is_dynamic).count();
        let dynamic_rows = table
            .dynamic_rows()
            .saturating_add(dynamic(added))
            .saturating_sub(dynamic(removed));
        mark(removed, false);
        table.change(rows, || {
            table.dynamic_rows.store(dynamic_rows, Relaxed);
            by_b4.apply(b4_patch);
            by_port.apply(port_patch);
        });
        mark(added, true);

        // These rebuilds are rare. If one finds no memory, look-ups are slower but still right.
        if by_port.is_crowded(self.addresses, rows) {
            if let Ok(Ok(index)) = by_port.resized().map(new_arc) {
                drop(table.by_port.replace(Some(index)));
            }
        }
        if recut {
            let index = by_b4
                .all_ids()
                .and_then(|ids| B4Index::build(&ids, &table.store));
            if let Ok(index) = index.and_then(new_arc) {
                drop(table.by_b4.replace(Some(index)));
            }
        }
        Ok(())
    }
}

fn member(id: RowId, row: &Row) -> Member {
    Member {
        address: row.ipv4,
        shape: row.ports.shape(),
        id,
    }
}

/// Appends the dynamic rows that stay to `ids`.
fn carry_over(
    table: &Table,
    batch: &RowBatch,
    old: &[RowId],
    ids: &mut Vec<RowId>,
    kept: &mut [bool],
) -> Result<(), Error> {
    if table.dynamic_rows() == 0 {
        return Ok(());
    }
    let mut named = Vec::collect(batch.rows().map(Row::subscriber))?;
    sort_by_key(&mut named, |&prefix| prefix);
    let mut pairs = named.iter().zip(named.iter().skip(1));
    if let Some((&outer, inner)) = pairs.find(|(a, b)| a != b && a.overlaps(**b)) {
        return Err(Error::Nested(outer, inner.address()));
    }
    // No two named prefixes are nested, so only a neighbour in the order can overlap.
    let is_named = |subscriber: Prefix| {
        let after = named.partition_point(|&prefix| prefix < subscriber);
        let neighbours = [after.wrapping_sub(1), after].map(|at| named.get(at));
        neighbours
            .into_iter()
            .flatten()
            .any(|prefix| prefix.overlaps(subscriber))
    };
    for &id in old {
        let stays = |row: Row| row.is_dynamic && !is_named(row.subscriber());
        if let (true, Some(flag)) = (
            table.store.copy(id).is_some_and(stays),
            kept.get_mut(id.0 as usize),
        ) {
            ids.push(id)?;
            *flag = true;
        }
        relax();
    }
    match ids.len() {
        0..=MAX_ROWS => Ok(()),
        _ => Err(Error::TooManyRows),
    }
}

/// Checks that no subscriber's prefix holds another's. The rows must be in the order of their keys,
/// which puts such prefixes side by side.
fn check_not_nested(mut rows: impl Iterator<Item = Row>) -> Result<(), Error> {
    let Some(first) = rows.next() else {
        return Ok(());
    };
    let check = |previous: Row, row: Row| {
        relax();
        check_apart(&previous, &row).map(|()| row)
    };
    rows.try_fold(first, check).map(drop)
}

/// Checks new rows against each other and against the table.
fn check_not_nested_in(table: &Table, batch: &RowBatch) -> Result<(), Error> {
    let mut rows = Vec::collect(batch.rows().copied())?;
    sort_by_key(&mut rows, Key::of);
    check_not_nested(rows.iter().copied())?;
    rows.iter().try_for_each(|row| {
        relax();
        let guard = ReadGuard::new();
        let table = table.read(&guard);
        let neighbour = table
            .locate(row.b4)
            .or_else(|| table.first_row_in(row.subscriber()));
        neighbour.map_or(Ok(()), |neighbour| check_apart(row, &neighbour.row()))
    })
}

fn check_apart(a: &Row, b: &Row) -> Result<(), Error> {
    let (outer, inner) = if a.prefix_len <= b.prefix_len {
        (a, b)
    } else {
        (b, a)
    };
    match a.clashes_with(b) {
        true => Err(Error::Nested(outer.subscriber(), inner.b4)),
        false => Ok(()),
    }
}

/// The rows that any selector picks, each once, sorted by slot.
fn select(table: &Table, selectors: &[Selector]) -> Result<Vec<(RowId, Row)>, Error> {
    let mut picked = Vec::default();
    for &selector in selectors {
        let count = table.read(&ReadGuard::new()).selected(selector).count();
        if count == 0 {
            return Err(Error::NoSuchRow(selector.b4));
        }
        // Reserving may sleep, which it must not do under the guard.
        picked.reserve(count)?;
        let guard = ReadGuard::new();
        for row_ref in table.read(&guard).selected(selector).take(count) {
            picked.push((row_ref.id, row_ref.row()))?;
        }
        drop(guard);
        relax();
    }
    sort_by_key(&mut picked, |&(id, _)| id);
    let once = runs(&picked, |a, b| a.0 == b.0).filter_map(<[_]>::first);
    Ok(Vec::collect(once.copied())?)
}
