// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Subscribers who are yet to get ports.

use std::collections::HashMap;
use std::net::Ipv6Addr;
use std::path::Path;

use sdaftr_engine::prefix::HOST_LEN;
use sdaftr_engine::table::MAX_ROWS;

use super::csv::{self, Content};
use super::{nesting, Table, MAX_MIB};
use crate::model::Row;
use sdaftr_common::error::{Error, Result};
use sdaftr_common::text::Text;

/// Stand-ins for the address and the ports of a subscriber who has none yet.
pub(super) const UNPLACED: [&str; 2] = ["192.0.2.1", "all"];

/// A list of different subscribers.
#[derive(Clone, Debug)]
pub struct Subscribers(pub(super) Vec<Row>);

impl Subscribers {
    /// Reads CSV with the column `ipv6`, and optionally `id`, `mode`, `aftr` and `profile`.
    pub fn read(path: &Path) -> Result<Self> {
        Self::from_text(Text::open(path, MAX_MIB)?)
    }

    /// Parses the content of a list of subscribers, which messages call `name`.
    pub fn parse(name: &str, content: impl AsRef<[u8]>) -> Result<Self> {
        Self::from_text(Text::new(name, content.as_ref(), MAX_MIB)?)
    }

    fn from_text(mut text: Text<'_>) -> Result<Self> {
        let mut list = Table::new(text.name());
        csv::read(&mut text, &mut list, Content::Subscribers)?;
        nesting::check(&list.rows, &list.lines, &mut list.faults);
        let mut seen = HashMap::new();
        for (row, who) in list.rows.iter().enumerate() {
            if let Some(earlier) = seen.insert(who.subscriber(), row) {
                let earlier = list.lines.of(earlier);
                (list.faults).add(list.lines.of(row), || {
                    format!("line {earlier} has this subscriber too")
                });
            }
        }
        list.into_rows().map(Self)
    }

    /// Makes `count` subscribers from `first` on. Each is in the next prefix of length `step`, by
    /// default the length of `first`.
    pub fn range(first: &str, count: usize, step: Option<u8>) -> Result<Self> {
        let first = Row::parse(&[first, UNPLACED[0], UNPLACED[1]])?;
        let (own, invalid) = (first.fields.prefix_len, |cause| Err(Error::Invalid(cause)));
        let step = match step.unwrap_or(own) {
            _ if count > MAX_ROWS => {
                return invalid(format!("a table holds at most {MAX_ROWS} rows"))
            }
            step if (1..=own).contains(&step) => 1u128 << (HOST_LEN - step),
            _ => return invalid(format!("the step is a prefix length from 1 to {own}")),
        };
        let nth = |number: usize| {
            let bits = step
                .checked_mul(number as u128)
                .and_then(|distance| first.fields.b4.to_bits().checked_add(distance));
            let mut who = first.clone();
            who.fields.b4 = bits.map_or(Ipv6Addr::UNSPECIFIED, Ipv6Addr::from);
            let beyond = |_| {
                Error::Invalid(format!(
                    "only {number} such subscribers have unicast addresses"
                ))
            };
            who.fields.check("").map(|()| who).map_err(beyond)
        };
        (0..count).map(nth).collect::<Result<_>>().map(Self)
    }
}
