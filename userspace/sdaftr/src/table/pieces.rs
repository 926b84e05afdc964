// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads a large CSV table a piece at a time, so that a load never holds all of its rows.
//!
//! No row is checked against another here. The kernel does that, but cannot name lines. So after
//! any fault, warning or refusal, the caller reads the file whole.

use std::path::Path;

use memchr::memchr;

use super::{check, csv, Format, Table, MAX_MIB};
use crate::model::Row;
use sdaftr_common::error::{Error, Result};
use sdaftr_common::text::Text;

/// The rows of a piece stay in the CPU's cache. A table with fewer is read whole.
const PIECE_ROWS: usize = 4096;

/// A file that can be read in pieces.
pub(crate) struct Pieces<'a> {
    path: &'a Path,
    /// The number of lines that look like rows. The kernel refuses a load that has any other number.
    pub(crate) rows: usize,
}

impl<'a> Pieces<'a> {
    pub(crate) fn of(path: &'a Path) -> Option<Self> {
        // A pipe cannot be read twice.
        let can_reread = path != Path::new("-") && path.is_file();
        let mut text = can_reread.then(|| Text::open(path, MAX_MIB))?.ok()?;
        if Format::of(&text) != Format::Csv {
            return None;
        }
        let mut rows = 0;
        while let Some((_, line)) = text.next_line().ok()? {
            rows += usize::from(!line.starts_with('#') && memchr(b':', line.as_bytes()).is_some());
        }
        (rows > PIECE_ROWS).then_some(Self { path, rows })
    }

    /// Gives all rows to `take`. Fails at the first piece about which there may be something to say.
    pub(crate) fn read(&self, mut take: impl FnMut(&[Row]) -> Result<()>) -> Result<()> {
        let mut text = Text::open(self.path, MAX_MIB)?;
        let mut table = Table::new(text.name());
        let mut pass_on = |table: &mut Table| {
            let findings = table.faults.count() + table.warnings.count();
            if findings > 0 || table.rows.iter().any(check::is_narrow) {
                return Err(needs_all_rows());
            }
            take(&table.rows).map(|()| table.rows.clear())
        };
        csv::read_with(
            &mut text,
            &mut table,
            csv::Content::Rows,
            |table| match table.rows.len() {
                PIECE_ROWS.. => pass_on(table),
                _ => Ok(()),
            },
        )?;
        pass_on(&mut table)?;
        text.latin1_line().map_or(Ok(()), |_| Err(needs_all_rows()))
    }
}

fn needs_all_rows() -> Error {
    Error::Invalid("the file may have faults or warnings".into())
}
