// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Writes a table in the form that is read.

use std::io::{self, Write};

use super::{header, label, record};
use crate::model::Row;

/// Writes a header and the rows as CSV. A row ends with its last value, and the column `profile` is
/// there only if a row has one.
pub fn write(out: &mut impl Write, rows: &[Row]) -> io::Result<()> {
    let columns = 6 + usize::from(rows.iter().any(|row| row.profile().is_some()));
    writeln!(out, "{}", header::NAMES[..columns].join(","))?;
    rows.iter().try_for_each(|row| write_row(out, row))
}

fn as_cell(text: &str) -> String {
    record::escape(&label::protect(text)).into_owned()
}

/// Writes one row as a line of CSV.
pub fn write_row(out: &mut impl Write, row: &Row) -> io::Result<()> {
    write!(out, "{},{},{}", row.written_ipv6(), row.ipv4(), row.ports())?;
    let optional = [
        row.mode().map(|mode| mode.to_string()),
        row.aftr().map(|aftr| aftr.to_string()),
        row.id().map(as_cell),
        row.profile().map(as_cell),
    ];
    let used = optional
        .iter()
        .rposition(Option::is_some)
        .map_or(0, |last| last + 1);
    for value in &optional[..used] {
        write!(out, ",{}", value.as_deref().unwrap_or_default())?;
    }
    writeln!(
        out,
        "{}",
        if row.is_dynamic() {
            " # from RADIUS"
        } else {
            ""
        }
    )
}
