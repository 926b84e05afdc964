// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tables as CSV, the way that people and spreadsheets save it.
//!
//! Each line is split into a `record`. The `header`, or else the first row, says which field is
//! which of the `columns`. `damage` and `label` undo and prevent what spreadsheets do to values,
//! and `write` goes the other way.

mod columns;
mod damage;
mod header;
mod label;
mod record;
mod write;

use crate::table::Table;
use columns::Columns;
use record::{Record, SplitError};
use sdaftr_common::error::Result;
use sdaftr_common::text::Text;

pub(super) use columns::Content;
pub use write::{write, write_row};

const SEPARATORS: [u8; 4] = *b",;\t|";

/// A header or a row must come within this many lines that hold anything.
const MAX_TITLE_LINES: usize = 50;

/// A quoted cell can have this many lines.
const MAX_CELL_LINES: usize = 100;

struct Reader<'t> {
    table: &'t mut Table,
    separator: u8,
    columns: Columns,
    header: Record,
    record: Record,
    /// The first line and the text of a record whose quote is still open.
    unfinished: Option<(usize, String)>,
}

pub(super) fn read(text: &mut Text<'_>, table: &mut Table, content: Content) -> Result<()> {
    let mut reader = Reader {
        table,
        separator: SEPARATORS[0],
        columns: Columns::usual(content),
        header: Record::default(),
        record: Record::default(),
        unfinished: None,
    };
    if reader.find_start(text)? {
        while let Some((number, line)) = text.next_line()? {
            reader.take(number, line)?;
        }
    }
    match reader.unfinished {
        Some((number, _)) => table.push(number, Err(SplitError::OpenQuote.to_string())),
        None => Ok(()),
    }
}

impl Reader<'_> {
    /// Reads up to the header or the first good row. Returns whether to read on.
    fn find_start(&mut self, text: &mut Text<'_>) -> Result<bool> {
        let mut earlier = Vec::new();
        while let Some((number, line)) = text.next_line()? {
            // A first column of row numbers is often headed "#".
            let numbered = line
                .strip_prefix('#')
                .filter(|rest| rest.starts_with([',', ';']));
            if self.try_separators(numbered.unwrap_or(line), |reader| {
                reader.columns.is_header(&reader.record)
            }) {
                return Ok(self.take_header(number));
            } else if self.try_separators(line, |reader| reader.record.is_empty())
                || line.starts_with("sep=")
            {
                continue;
            }
            earlier.push((number, line.to_owned()));
            if self.try_separators(line, |reader| reader.columns.row(&reader.record).is_ok()) {
                return self.take_all(&earlier).map(|()| true);
            } else if earlier.len() == MAX_TITLE_LINES {
                break;
            }
        }
        // No row is good, so the commonest separator is taken: it gives the most useful faults.
        let uses = |&separator: &u8| {
            earlier
                .iter()
                .flat_map(|(_, line)| line.bytes())
                .filter(|&byte| byte == separator)
                .count()
        };
        self.separator = SEPARATORS
            .into_iter()
            .rev()
            .max_by_key(uses)
            .unwrap_or(b',');
        self.take_all(&earlier).map(|()| false)
    }

    /// Tries each separator on a line, and leaves `separator` at the first that fits.
    fn try_separators(&mut self, line: &str, fits: impl Fn(&Self) -> bool) -> bool {
        SEPARATORS.into_iter().any(|separator| {
            self.separator = separator;
            self.record.split(line, separator).is_ok() && fits(self)
        })
    }

    fn take_header(&mut self, number: usize) -> bool {
        match self.columns.renamed_by(&self.record) {
            Ok(columns) => (self.columns, self.header) = (columns, self.record.clone()),
            Err(cause) => {
                // Reading stops at a bad header, or every row would be one more fault.
                self.table.faults.add(number, || cause);
                return false;
            }
        }
        if !self.columns.ignored.is_empty() {
            let ignored = self.columns.ignored.join(", ");
            (self.table.warnings).add(number, || {
                format!("warning: these columns are ignored: {ignored}")
            });
        }
        true
    }

    fn take_all(&mut self, lines: &[(usize, String)]) -> Result<()> {
        lines
            .iter()
            .try_for_each(|(number, line)| self.take(*number, line))
    }

    fn take(&mut self, number: usize, line: &str) -> Result<()> {
        let joined =
            (self.unfinished.take()).map(|(first, start)| (first, format!("{start}\n{line}")));
        let (first, text) = joined
            .as_ref()
            .map_or((number, line), |(first, text)| (*first, text));
        let parsed = match self.record.split(text, self.separator) {
            Err(SplitError::OpenQuote) if number - first < MAX_CELL_LINES => {
                self.unfinished = Some((first, text.into()));
                return Ok(());
            }
            Err(error) => Err(error.to_string()),
            Ok(()) if self.record.is_empty() => {
                self.check_comment(number, line);
                return Ok(());
            }
            Ok(()) => self.columns.row(&self.record),
        };
        // Joined exports repeat their header, and DOS ends a file with ^Z.
        let is_filler = || {
            line == "\u{1a}"
                || (!self.header.is_empty() && self.record.fields().eq(self.header.fields()))
        };
        match parsed {
            Err(_) if is_filler() => Ok(()),
            Err(_)
                if self.record.fields().count() == 1
                    && line.contains([',', ';', '\t', '|', ' '])
                    && !line.contains('"') =>
            {
                let cause = format!(
                    "this is no row: it has no {:?} between columns",
                    char::from(self.separator)
                );
                self.table.push(first, Err(cause))
            }
            parsed => self.table.push(first, parsed),
        }
    }

    /// Warns of a row that is lost because its first cell starts like a comment.
    fn check_comment(&mut self, number: usize, line: &str) {
        let Some(rest) = line
            .strip_prefix('#')
            .filter(|_| self.columns.starts_with_text())
        else {
            return;
        };
        if self.record.split(rest, self.separator).is_ok() && self.columns.row(&self.record).is_ok()
        {
            self.table.warnings.add(number, || {
                "warning: this row is a comment. If its first cell starts with #, put that in quotes".into()
            });
        }
    }
}
