// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Splits text into records.
//!
//! CSV crates know only comments that fill a line, and ours can follow a row.

use std::borrow::Cow;

use memchr::{memchr2, memchr2_iter};

use crate::words::trimmed;

/// The fields of a record, or why it cannot be split.
type Record<'r, 'a> = Result<&'r [Cow<'a, str>], String>;

pub(super) struct Reader<'a> {
    rest: &'a str,
    line: usize,
    fields: Vec<Cow<'a, str>>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self {
            rest: text.strip_prefix('\u{feff}').unwrap_or(text),
            line: 0,
            fields: Vec::new(),
        }
    }

    /// The next record that is not empty, and the number of its line.
    pub(super) fn next_record(&mut self) -> Option<(usize, Record<'_, 'a>)> {
        loop {
            let line = self.next_line()?;
            self.fields.clear();
            if let Err(cause) = split(line, &mut self.fields) {
                return Some((self.line, Err(cause.to_owned())));
            }
            if self.fields.iter().any(|field| !field.is_empty()) {
                return Some((self.line, Ok(&self.fields)));
            }
        }
    }

    fn next_line(&mut self) -> Option<&'a str> {
        if self.rest.is_empty() {
            return None;
        }
        let end = memchr2(b'\n', b'\r', self.rest.as_bytes());
        let (line, rest) = self.rest.split_at(end.unwrap_or(self.rest.len()));
        self.rest = rest
            .strip_prefix("\r\n")
            .or(rest.get(1..))
            .unwrap_or_default();
        self.line += 1;
        Some(line)
    }
}

fn split<'a>(mut line: &'a str, fields: &mut Vec<Cow<'a, str>>) -> Result<(), &'static str> {
    if line.starts_with('#') {
        return Ok(());
    }
    loop {
        let (field, rest) = match line.trim_start().strip_prefix('"') {
            Some(quoted) => split_quoted(quoted)?,
            None => split_plain(line),
        };
        fields.push(field);
        match rest.strip_prefix(',') {
            Some(next) => line = next,
            None => return Ok(()),
        }
    }
}

/// A field, and the rest of the line from the comma or the comment that ends it.
fn split_plain(line: &str) -> (Cow<'_, str>, &str) {
    let starts_comment = |at: usize| line[..at].ends_with(char::is_whitespace);
    let mut marks = memchr2_iter(b',', b'#', line.as_bytes());
    let end = marks.find(|&at| line.as_bytes()[at] == b',' || starts_comment(at));
    let (field, rest) = line.split_at(end.unwrap_or(line.len()));
    (trimmed(field).into(), rest)
}

fn split_quoted(mut line: &str) -> Result<(Cow<'_, str>, &str), &'static str> {
    let mut field = String::new();
    loop {
        let (part, rest) = line
            .split_once('"')
            .ok_or("a quote is not closed on this line")?;
        field.push_str(part);
        match rest.strip_prefix('"') {
            Some(after_escaped_quote) => {
                field.push('"');
                line = after_escaped_quote;
            }
            None => match split_plain(rest) {
                (extra, rest) if extra.is_empty() => return Ok((field.into(), rest)),
                _ => return Err("a closing quote must be followed by a comma"),
            },
        }
    }
}

/// Quotes a field if reading it back needs that.
pub(super) fn escape(field: &str) -> Cow<'_, str> {
    // Some spreadsheets split at semicolons, which would make the rest a cell of its own.
    match field.contains([',', '"', '#', ';']) || field.trim() != field {
        true => format!("\"{}\"", field.replace('"', "\"\"")).into(),
        false => field.into(),
    }
}
