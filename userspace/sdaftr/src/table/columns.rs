// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which field of a record holds what.

use std::borrow::Cow;

use super::label;
use crate::error::quoted;
use crate::words::trimmed;
use crate::Binding;

/// The columns, in their usual order.
pub(super) const NAMES: [&str; 6] = ["ipv6", "ipv4", "ports", "mode", "aftr", "id"];

/// The columns before this one must be there.
const FIRST_OPTIONAL: usize = 3;

const ID: usize = 5;

/// For each field, its place in [`NAMES`].
pub(super) struct Columns(Vec<Option<usize>>);

fn column_named(name: &str) -> Option<usize> {
    NAMES
        .iter()
        .position(|known| known.eq_ignore_ascii_case(name.trim()))
}

/// Only a header can name a column where a row has an address.
pub(super) fn is_header(fields: &[Cow<'_, str>]) -> bool {
    let has_address = fields
        .iter()
        .any(|field| field.trim().parse::<std::net::IpAddr>().is_ok());
    !has_address && fields.iter().any(|field| column_named(field).is_some())
}

impl Columns {
    pub(super) fn usual() -> Self {
        Self((0..NAMES.len()).map(Some).collect())
    }

    pub(super) fn from_header(fields: &[Cow<'_, str>]) -> Result<Self, String> {
        let mut columns = Vec::new();
        for field in fields {
            let column = column_named(field);
            if column.is_none() && !field.is_empty() {
                let (field, names) = (quoted(field), NAMES.join(", "));
                return Err(format!("unknown column {field}. The columns are {names}"));
            } else if column.is_some() && columns.contains(&column) {
                return Err(format!("the header has the column {} twice", quoted(field)));
            }
            columns.push(column);
        }
        match (0..FIRST_OPTIONAL).find(|&column| !columns.contains(&Some(column))) {
            Some(missing) => Err(format!("the header has no column {}", NAMES[missing])),
            None => Ok(Self(columns)),
        }
    }

    pub(super) fn binding(&self, fields: &[Cow<'_, str>]) -> Result<Binding, String> {
        if matches!(fields, [only] if only.contains([';', '\t', '|'])) {
            return Err("the columns must be separated by commas".into());
        }
        let mut values = [""; NAMES.len()];
        for (position, field) in fields.iter().enumerate() {
            match self.0.get(position).copied().flatten() {
                Some(ID) => values[ID] = label::unprotect(field),
                Some(column) => values[column] = trimmed(field),
                None if field.is_empty() => {}
                None => {
                    return Err(format!(
                        "field {}, {}, is in no column",
                        position + 1,
                        quoted(field)
                    ))
                }
            }
        }
        Binding::parse(&values).map_err(|error| error.to_string())
    }
}
