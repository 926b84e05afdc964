// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Compares tables.

use std::cmp::Ordering;
use std::fmt::Write;

use sdaftr_engine::ports::{Run, Shape};
use sha2::{Digest, Sha256};

use crate::model::Row;

/// What a load would change. A row that differs in any column is removed and added.
#[derive(Clone, Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Difference<'a> {
    /// The rows that a load removes, sorted by address and port.
    pub removed: Vec<&'a Row>,
    /// The rows that a load adds, sorted by address and port.
    pub added: Vec<&'a Row>,
    /// The number of rows that stay.
    pub unchanged: usize,
}

impl<'a> Difference<'a> {
    /// Compares two valid tables.
    pub fn between(old: &'a [Row], new: &'a [Row]) -> Self {
        let [mut old, mut new] = [old, new].map(|rows| by_place(rows).into_iter().peekable());
        let mut difference = Self::default();
        loop {
            let order = match (old.peek(), new.peek()) {
                (None, None) => return difference,
                (Some(old), Some(new)) => old.place().cmp(&new.place()),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
            };
            match (
                old.next_if(|_| order.is_le()),
                new.next_if(|_| order.is_ge()),
            ) {
                (old, new) if old == new => difference.unchanged += 1,
                (old, new) => {
                    difference.removed.extend(old);
                    difference.added.extend(new);
                }
            }
        }
    }

    /// Whether the tables are the same.
    pub fn is_empty(&self) -> bool {
        self.removed.is_empty() && self.added.is_empty()
    }
}

/// Whether a new table has no rows, or fewer than the old by more than 20% and more than 1,000.
pub fn looks_cut_off(old_rows: usize, new_rows: usize) -> bool {
    let lost = old_rows.saturating_sub(new_rows);
    new_rows == 0 || (lost > 1000 && lost * 5 > old_rows)
}

/// A SHA-256 hash, in hexadecimal, of who has which ports.
///
/// The order of the rows does not matter, nor the form of a port set, nor how a range is split.
/// Nodes of different versions are compared by it, so what is hashed may never change.
pub fn digest(rows: &[Row]) -> String {
    fn owner(row: &Row) -> impl PartialEq + '_ {
        let Row {
            fields,
            label,
            profile,
        } = row;
        (
            fields.ipv4,
            fields.subscriber(),
            fields.configured_b4(),
            fields.mode,
            fields.aftr,
            label,
            profile,
        )
    }
    let continues = |a: &&Row, b: &&Row| {
        matches!((a.fields.ports.shape(), b.fields.ports.shape()),
            (Shape::Range(a), Shape::Range(b)) if a.last.checked_add(1) == Some(b.first))
            && owner(a) == owner(b)
    };
    let mut hash = Sha256::new();
    for joined in by_place(rows).chunk_by(continues) {
        let Row {
            fields: row,
            label,
            profile,
        } = joined[0];
        let last = joined[joined.len() - 1].fields.ports.shape().last();
        let ports = match row.ports.shape() {
            // Ranges that add up to all ports hash differently from `all`, since only `all` carries
            // protocols without ports.
            Shape::Range(Run { first: 0, .. }) if last == u16::MAX && joined.len() > 1 => [0, 1, 0],
            Shape::Range(Run { first, .. }) => [0, first, last],
            Shape::Masked { mask, floor, value } => [mask, floor, value],
        };
        hash.update(row.ipv4.octets());
        hash.update(ports.map(u16::to_be_bytes).as_flattened());
        for address in [
            Some(row.subscriber().address()),
            row.configured_b4(),
            row.aftr,
        ] {
            hash.update(address.map_or([0; 16], |address| address.octets()));
        }
        hash.update([
            row.prefix_len,
            row.mode.map_or(u8::MAX, |mode| mode.number()),
            // No label is long enough for the highest bit.
            label.len() as u8 | (u8::from(profile.is_some()) << 7),
        ]);
        hash.update(label.as_bytes());
        profile
            .iter()
            .for_each(|name| hash.update([name.as_bytes(), &[0]].concat()));
    }
    hash.finalize()
        .iter()
        .fold(String::new(), |mut text, byte| {
            let _ = write!(text, "{byte:02x}");
            text
        })
}

pub(crate) fn by_place(rows: &[Row]) -> Vec<&Row> {
    let mut sorted: Vec<_> = rows.iter().collect();
    if !rows.is_sorted_by_key(Row::place) {
        sorted.sort_by_cached_key(|row| row.place());
    }
    sorted
}
