// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tables as CSV, the way that people and spreadsheets save it.
//!
//! Each line is split into a `record`. The `header`, or else the first row, says which field is
//! which of the `columns`, and any that `repeats` another must agree with it. `damage` and `label`
//! undo and prevent what spreadsheets do to values, and `write` goes the other way. A `plain` line
//! needs none of that.

mod columns;
mod damage;
mod header;
mod label;
mod plain;
mod record;
mod repeats;
mod write;

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::table::Table;
use columns::Columns;
use record::{Record, SplitError};
use sdaftr_common::error::Result;
use sdaftr_common::text::Text;

pub(super) use columns::Content;
pub use label::protect as as_text_cell;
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
    /// The first line above the header that has content.
    title: Option<usize>,
}

pub(super) fn read(text: &mut Text<'_>, table: &mut Table, content: Content) -> Result<()> {
    read_with(text, table, content, |_| Ok(()))
}

/// Shows the table to `between` between lines. That may take the rows out of it.
pub(super) fn read_with(
    text: &mut Text<'_>,
    table: &mut Table,
    content: Content,
    mut between: impl FnMut(&mut Table) -> Result<()>,
) -> Result<()> {
    let mut reader = Reader {
        table,
        separator: SEPARATORS[0],
        columns: Columns::usual(content),
        header: Record::default(),
        record: Record::default(),
        unfinished: None,
        title: None,
    };
    if reader.find_start(text)? {
        while let Some((number, line)) = text.next_line()? {
            between(reader.table)?;
            reader.take(number, line)?;
        }
    }
    let is_empty = reader.table.rows.is_empty() && reader.table.faults.count() == 0;
    let (number, cause) = match (reader.unfinished, reader.title) {
        (Some((number, _)), _) => (number, SplitError::OpenQuote.to_string()),
        (None, Some(number)) if is_empty && content == Content::Rows => {
            let cause = "the lines above the header are taken for a title, and no row follows";
            (number, cause.into())
        }
        _ => return Ok(()),
    };
    table.push(number, Err(cause))
}

/// Whether a line has an address of each family, as a row does.
fn resembles_a_row(line: &str) -> bool {
    let words = || line.split(|c: char| !c.is_ascii_hexdigit() && !":.".contains(c));
    words().any(|word| word.parse::<Ipv4Addr>().is_ok())
        && words().any(|word| word.parse::<Ipv6Addr>().is_ok())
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
                self.skip_title(&earlier);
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

    fn skip_title(&mut self, lines: &[(usize, String)]) {
        self.title = lines.first().map(|(number, _)| *number);
        for (number, _) in lines.iter().filter(|(_, line)| resembles_a_row(line)) {
            self.table.warnings.add(*number, || {
                "warning: this line is above the header, so it is taken for a title".into()
            });
        }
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
        if self.unfinished.is_none() && self.columns.starts_as_usual() {
            if let Some(row) = plain::row(line, self.separator) {
                return self.table.push(number, Ok(row));
            }
        }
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
        if let Some(at) = self.columns.take_filled_unnamed(&self.record) {
            self.table.warnings.add(first, || {
                format!(
                    "warning: column {} has no name, so its values are ignored",
                    at + 1
                )
            });
        }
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
