// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Writes a table in the form that is read.

use std::io::{self, Write};

use super::{header, label, record};
use crate::model::Binding;

/// Writes a header and the rows as CSV. A row ends with its last value.
pub fn write(out: &mut impl Write, bindings: &[Binding]) -> io::Result<()> {
    writeln!(out, "{}", header::NAMES[..6].join(","))?;
    bindings
        .iter()
        .try_for_each(|binding| write_row(out, binding))
}

/// Writes one row as a line of CSV.
pub fn write_row(out: &mut impl Write, binding: &Binding) -> io::Result<()> {
    write!(
        out,
        "{},{},{}",
        binding.written_ipv6(),
        binding.ipv4(),
        binding.ports()
    )?;
    let optional = [
        binding.mode().map(|mode| mode.to_string()),
        binding.aftr().map(|aftr| aftr.to_string()),
        binding
            .id()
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
        if binding.is_dynamic() {
            " # from RADIUS"
        } else {
            ""
        }
    )
}
