// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Splits text into fields.
//!
//! CSV crates know only comments that fill a line, and ours can follow a row.

use std::borrow::Cow;
use std::ops::Range;

use memchr::{memchr2, memchr2_iter, memchr_iter};

use sdaftr_common::words::trimmed;

/// Why text cannot be split.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum SplitError {
    #[error("a quote is not closed")]
    OpenQuote,
    #[error("a closing quote must end its field")]
    TextAfterQuote,
}

/// The fields of one row, without their quotes or the space around them.
#[derive(Clone, Default)]
pub(super) struct Record {
    text: String,
    fields: Vec<Range<usize>>,
}

impl Record {
    pub(super) fn fields(&self) -> impl Iterator<Item = &str> + Clone {
        self.fields.iter().map(|range| &self.text[range.clone()])
    }

    pub(super) fn is_empty(&self) -> bool {
        self.fields.iter().all(Range::is_empty)
    }

    pub(super) fn split(&mut self, mut line: &str, separator: u8) -> Result<(), SplitError> {
        self.text.clear();
        self.fields.clear();
        if memchr2(b'"', b'#', line.as_bytes()).is_none() {
            self.split_bare(line, separator);
            return Ok(());
        } else if line.starts_with('#') {
            return Ok(());
        }
        loop {
            let start = self.text.len();
            let content =
                line.trim_start_matches(|c: char| c.is_whitespace() && c != char::from(separator));
            // Exports write ="007" to keep a spreadsheet from reading a number.
            let rest = match content.strip_prefix('"').or(content.strip_prefix("=\"")) {
                Some(quoted) => self.take_quoted(quoted, separator)?,
                None => {
                    let (field, rest) = split_plain(line, separator);
                    self.text.push_str(field);
                    rest
                }
            };
            self.fields.push(start..self.text.len());
            match rest.strip_prefix(char::from(separator)) {
                Some(next) => line = next,
                None => return Ok(()),
            }
        }
    }

    /// Splits a line that has no quotes and no comment, which is quicker.
    fn split_bare(&mut self, line: &str, separator: u8) {
        let mut start = 0;
        for end in memchr_iter(separator, line.as_bytes()).chain([line.len()]) {
            let at = self.text.len();
            self.text.push_str(trimmed(&line[start..end]));
            self.fields.push(at..self.text.len());
            start = end + 1;
        }
    }

    fn take_quoted<'a>(&mut self, mut line: &'a str, separator: u8) -> Result<&'a str, SplitError> {
        loop {
            let (part, rest) = line.split_once('"').ok_or(SplitError::OpenQuote)?;
            self.text.push_str(part);
            match rest.strip_prefix('"') {
                Some(after_escaped_quote) => {
                    self.text.push('"');
                    line = after_escaped_quote;
                }
                None => match split_plain(rest, separator) {
                    ("", rest) => return Ok(rest),
                    _ => return Err(SplitError::TextAfterQuote),
                },
            }
        }
    }
}

/// A field, and the rest of the line from the separator or the comment that ends it.
fn split_plain(line: &str, separator: u8) -> (&str, &str) {
    let starts_comment = |at: usize| line[..at].ends_with(char::is_whitespace);
    let mut marks = memchr2_iter(separator, b'#', line.as_bytes());
    let end = marks.find(|&at| line.as_bytes()[at] == separator || starts_comment(at));
    let (field, rest) = line.split_at(end.unwrap_or(line.len()));
    (trimmed(field), rest)
}

/// Quotes a field that would not read back the same without quotes.
pub(super) fn escape(field: &str) -> Cow<'_, str> {
    // Semicolons are quoted too, since some spreadsheets split at them.
    match field.contains([',', '"', '#', ';']) || trimmed(field) != field {
        true => format!("\"{}\"", field.replace('"', "\"\"")).into(),
        false => field.into(),
    }
}
