// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One row of a table.

use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::Ipv6Net;
use sdaftr_engine::row::{self, Row};
use serde::ser::SerializeStruct;

use crate::error::{quoted, Error, Result};
use crate::Ports;

/// A valid row: ports of an IPv4 address, given to a B4.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Binding {
    pub(crate) row: Row,
    pub(crate) label: Box<str>,
}

impl Binding {
    /// Parses the values of the table's columns, in their usual order.
    ///
    /// `ipv6`, `ipv4` and `ports` are needed. `mode`, `aftr` and `id` may be empty or left out.
    pub fn parse(values: &[&str]) -> Result<Self> {
        let value = |column: usize| values.get(column).copied().filter(|text| !text.is_empty());
        let needed = |column, name| {
            value(column).ok_or_else(|| Error::Invalid(format!("the row has no {name}")))
        };
        let row = Row {
            b4: parse_b4(needed(0, "ipv6")?)?,
            ipv4: parse_ipv4(needed(1, "ipv4")?)?,
            ports: needed(2, "ports")?.parse::<Ports>()?.0,
            aftr: value(4).map(|text| parse_ipv6("aftr", text)).transpose()?,
        };
        if let Some(mode) = value(3).filter(|mode| !mode.eq_ignore_ascii_case("strict")) {
            let mode = quoted(mode);
            return Err(Error::Invalid(format!(
                "mode {mode}: the only mode is strict"
            )));
        }
        let label = value(5).unwrap_or_default();
        row.check(label)
            .map_err(|error| Error::Invalid(error.to_string()))?;
        let label = label.into();
        Ok(Self { row, label })
    }

    /// The B4's address.
    pub fn ipv6(&self) -> Ipv6Addr {
        self.row.b4
    }

    /// The public address.
    pub fn ipv4(&self) -> Ipv4Addr {
        self.row.ipv4
    }

    /// The subscriber's ports of that address.
    pub fn ports(&self) -> Ports {
        Ports(self.row.ports)
    }

    /// The AFTR's end of the tunnel, if it is not the device's `local`.
    pub fn aftr(&self) -> Option<Ipv6Addr> {
        self.row.aftr
    }

    /// The operator's label.
    pub fn id(&self) -> Option<&str> {
        Some(&*self.label).filter(|label| !label.is_empty())
    }
}

impl serde::Serialize for Binding {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Binding", 5)?;
        fields.serialize_field("ipv6", &self.ipv6())?;
        fields.serialize_field("ipv4", &self.ipv4())?;
        fields.serialize_field("ports", &self.ports())?;
        fields.serialize_field("aftr", &self.aftr())?;
        fields.serialize_field("id", &self.id())?;
        fields.end()
    }
}

/// Picks rows of one subscriber.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selector(pub(crate) row::Selector);

impl Selector {
    /// The rows of a B4, or only those on an address, or only those with certain ports.
    pub fn parse(ipv6: &str, ipv4: Option<&str>, ports: Option<&str>) -> Result<Self> {
        Ok(Self(row::Selector {
            b4: parse_b4(ipv6)?,
            ipv4: ipv4.map(parse_ipv4).transpose()?,
            ports: ports.map(str::parse).transpose()?.map(|Ports(ports)| ports),
        }))
    }
}

fn parse_b4(text: &str) -> Result<Ipv6Addr> {
    parse_ipv6("ipv6", text).or_else(|error| match text.parse::<Ipv6Net>() {
        Ok(prefix) if prefix.prefix_len() == 128 => Ok(prefix.addr()),
        Ok(prefix) => Err(Error::Invalid(format!(
            "ipv6 {prefix}: give the B4's address, not a prefix"
        ))),
        Err(_) => Err(error),
    })
}

pub(crate) fn parse_ipv6(what: &str, text: &str) -> Result<Ipv6Addr> {
    let invalid = |_| Error::Invalid(format!("{what} {} is not an IPv6 address", quoted(text)));
    text.parse().map_err(invalid)
}

fn parse_ipv4(text: &str) -> Result<Ipv4Addr> {
    let invalid = |_| Error::Invalid(format!("ipv4 {} is not an IPv4 address", quoted(text)));
    text.parse().map_err(invalid)
}
