// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The line of each row, in little memory where rows follow each other.

/// Each entry is a row's index and its line. The rows up to the next entry are on consecutive
/// lines.
#[derive(Debug, Default)]
pub(super) struct Lines {
    starts: Vec<(usize, usize)>,
    rows: usize,
}

impl Lines {
    /// Notes the line of the next row.
    pub(super) fn push(&mut self, line: usize) {
        if self
            .starts
            .last()
            .is_none_or(|&(row, first)| first + (self.rows - row) != line)
        {
            self.starts.push((self.rows, line));
        }
        self.rows += 1;
    }

    pub(super) fn of(&self, row: usize) -> usize {
        let (start, line) = self.starts[self.starts.partition_point(|start| start.0 <= row) - 1];
        line + (row - start)
    }
}
