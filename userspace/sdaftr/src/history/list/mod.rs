// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads a list of addresses, ports and times, as an abuse desk gets it or saves it.
//!
//! `columns` finds the three among any others, and `cells` reads their values. A line that cannot be
//! read keeps its place, with the cause, so that every line gets an answer.

mod cells;
mod columns;

use std::net::SocketAddrV4;
use std::path::Path;
use std::time::SystemTime;

use columns::Columns;
use sdaftr_common::error::{Error, Result};
use sdaftr_common::text::Text;

const MAX_MIB: u64 = 64;

const SEPARATORS: [u8; 5] = *b",;\t| ";

/// The lines by which the separator is told.
const SAMPLE_LINES: usize = 50;

/// The order of the first two numbers in a date such as 03/01/2026.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DateOrder {
    /// The day comes first.
    DayFirst,
    /// The month comes first.
    MonthFirst,
}

/// What a list may not say by itself.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ListHints {
    /// The zone of the times that name none.
    pub zone: Option<String>,
    /// The order of day and month, for the dates in which either could be either.
    pub date_order: Option<DateOrder>,
    /// The headers of the columns to use, where others could be mistaken for them.
    pub columns: Vec<String>,
}

/// A line of an abuse desk's list.
#[derive(Debug)]
#[non_exhaustive]
pub struct ListLine {
    /// The line's number in the file.
    pub number: u64,
    /// The line's cells.
    pub cells: Vec<String>,
    /// The public address and port, and the time, or why they cannot be read.
    pub question: Result<(SocketAddrV4, SystemTime)>,
}

/// A list.
#[derive(Debug)]
#[non_exhaustive]
pub struct List {
    /// The names of the columns. Empty if the file has no header.
    pub header: Vec<String>,
    /// The byte between two cells.
    pub separator: u8,
    /// The lines, without the empty ones, the comments, and any title above the header.
    pub lines: Vec<ListLine>,
}

impl List {
    /// Reads a file, or standard input for `-`.
    pub fn read(path: &Path, hints: &ListHints) -> Result<Self> {
        let mut file = Text::open(path, MAX_MIB)?;
        let text = file.whole()?;
        Self::parse(&text, hints)
            .map_err(|error| Error::Invalid(format!("{}: {error}", file.name())))
    }

    /// Parses the text of a file.
    pub fn parse(text: &str, hints: &ListHints) -> Result<Self> {
        let text = text.replace("\r\n", "\n").replace('\r', "\n");
        let separator = find_separator(&text);
        let mut records: Vec<_> = split(&text, separator).collect();
        let first = records
            .iter()
            .position(|record| columns::has_address(&record.cells));
        let first = first.ok_or_else(|| Error::Invalid("no line has an IPv4 address".into()))?;
        if let Some(open) = records
            .last()
            .filter(|last| has_open_quote(&text[last.start..], separator))
        {
            return Err(Error::Invalid(format!(
                "a quote in line {} is not closed",
                open.number
            )));
        }
        let named =
            (records[..first].iter()).rposition(|record| columns::is_header(&record.cells, hints));
        let header = named
            .and_then(|at| records.drain(..=at).next_back())
            .map(|record| record.cells);
        let columns = header
            .as_deref()
            .map(|header| Columns::named(header, hints))
            .transpose()?;
        if header.is_none() && !hints.columns.is_empty() {
            return Err(Error::Invalid(
                "no header has the columns that were named".into(),
            ));
        }
        // Lists that were joined have the header more than once.
        records.retain(|record| Some(&record.cells) != header.as_ref());
        let is_another_header = |record: &&Record| {
            !columns::has_address(&record.cells) && columns::is_header(&record.cells, hints)
        };
        if let Some(other) = records.iter().find(is_another_header) {
            return Err(Error::Invalid(format!(
                "line {} is another header. Give each list by itself",
                other.number
            )));
        }
        let lines = records
            .into_iter()
            .map(|Record { number, cells, .. }| ListLine {
                number,
                question: match &columns {
                    Some(columns) => columns.read(&cells, hints),
                    None => columns::read_unnamed(&cells, hints),
                },
                cells,
            });
        Ok(Self {
            lines: lines.collect(),
            header: header.unwrap_or_default(),
            separator,
        })
    }
}

struct Record {
    number: u64,
    /// Where the record starts in the text.
    start: usize,
    cells: Vec<String>,
}

/// The records that are neither empty nor comments.
fn split(text: &str, separator: u8) -> impl Iterator<Item = Record> + '_ {
    let mut builder = csv::ReaderBuilder::new();
    builder
        .delimiter(separator)
        .has_headers(false)
        .flexible(true);
    let records = builder.from_reader(text.as_bytes()).into_records();
    let records = records
        .map_while(std::result::Result::ok)
        .filter_map(move |record| {
            let position = record.position()?;
            // The position is that of any empty lines before the record.
            let skipped = text
                .get(position.byte() as usize..)?
                .bytes()
                .take_while(|&byte| byte == b'\n')
                .count();
            let cells = record.iter().map(|cell| cell.trim().to_owned());
            Some(Record {
                number: position.line() + skipped as u64,
                start: position.byte() as usize + skipped,
                cells: cells
                    .filter(|cell| separator != b' ' || !cell.is_empty())
                    .collect(),
            })
        });
    records.filter(|Record { cells, .. }| {
        let is_remark = cells.first().is_some_and(|first| {
            first.starts_with('#') && first.len() > 1 || first.starts_with("sep=")
        });
        // A case number can begin with a hash too.
        (!is_remark || columns::has_address(cells)) && cells.iter().any(|cell| !cell.is_empty())
    })
}

/// The first separator under which the most lines have an address as a cell of its own.
fn find_separator(text: &str) -> u8 {
    let score = |&separator: &u8| {
        let sample = split(text, separator).take(SAMPLE_LINES);
        sample
            .filter(|record| record.cells.len() > 1 && columns::has_address(&record.cells))
            .count()
    };
    SEPARATORS
        .into_iter()
        .rev()
        .max_by_key(score)
        .unwrap_or(b',')
}

/// Whether the file's last record has swallowed the lines after it.
fn has_open_quote(last: &str, separator: u8) -> bool {
    split(&format!("{last}\nx"), separator).count() == 1
}
