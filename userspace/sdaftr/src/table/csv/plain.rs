// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads the commonest kind of line without splitting it, which halves the time for a large table.

use sdaftr_common::plain::Plain;
use sdaftr_engine::prefix::HOST_LEN;
use sdaftr_engine::table::row::Row as RowFields;

use crate::model::{Ports, Row};

/// The row of a line that has a valid `ipv6`, `ipv4` and `ports`, in this order, and nothing else.
pub(super) fn row(line: &str, separator: u8) -> Option<Row> {
    let line = line.trim_end_matches(char::from(separator));
    let mut plain = Plain(line.as_bytes());
    let (b4, prefix_len) = plain.b4()?;
    plain.mark(separator)?;
    let ipv4 = plain.ipv4()?;
    plain.mark(separator)?;
    let fields = RowFields {
        b4,
        prefix_len: prefix_len.unwrap_or(HOST_LEN),
        ipv4,
        ports: ports(&line[line.len() - plain.0.len()..])?.0,
        mode: None,
        aftr: None,
        is_dynamic: false,
    };
    fields.check("").ok()?;
    Some(Row::of(fields, ""))
}

fn ports(text: &str) -> Option<Ports> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"=/".contains(&byte);
    match Plain::whole(text, Plain::run) {
        Some(run) => Some(Ports(run.into())),
        None if text.bytes().all(is_plain) => text.parse().ok(),
        None => None,
    }
}
