// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Changes of the table, against a list of rows. Each takes effect whole, or for a true reason not at all.

use std::ops::BitOr;

use sdaftr_engine::nat::{lists, Walk};
use sdaftr_engine::netlink::attr::Attrs;
use sdaftr_engine::netlink::{row, Attr};
use sdaftr_engine::platform::fail_allocation;
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::table::row::{Row, Selector};
use sdaftr_engine::table::{Error, Key, RowBatch};

use super::Node;
use crate::rig::Rig;

pub type Labelled = (Row, Vec<u8>);

/// So that checking each pair stays quick.
const MAX_ROWS: usize = 160;

/// What the table holds, in its own order.
pub fn of(rig: &Rig) -> Vec<Labelled> {
    rig.with_context(|cx| {
        let entries = cx.table.rows_from(Key::default());
        entries
            .map(|entry| (entry.row(), rig.editor.label(entry).to_vec()))
            .collect()
    })
}

impl Node {
    pub(super) fn add_rows(&mut self, attrs: Attrs<'_>, replaces: bool) -> Option<()> {
        let (mut batch, mut new) = (RowBatch::default(), Vec::new());
        for attrs in attrs.all(Attr::Row) {
            let (row, label, _) = row::read(attrs.ok()?).ok()?;
            batch.push(row, label).ok()?;
            new.push((row, label.into()));
        }
        let is_named = |old: &Row| {
            batch
                .rows()
                .any(|row| row.subscriber().overlaps(old.subscriber()))
        };
        let stays = |(old, _): &&Labelled| !replaces || (old.is_dynamic && !is_named(old));
        new.extend(self.rows.iter().filter(stays).cloned());

        let rig = &mut self.device.rig;
        let pooled = lists::first_in_pool(&rig.nat, batch.rows().map(|row| row.ipv4));
        (pooled == Ok(None) && new.len() <= MAX_ROWS).then_some(())?;
        let is_starved = is_starved();
        let result = match replaces {
            true => rig.editor.load(&rig.table, &batch, |_| {}),
            false => rig.editor.add(&rig.table, &batch),
        };
        self.settle(result, new, is_starved)?;
        match replaces {
            true => self.device.rig.walk(Walk::reconcile),
            false => self.refresh(batch.rows().map(Row::subscriber)),
        }
        Some(())
    }

    pub(super) fn remove_rows(&mut self, selectors: &[Selector]) -> Option<()> {
        let mut new = self.rows.clone();
        new.retain(|(row, _)| !selectors.iter().any(|selector| selector.picks(row)));
        let (rig, is_starved, mut removed) = (&mut self.device.rig, is_starved(), Vec::new());
        let result = rig.editor.remove(&rig.table, selectors, |row, _| {
            removed.push(row.subscriber())
        });
        let picks_none =
            |selector: &Selector| !self.rows.iter().any(|(row, _)| selector.picks(row));
        if result != Err(Error::NoMemory) {
            assert_eq!(result.is_err(), selectors.iter().any(picks_none));
        }
        assert_eq!(
            removed.len(),
            result.map_or(0, |()| self.rows.len() - new.len())
        );
        self.settle(result, new, is_starved)?;
        self.refresh(removed.into_iter());
        Some(())
    }

    fn refresh(&self, subscribers: impl Iterator<Item = Prefix>) {
        let rig = &self.device.rig;
        let refresh = |prefix| rig.with_context(|cx| rig.nat.refresh(cx, prefix));
        if subscribers.map(refresh).fold(false, BitOr::bitor) {
            rig.walk(Walk::reconcile);
        }
    }

    /// `new` is what the table would hold after the change.
    fn settle(
        &mut self,
        result: Result<(), Error>,
        mut new: Vec<Labelled>,
        is_starved: bool,
    ) -> Option<()> {
        new.sort_by_key(|(row, _)| {
            (
                row.subscriber().address(),
                row.ipv4,
                row.ports.shape().first(),
            )
        });
        let rows = || new.iter().map(|(row, _)| row);
        let is_nested = || rows().zip(rows().skip(1)).any(|(a, b)| a.clashes_with(b));
        match result {
            Ok(()) => assert!(!is_nested()),
            Err(Error::Nested(..)) => assert!(is_nested()),
            Err(Error::Overlap(ipv4, port)) => {
                assert!(rows().filter(|row| row.holds(ipv4, port)).count() > 1)
            }
            Err(Error::NoMemory) => assert!(is_starved),
            Err(Error::NoSuchRow(_)) => {}
            Err(Error::TooManyRows) => panic!("the table is small"),
        }
        if result.is_ok() {
            self.rows = new;
        }
        self.check_table();
        result.ok()
    }

    fn check_table(&self) {
        let rig = &self.device.rig;
        assert_eq!(of(rig), self.rows);
        let rows = || self.rows.iter().map(|&(row, _)| row);
        assert_eq!(rig.table.rows(), self.rows.len());
        assert_eq!(
            rig.table.dynamic_rows(),
            rows().filter(|row| row.is_dynamic).count()
        );
        rig.with_context(|cx| {
            for row in rows() {
                let shape = row.ports.shape();
                for port in [shape.first(), shape.last(), shape.last().wrapping_add(1)] {
                    let owner = cx.table.owner(row.ipv4, port).map(|entry| entry.row());
                    assert!(rows().filter(|other| other.holds(row.ipv4, port)).eq(owner));
                }
                let found = cx.table.locate(row.b4).map(|entry| entry.subscriber());
                assert_eq!(found, Some(row.subscriber()));
                assert!(row.aftr.is_none_or(|aftr| cx.table.terminates(aftr, &None)));
                assert!(!cx.is_pooled(row.ipv4));
            }
            assert!(cx
                .table
                .aftrs_from(0)
                .all(|aftr| rows().any(|row| row.aftr == Some(aftr))));
        });
    }
}

/// Whether an allocation is yet to fail.
fn is_starved() -> bool {
    let left = fail_allocation(None);
    fail_allocation(left);
    left.is_some()
}
