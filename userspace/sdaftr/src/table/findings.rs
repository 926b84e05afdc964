// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Faults and warnings about a file.

use std::fmt::Write;

/// How many findings are kept in full.
const KEPT: usize = 20;

/// A fault or a warning about one line.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The line, counted from 1.
    pub line: usize,
    /// What is wrong with the line.
    pub message: String,
}

/// The first 20 findings of a file, and the number of all.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Findings {
    count: usize,
    first: Vec<Finding>,
}

impl Findings {
    /// The number of findings, kept or not.
    pub fn count(&self) -> usize {
        self.count
    }

    /// The findings on the lowest lines, in order.
    pub fn first(&self) -> &[Finding] {
        &self.first
    }

    /// A report: a heading that counts the findings by `noun`, and a line for each kept finding.
    pub fn report(&self, file: &str, noun: &str) -> String {
        let plural = if self.count == 1 { "" } else { "s" };
        let mut report = format!("{file} has {} {noun}{plural}", self.count);
        if self.count > self.first.len() {
            let _ = write!(report, ", of which these are the first {KEPT}");
        }
        for Finding { line, message } in &self.first {
            let _ = write!(report, "\n{file}:{line}: {message}");
        }
        report
    }

    /// Counts a finding. `message` is called only if the finding is among those kept.
    pub(super) fn add(&mut self, line: usize, message: impl FnOnce() -> String) {
        self.count += 1;
        let position = self.first.partition_point(|finding| finding.line <= line);
        if position < KEPT {
            let message = message();
            self.first.insert(position, Finding { line, message });
            self.first.truncate(KEPT);
        }
    }
}
