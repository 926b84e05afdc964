// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Rows on their way into a table.

use crate::engine::row::Row;
use crate::platform::{NoMemory, Vec};

/// A list of rows and their labels.
#[derive(Default)]
pub struct Batch {
    rows: Vec<(Row, u8)>,
    /// The labels, end to end. Each row holds the length of its own.
    labels: Vec<u8>,
}

impl Batch {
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
        self.rows.push((row, label.len() as u8))
    }

    /// The number of rows.
    pub fn count(&self) -> usize {
        self.rows.len()
    }

    /// The rows, in the order in which they came.
    pub fn rows(&self) -> impl Iterator<Item = &Row> + Clone {
        self.rows.iter().map(|(row, _)| row)
    }

    pub(super) fn labelled_rows(&self) -> impl Iterator<Item = (&Row, &[u8])> {
        self.rows.iter().scan(&*self.labels, |rest, (row, len)| {
            let label = rest.get(..usize::from(*len))?;
            *rest = rest.get(label.len()..)?;
            Some((row, label))
        })
    }
}
