// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Writes a table in the form that is read.

use std::io::{self, Write};

use super::{header, label, record};
use crate::model::Row;

/// Writes a header and the rows as CSV. A row ends with its last value.
pub fn write(out: &mut impl Write, rows: &[Row]) -> io::Result<()> {
    writeln!(out, "{}", header::NAMES[..6].join(","))?;
    rows.iter().try_for_each(|row| write_row(out, row))
}

/// Writes one row as a line of CSV.
pub fn write_row(out: &mut impl Write, row: &Row) -> io::Result<()> {
    write!(out, "{},{},{}", row.written_ipv6(), row.ipv4(), row.ports())?;
    let optional = [
        row.mode().map(|mode| mode.to_string()),
        row.aftr().map(|aftr| aftr.to_string()),
        row.id()
            .map(|id| record::escape(&label::protect(id)).into_owned()),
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
