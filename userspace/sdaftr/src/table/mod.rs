// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tables as files, in the formats that `docs/tables.md` describes.
//!
//! [`Table::read`] picks a reader by the content (`csv`, `json`, `rfc8676` or `snabb`), collects
//! `findings` by line, and then runs the checks across rows (`check`, `nesting`). `compare` has
//! differences and digests. `plan` makes a new table from addresses and `subscribers`.

mod check;
mod compare;
mod csv;
mod findings;
mod json;
mod lines;
mod match_owners;
mod nesting;
mod plan;
mod rfc8676;
mod snabb;
mod subscribers;

use std::path::Path;

use sdaftr_engine::table::MAX_ROWS;

use crate::model::Row;
use lines::Lines;
use sdaftr_common::error::{Error, Result};
use sdaftr_common::text::Text;

pub(crate) use compare::by_place;
pub use compare::{digest, looks_cut_off, Difference};
pub use csv::{write, write_row};
pub use findings::{Finding, Findings};
pub use plan::{Plan, Sets};
pub use rfc8676::Rfc8676;
pub use subscribers::Subscribers;

/// The largest table file: enough for the most rows that a table can hold, at 512 bytes each.
const MAX_MIB: u64 = 16 << 10;

/// A table file that has been read and checked.
#[derive(Debug)]
pub struct Table {
    name: String,
    rows: Vec<Row>,
    lines: Lines,
    faults: Findings,
    warnings: Findings,
}

impl Table {
    /// Reads a file, or standard input for `-`.
    ///
    /// Faults in its rows are not an error here: see [`Table::faults`].
    pub fn read(path: &Path) -> Result<Self> {
        Self::from_text(Text::open(path, MAX_MIB)?)
    }

    /// Parses the content of a file that messages call `name`.
    pub fn parse(name: &str, content: impl AsRef<[u8]>) -> Result<Self> {
        Self::from_text(Text::new(name, content.as_ref(), MAX_MIB)?)
    }

    fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            rows: Vec::new(),
            lines: Lines::default(),
            faults: Findings::default(),
            warnings: Findings::default(),
        }
    }

    /// Checks rows that come from no file. Findings name the lines that [`write`] would give the
    /// rows.
    fn from_rows(name: &str, rows: Vec<Row>) -> Result<Self> {
        let mut table = Self::new(name);
        (2..)
            .zip(rows)
            .try_for_each(|(line, row)| table.push(line, Ok(row)))?;
        table.checked()
    }

    fn from_text(mut text: Text<'_>) -> Result<Self> {
        let mut table = Self::new(text.name());
        match text.preview() {
            start if json::is_json(&start) => json::read(&text.whole()?, &mut table),
            start if snabb::is_snabb(&start) => snabb::read(&text.whole()?, &mut table),
            _ => csv::read(&mut text, &mut table, csv::Content::Rows),
        }?;
        let has_odd_label = || table.rows.iter().any(|row| !row.label.is_ascii());
        if let Some(line) = text.latin1_line().filter(|_| has_odd_label()) {
            table.warnings.add(line, || {
                "warning: the file is not UTF-8, so its ids are read as Latin-1".into()
            });
        }
        table.checked()
    }

    fn checked(mut self) -> Result<Self> {
        check::overlaps(&self.rows, &self.lines, &mut self.faults)?;
        nesting::check(&self.rows, &self.lines, &mut self.faults);
        check::narrow_sets(&self.rows, &self.lines, &mut self.warnings);
        Ok(self)
    }

    /// The name that messages use for the file.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The faults that keep the table from being loaded.
    pub fn faults(&self) -> &Findings {
        &self.faults
    }

    /// Warnings about what is legal, but may not be meant.
    pub fn warnings(&self) -> &Findings {
        &self.warnings
    }

    /// The rows, in the file's order, or an error that lists the faults.
    pub fn bindings(&self) -> Result<&[Row]> {
        match self.faults.count() {
            0 => Ok(&self.rows),
            _ => Err(Error::Invalid(self.faults.report(&self.name, "fault"))),
        }
    }

    pub(crate) fn into_rows(self) -> Result<Vec<Row>> {
        self.bindings()?;
        Ok(self.rows)
    }

    /// Takes in the row of a line, or the line's fault.
    fn push(&mut self, line: usize, row: Result<Row, String>) -> Result<()> {
        match row {
            Ok(_) if self.rows.len() == MAX_ROWS => {
                let name = &self.name;
                return Err(Error::Invalid(format!(
                    "{name}: a table holds at most {MAX_ROWS} rows"
                )));
            }
            Ok(row) => {
                self.rows.push(row);
                self.lines.push(line);
            }
            Err(cause) => self.faults.add(line, || cause),
        }
        Ok(())
    }
}
