// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Writes a table in the form that is read.

use std::io::{self, Write};

use super::{columns, csv, label};
use crate::Binding;

/// Writes a header and the rows. A row ends with its last value.
pub fn write(out: &mut impl Write, bindings: &[Binding]) -> io::Result<()> {
    writeln!(out, "{}", columns::NAMES.join(","))?;
    for binding in bindings {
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
                .map(|id| csv::escape(&label::protect(id)).into_owned()),
        ];
        let used = optional
            .iter()
            .rposition(Option::is_some)
            .map_or(0, |last| last + 1);
        for value in &optional[..used] {
            write!(out, ",{}", value.as_deref().unwrap_or_default())?;
        }
        writeln!(out)?;
    }
    Ok(())
}
