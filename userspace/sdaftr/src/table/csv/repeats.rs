// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Checks the columns that repeat something about a row's ports, as `psid` does beside `ports`.

use sdaftr_engine::ports::{Form, PortSet};

use super::columns::Cells;
use super::damage::whole_number;
use super::header::{Column, NAMES};
use crate::model::Row;
use sdaftr_common::error::quoted;
use sdaftr_common::ports::as_psid;

pub(super) fn check(columns: &[Column], cells: &Cells<'_>, row: &Row) -> Result<(), String> {
    let disagrees = |&&column: &&Column| {
        let cell = whole_number(cells[column as usize]);
        let written = match cell.strip_prefix("0x") {
            Some(digits) => u32::from_str_radix(digits, 16),
            None => cell.parse(),
        };
        !cell.is_empty()
            && !written.is_ok_and(|value| Some(value) == actual(column, row.fields.ports))
    };
    match columns.iter().find(disagrees) {
        Some(&column) => Err(format!(
            "{} {} does not agree with the ports {}",
            NAMES[column as usize],
            quoted(cells[column as usize]),
            row.ports()
        )),
        None => Ok(()),
    }
}

/// The value that a column has for these ports, if it has any.
fn actual(column: Column, ports: PortSet) -> Option<u32> {
    let psid = as_psid(ports).map(|ports| match ports.form() {
        Form::Psid {
            psid,
            length,
            offset,
        } => (psid, length, offset),
        _ => (0, 0, 0),
    });
    Some(match column {
        Column::FirstPort => ports.shape().first().into(),
        Column::LastPort => ports.shape().last().into(),
        Column::Psid => psid?.0.into(),
        Column::PsidLength => psid?.1.into(),
        Column::PsidOffset => psid.map_or(0, |psid| psid.2).into(),
        _ => ports.shape().size(),
    })
}
