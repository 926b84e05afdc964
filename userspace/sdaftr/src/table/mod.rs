// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tables as files, in the formats that `docs/tables.md` describes.
//!
//! [`Table::read`] picks a reader by the content: `csv`, or a `tree` with the model of `rfc8676`,
//! `snabb` or `shown`. It collects `findings` by line, and then runs the checks across rows (`check`,
//! `nesting`). `compare` has differences and digests. `plan` makes a new table from addresses and
//! `subscribers`, and `map_rule` from the rules of MAP-E. A load reads a large file in `pieces`.

mod check;
mod compare;
mod csv;
mod findings;
mod lines;
mod map_rule;
mod match_owners;
mod nesting;
mod pieces;
mod plan;
mod port_words;
mod rfc8676;
mod shown;
mod snabb;
mod subscribers;
mod tree;

use std::path::Path;

use sdaftr_engine::table::MAX_ROWS;

use crate::model::Row;
use lines::Lines;
use sdaftr_common::error::{Error, Result};
use sdaftr_common::text::Text;

pub(crate) use compare::by_place;
pub use compare::{digest, looks_cut_off, Difference};
pub use csv::{as_text_cell, write, write_row};
pub use findings::{Finding, Findings};
pub use map_rule::{MapRule, MapVersion};
pub(crate) use pieces::Pieces;
pub use plan::{Plan, Sets};
pub use rfc8676::Rfc8676;
pub use subscribers::Subscribers;

/// The largest table file: enough for the most rows that a table can hold, at 512 bytes each.
const MAX_MIB: u64 = 16 << 10;

#[derive(PartialEq, Eq)]
enum Format {
    Csv,
    Snabb,
    OldSnabb,
    Rfc8676Json,
    Rfc8676Xml,
    /// JSON or XML below other text.
    Buried,
    /// The JSON of `table show`.
    Shown,
}

impl Format {
    /// The format that the start of a file shows.
    fn of(text: &Text<'_>) -> Self {
        let start = text.preview();
        let mut marks = start.chars().filter(|c| !c.is_whitespace());
        let is_xml = ["<?xml", "<!", "xmlns", "</"]
            .iter()
            .any(|mark| start.contains(mark));
        match (marks.next(), marks.next()) {
            _ if snabb::is_snabb(&start) => Self::Snabb,
            _ if snabb::is_legacy(&start) => Self::OldSnabb,
            (Some('{'), _) => Self::Rfc8676Json,
            (Some('['), Some('{' | ']')) => Self::Shown,
            (Some('<'), _) if is_xml => Self::Rfc8676Xml,
            _ if start.contains("binding-entry\":") || start.contains("binding-entry>") => {
                Self::Buried
            }
            _ => Self::Csv,
        }
    }
}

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
        table.read_rows(&mut text)?;
        let has_odd_label = || table.rows.iter().any(|row| !row.label.is_ascii());
        if let Some(line) = text.latin1_line().filter(|_| has_odd_label()) {
            table.warnings.add(line, || {
                "warning: the file is not UTF-8, so its ids are read as Latin-1".into()
            });
        }
        table.checked()
    }

    fn read_rows(&mut self, text: &mut Text<'_>) -> Result<()> {
        use tree::{braces, json, xml};
        match Format::of(text) {
            Format::Csv => csv::read(text, self, csv::Content::Rows),
            Format::Snabb => tree::read(text, braces::read, &mut snabb::Reader::default(), self),
            Format::OldSnabb => self.push(1, Err(snabb::TOO_OLD.into())),
            Format::Rfc8676Json => {
                tree::read(text, json::read, &mut rfc8676::Reader::default(), self)
            }
            Format::Rfc8676Xml => {
                tree::read(text, xml::read, &mut rfc8676::Reader::default(), self)
            }
            Format::Buried => self.push(
                1,
                Err("this looks like RFC 8676. Remove the text before its first { or <".into()),
            ),
            Format::Shown => tree::read(text, json::read, &mut shown::Shown, self),
        }
    }

    fn checked(mut self) -> Result<Self> {
        check::overlaps(&self.rows, &self.lines, &mut self.faults)?;
        nesting::check(&self.rows, &self.lines, &mut self.faults);
        check::profiles(&self.rows, &self.lines, &mut self.warnings);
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
