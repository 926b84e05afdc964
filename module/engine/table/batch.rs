// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Rows on their way into a table.

use super::row::Row;
use crate::engine::collections::sort::sort_by_key;
use crate::platform::{prefetch, NoMemory, Vec};

/// How far ahead rows are fetched into the CPU's cache. That saves a quarter of the kernel's time for a
/// shuffled table.
const LOOK_AHEAD: usize = 16;

/// A list of rows and their labels.
#[derive(Default)]
pub struct RowBatch {
    rows: Vec<(Row, u32)>,
    /// The labels, end to end. The number beside each row says where its label ends.
    labels: Vec<u8>,
}

impl RowBatch {
    /// A batch with room for this many rows.
    pub fn with_capacity(rows: usize) -> Result<Self, NoMemory> {
        let rows = Vec::with_capacity(rows)?;
        let labels = Vec::default();
        Ok(Self { rows, labels })
    }

    /// Appends a row that has passed [`Row::check`].
    pub fn push(&mut self, row: Row, label: &str) -> Result<(), NoMemory> {
        self.rows.reserve(1)?;
        self.labels.extend_from_slice(label.as_bytes())?;
        self.rows.push((row, self.labels.len() as u32))
    }

    /// The number of rows.
    pub fn count(&self) -> usize {
        self.rows.len()
    }

    /// The rows, in the order in which they came.
    pub fn rows(&self) -> impl Iterator<Item = &Row> + Clone {
        self.rows.iter().map(|(row, _)| row)
    }

    /// The rows and their labels, in the order in which they came.
    pub fn with_labels(&self) -> impl Iterator<Item = (&Row, &[u8])> {
        (0..self.count()).filter_map(|at| self.labelled(at))
    }

    /// The rows and their labels, by address and port. The row predictor needs them stored in this
    /// order.
    pub(super) fn in_order(&self) -> Result<impl Iterator<Item = (&Row, &[u8])>, NoMemory> {
        let keyed = self
            .rows()
            .zip(0u32..)
            .map(|(row, at)| (u32::from(row.ipv4), row.ports.shape().first(), at));
        let mut order = Vec::collect(keyed)?;
        sort_by_key(&mut order, |&(address, port, _)| {
            (u64::from(address) << 16) | u64::from(port)
        });
        Ok((0..order.len()).filter_map(move |rank| {
            if let Some(&(.., later)) = order.get(rank.wrapping_add(LOOK_AHEAD)) {
                let (before, row) = ((later as usize).wrapping_sub(1), later as usize);
                self.rows.get(before).inspect(|(_, end)| prefetch(end));
                self.rows.get(row).inspect(|(_, end)| prefetch(end));
            }
            self.labelled(order.get(rank)?.2 as usize)
        }))
    }

    fn labelled(&self, at: usize) -> Option<(&Row, &[u8])> {
        let (row, end) = self.rows.get(at)?;
        let start = self.rows.get(at.wrapping_sub(1)).map_or(0, |&(_, end)| end);
        Some((row, self.labels.get(start as usize..*end as usize)?))
    }
}
