// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads tables in JSON, in the form of RFC 8676 or of `table show -j`.

use std::borrow::Cow;

use serde::Deserialize;
use serde_json::value::RawValue;

use super::{rfc8676, Table};
use crate::model::Row;
use sdaftr_common::error::Result;

/// A JSON file, which can tell the line of any slice of its text.
pub(super) struct Document<'a> {
    text: &'a str,
    /// The last offset that was asked for, and its line.
    known: (usize, usize),
}

/// A line, and what is wrong there.
pub(super) type Fault = (usize, String);

#[derive(Deserialize)]
struct JsonRow<'a> {
    #[serde(borrow)]
    ipv6: Cow<'a, str>,
    #[serde(borrow)]
    ipv4: Cow<'a, str>,
    #[serde(borrow)]
    ports: Cow<'a, str>,
    mode: Option<String>,
    aftr: Option<String>,
    id: Option<String>,
}

pub(super) fn is_json(start: &str) -> bool {
    let mut marks = start.chars().filter(|c| !c.is_whitespace());
    matches!(
        (marks.next(), marks.next()),
        (Some('{'), _) | (Some('['), Some('{' | ']'))
    )
}

pub(super) fn read(text: &str, table: &mut Table) -> Result<()> {
    let mut document = Document {
        text,
        known: (0, 1),
    };
    let is_ours = text.trim_start().starts_with('[');
    let entries = match is_ours {
        true => document.parse(text),
        false => rfc8676::entries(&mut document, text),
    };
    let entries: Vec<&RawValue> = match entries {
        Ok(entries) => entries,
        Err((line, cause)) => return table.push(line, Err(cause)),
    };
    entries
        .into_iter()
        .map(RawValue::get)
        .try_for_each(|entry| {
            let line = document.line_of(entry);
            let parsed = match is_ours {
                true => document.parse(entry).map(JsonRow::into_row),
                false => document.parse(entry).map(rfc8676::Entry::binding),
            };
            match parsed {
                Ok(binding) => table.push(line, binding.map_err(|error| error.to_string())),
                Err((line, cause)) => table.push(line, Err(cause)),
            }
        })
}

impl JsonRow<'_> {
    fn into_row(self) -> Result<Row> {
        let [mode, aftr, id] = [self.mode, self.aftr, self.id].map(Option::unwrap_or_default);
        Row::parse(&[&self.ipv6, &self.ipv4, &self.ports, &mode, &aftr, &id])
    }
}

impl<'a> Document<'a> {
    /// Parses a slice of the file.
    pub(super) fn parse<T: Deserialize<'a>>(&mut self, part: &'a str) -> Result<T, Fault> {
        serde_json::from_str(part).map_err(|error| {
            let message = error.to_string();
            let cause = message
                .rsplit_once(" at line ")
                .map_or(&*message, |(cause, _)| cause);
            let cause = if error.is_eof() {
                "the file ends too early, so it may be cut off"
            } else {
                cause
            };
            (
                self.line_of(part) + error.line().saturating_sub(1),
                format!("JSON: {}", cause.replace(char::is_control, " ")),
            )
        })
    }

    /// The line on which a slice of the file starts. Quick for slices that come in order.
    pub(super) fn line_of(&mut self, part: &str) -> usize {
        let offset = part.as_ptr().addr() - self.text.as_ptr().addr();
        let (start, line) = Some(self.known)
            .filter(|known| known.0 <= offset)
            .unwrap_or((0, 1));
        self.known = (
            offset,
            line + memchr::memchr_iter(b'\n', &self.text.as_bytes()[start..offset]).count(),
        );
        self.known.1
    }
}
