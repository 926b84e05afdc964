// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A subscriber as the API provisions it.

use std::net::{Ipv4Addr, Ipv6Addr};

use sdaftr_engine::prefix::HOST_LEN;
use serde::{Deserialize, Serialize};

use super::profile::parse_name;
use super::{Prefix, Row};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::prefix::Written;

/// The NAT searches no more rows of one subscriber.
const MAX_ROWS: usize = sdaftr_engine::nat::MAX_ROWS_FOR_NAT;

/// What a request says of a subscriber, besides its address.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Terms {
    pub(crate) prefix_length: u8,
    /// Empty for a subscriber of the pool.
    #[serde(default)]
    pub(crate) rows: Vec<RowTerms>,
    pub(crate) mode: Option<String>,
    pub(crate) id: Option<String>,
    pub(crate) profile: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct RowTerms {
    ipv4: Ipv4Addr,
    ports: String,
}

/// A subscriber whose terms have been checked. It is stored and sent as its address and its terms.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(try_from = "Stored", into = "Stored")]
pub(crate) struct Subscription {
    address: Ipv6Addr,
    pub(crate) terms: Terms,
    pub(crate) rows: Vec<Row>,
}

#[derive(Deserialize, Serialize)]
struct Stored {
    address: Ipv6Addr,
    terms: Terms,
}

impl Subscription {
    /// `address` is the B4's, or the prefix's first.
    pub(crate) fn new(address: Ipv6Addr, terms: Terms) -> Result<Self> {
        if !(1..=HOST_LEN).contains(&terms.prefix_length) {
            return Err(Error::Invalid(format!(
                "prefix_length is from 1 to {HOST_LEN}"
            )));
        } else if terms.rows.len() > MAX_ROWS {
            return Err(Error::Invalid(format!(
                "a subscriber has at most {MAX_ROWS} rows"
            )));
        } else if terms
            .mode
            .as_deref()
            .is_some_and(|mode| !["strict", "compat"].contains(&mode))
        {
            return Err(Error::Invalid("mode is strict or compat".into()));
        } else if terms.rows.is_empty() && terms.mode.is_some() {
            return Err(Error::Invalid(
                "a subscriber of the pool has no mode".into(),
            ));
        }
        terms.profile.as_deref().map(parse_name).transpose()?;
        let ipv6 = Written(address, terms.prefix_length).to_string();
        let [mode, id, profile] = [&terms.mode, &terms.id, &terms.profile]
            .map(|text| text.as_deref().unwrap_or_default());
        let row =
            |ipv4: &str, ports: &str| Row::parse(&[&ipv6, ipv4, ports, mode, "", id, profile]);
        // The address and the id are checked even if there are no rows.
        row("192.0.2.1", "all")?;
        let rows = terms
            .rows
            .iter()
            .map(|own| row(&own.ipv4.to_string(), &own.ports));
        let rows = rows.collect::<Result<Vec<_>>>()?;
        let mut pairs = (0..rows.len())
            .flat_map(|later| rows[..later].iter().zip(std::iter::repeat(&rows[later])));
        if let Some((one, other)) = pairs.find(|(one, other)| one.conflicts_with(other)) {
            return Err(Error::Invalid(format!(
                "the ports {} and {} overlap",
                one.ports(),
                other.ports()
            )));
        }
        Ok(Self {
            address,
            terms,
            rows,
        })
    }

    pub(crate) fn prefix(&self) -> Prefix {
        Prefix::new(self.address.into(), self.terms.prefix_length)
    }

    pub(crate) fn is_pooled(&self) -> bool {
        self.rows.is_empty()
    }

    pub(crate) fn profile(&self) -> Option<&str> {
        self.terms.profile.as_deref()
    }

    /// The part of the subscription that stays when it changes into `new`.
    pub(crate) fn kept_by(&self, new: &Self) -> Option<Self> {
        let mut kept = self.clone();
        kept.rows.retain(|row| new.has(row));
        let stays_pooled = self.is_pooled() && new.is_pooled() && self.terms.id == new.terms.id;
        (stays_pooled || !kept.rows.is_empty()).then_some(kept)
    }

    /// Whether a row is one of the subscription's, whatever its profile.
    pub(crate) fn has(&self, row: &Row) -> bool {
        self.rows.iter().any(|own| own.binds_as(row))
    }
}

impl TryFrom<Stored> for Subscription {
    type Error = Error;

    fn try_from(Stored { address, terms }: Stored) -> Result<Self> {
        Self::new(address, terms)
    }
}

impl From<Subscription> for Stored {
    fn from(Subscription { address, terms, .. }: Subscription) -> Self {
        Self { address, terms }
    }
}
