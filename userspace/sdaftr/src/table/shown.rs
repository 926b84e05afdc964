// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The JSON of `table show -j`.

use super::port_words::may_bear_on_ports;
use super::tree::{Entry, Member, Model, Name, ROOT};
use super::Table;
use crate::model::Row;
use sdaftr_common::error::{quoted, Result};

const COLUMNS: [&str; 7] = ["ipv6", "ipv4", "ports", "mode", "aftr", "id", "profile"];

pub(super) struct Shown;

impl Model for Shown {
    fn member(&mut self, parent: &'static str, name: Name<'_>) -> Member {
        match COLUMNS.into_iter().find(|&column| column == name.local) {
            _ if parent == ROOT => Member::Entry("a row"),
            Some(column) => Member::Leaf(column),
            None if may_bear_on_ports(name.local) => Member::Refused(format!(
                "a row has no member {}. Write all of its port set in ports",
                quoted(name.local)
            )),
            None => Member::Unrelated,
        }
    }

    fn take(&mut self, entry: &Entry, table: &mut Table) -> Result<()> {
        let [values @ .., profile] = COLUMNS.map(|column| entry.get(column).unwrap_or_default());
        let row = Row::parse(&values).map(|row| row.with_profile_cell(profile));
        table.push(entry.line, row.map_err(|error| error.to_string()))
    }

    fn lack_of_rows(&self, _: Option<&str>) -> Option<&'static str> {
        None
    }
}
