// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tables as files. `docs/tables.md` describes the format.

mod check;
mod columns;
mod csv;
mod findings;
mod input;
mod label;
mod nesting;
mod write;

use std::path::Path;

use sdaftr_engine::table::MAX_ROWS;

use crate::error::{Error, Result};
use crate::Binding;
use columns::Columns;

pub use findings::{Finding, Findings};
pub use write::write;

/// A table file that has been read and checked.
#[derive(Debug)]
pub struct Table {
    name: String,
    bindings: Vec<Binding>,
    faults: Findings,
    warnings: Findings,
}

impl Table {
    /// Reads a file, or standard input for `-`.
    ///
    /// Faults in its rows are not an error here: see [`Table::faults`].
    pub fn read(path: &Path) -> Result<Self> {
        let (name, text) = input::read(path)?;
        Self::parse(&name, &text)
    }

    /// Parses the text of a file that messages call `name`.
    pub fn parse(name: &str, text: &str) -> Result<Self> {
        let mut table = Self {
            name: name.into(),
            bindings: Vec::new(),
            faults: Findings::default(),
            warnings: Findings::default(),
        };
        let lines = table.parse_rows(text)?;
        check::overlaps(&table.bindings, &lines, &mut table.faults)?;
        nesting::check(&table.bindings, &lines, &mut table.faults);
        check::narrow_sets(&table.bindings, &lines, &mut table.warnings);
        Ok(table)
    }

    /// The name that messages use for the file.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// What keeps the table from being loaded.
    pub fn faults(&self) -> &Findings {
        &self.faults
    }

    /// What is legal, but may not be meant.
    pub fn warnings(&self) -> &Findings {
        &self.warnings
    }

    /// The rows, in the file's order, or an error that lists the faults.
    pub fn bindings(&self) -> Result<&[Binding]> {
        match self.faults.count() {
            0 => Ok(&self.bindings),
            _ => Err(Error::Invalid(self.faults.report(&self.name, "fault"))),
        }
    }

    /// Returns the line of each row.
    fn parse_rows(&mut self, text: &str) -> Result<Vec<usize>> {
        let mut lines = Vec::new();
        let mut reader = csv::Reader::new(text);
        let mut columns = None;
        while let Some((line, record)) = reader.next_record() {
            let parsed = record.and_then(|fields| match &columns {
                Some(columns) => Columns::binding(columns, fields).map(Some),
                None if columns::is_header(fields) => {
                    columns = Some(Columns::from_header(fields)?);
                    Ok(None)
                }
                None => columns.insert(Columns::usual()).binding(fields).map(Some),
            });
            match parsed {
                Ok(Some(_)) if lines.len() == MAX_ROWS => {
                    let name = &self.name;
                    return Err(Error::Invalid(format!(
                        "{name}: a table holds at most {MAX_ROWS} rows"
                    )));
                }
                Ok(Some(binding)) => {
                    self.bindings.push(binding);
                    lines.push(line);
                }
                Ok(None) => {}
                Err(cause) => {
                    self.faults.add(line, || cause);
                    if columns.is_none() {
                        // Without its header, every row would be one more fault.
                        break;
                    }
                }
            }
        }
        Ok(lines)
    }
}
