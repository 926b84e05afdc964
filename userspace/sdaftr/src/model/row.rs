// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One row of a table.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

use sdaftr_engine::netlink::{self, attr::Attrs};
use sdaftr_engine::prefix::HOST_LEN;
use sdaftr_engine::profiles::ProfileName;
use sdaftr_engine::settings;
use sdaftr_engine::table::row::{self, Row as RowFields};
use sdaftr_protocols::map::Version;
use sdaftr_protocols::Softwire;
use serde::ser::SerializeStruct;

use super::profile::{is_none, parse_choice};
use super::{Ports, Prefix};
use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::prefix::{parse_b4, Written};
use sdaftr_common::values::{parse_ipv4, parse_ipv6};
use sdaftr_common::words::named_values;

/// What a row does with a packet whose source is not among the row's ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Mode {
    /// The packet is refused.
    Strict,
    /// The packet is translated to one of the row's ports.
    Compat,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Strict => "strict",
            Self::Compat => "compat",
        })
    }
}

/// A valid row: ports of an IPv4 address, given to a B4.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    pub(crate) fields: RowFields,
    pub(crate) label: Box<str>,
    /// In a table file, this can be any text: see `Client::as_loaded`.
    pub(crate) profile: Option<Box<str>>,
}

impl Row {
    /// Parses the values of the table's columns, in their usual order.
    ///
    /// `ipv6`, `ipv4` and `ports` are needed. `mode`, `aftr`, `id` and `profile` may be empty or left out.
    pub fn parse(values: &[&str]) -> Result<Self> {
        let value = |column: usize| values.get(column).copied().filter(|text| !text.is_empty());
        let needed = |column, name| {
            value(column).ok_or_else(|| Error::Invalid(format!("the row has no {name}")))
        };
        let (b4, prefix_len) = parse_b4(needed(0, "ipv6")?)?;
        let row = RowFields {
            b4,
            prefix_len: prefix_len.unwrap_or(HOST_LEN),
            ipv4: parse_ipv4(needed(1, "ipv4")?)?,
            ports: needed(2, "ports")?.parse::<Ports>()?.0,
            mode: value(3).map(parse_mode).transpose()?,
            aftr: value(4).map(|text| parse_ipv6("aftr", text)).transpose()?,
            is_dynamic: false,
        };
        let label = value(5).unwrap_or_default();
        row.check(label)
            .map_err(|error| Error::Invalid(error.to_string()))?;
        Ok(Self::of(row, label).with_profile(parse_choice(value(6))?))
    }

    /// A row without a profile, whose fields and label have been checked.
    pub(crate) fn of(fields: RowFields, label: &str) -> Self {
        Self {
            fields,
            label: label.into(),
            profile: None,
        }
    }

    pub(crate) fn with_profile(self, name: Option<ProfileName>) -> Self {
        Self {
            profile: name.map(|name| name.to_string().into()),
            ..self
        }
    }

    /// The row as a device without profiles loads it.
    pub fn without_profile(self) -> Self {
        self.with_profile(None)
    }

    /// The row with the unchecked text of a table file's column `profile`.
    pub(crate) fn with_profile_cell(self, text: &str) -> Self {
        Self {
            profile: (!text.is_empty() && !is_none(text)).then(|| text.into()),
            ..self
        }
    }

    /// Whether the rows differ in nothing but their profile, so that one keeps the other's flows.
    pub(crate) fn binds_as(&self, other: &Self) -> bool {
        (self.fields, &self.label) == (other.fields, &other.label)
    }

    /// Parses the three needed values, and pairs of `mode NAME`, `aftr ADDR`, `id LABEL` and `profile NAME`.
    pub fn parse_words(needed: [&str; 3], options: &[impl AsRef<str>]) -> Result<Self> {
        let optional = named_values(options, ["mode", "aftr", "id", "profile"])?;
        Self::parse(&[&needed[..], &optional.map(Option::unwrap_or_default)].concat())
    }

    pub(crate) fn read(attrs: Attrs<'_>) -> Result<Self, netlink::row::Error> {
        let (row, label, profile) = netlink::row::read(attrs)?;
        Ok(Self::of(row, label).with_profile(profile))
    }

    /// Gives a bare prefix without a PSID the B4 address of RFC 7596, section 5.1, with PSID 0. A row
    /// that has a PSID starts at that address anyway.
    pub(crate) fn with_derived_b4(mut self) -> Self {
        if self.fields.configured_b4().is_none() {
            let softwire = Softwire {
                prefix: self.fields.subscriber(),
                ipv4: self.ipv4(),
                ports: None,
            };
            self.fields.b4 = softwire.b4(Version::Rfc7597);
        }
        self
    }

    /// A key that orders rows by address and port. No two rows of a table have the same key.
    pub(crate) fn place(&self) -> (u32, u16) {
        (
            self.fields.ipv4.to_bits(),
            self.fields.ports.shape().first(),
        )
    }

    /// Whether no table can have both rows.
    pub(crate) fn conflicts_with(&self, other: &Self) -> bool {
        let is_shared = |port| self.fields.holds(other.fields.ipv4, port);
        let mut ports = other
            .fields
            .ports
            .shape()
            .runs()
            .flat_map(|run| run.first..=run.last);
        self.fields.clashes_with(&other.fields)
            || (self.fields.ipv4 == other.fields.ipv4 && ports.any(is_shared))
    }

    /// The B4's address, as it was written.
    pub fn ipv6(&self) -> Ipv6Addr {
        self.fields.b4
    }

    /// The `ipv6` column: the B4's address, and the prefix length if the row has one.
    pub fn written_ipv6(&self) -> impl fmt::Display {
        Written(self.fields.b4, self.fields.prefix_len)
    }

    /// The prefix that identifies the subscriber.
    pub fn subscriber(&self) -> Prefix {
        Prefix::of_ipv6(self.fields.subscriber())
    }

    /// The row's mode. `None` stands for the device's mode.
    pub fn mode(&self) -> Option<Mode> {
        self.fields.mode.map(|mode| match mode {
            settings::Mode::Strict => Mode::Strict,
            settings::Mode::Compat => Mode::Compat,
        })
    }

    /// The public address.
    pub fn ipv4(&self) -> Ipv4Addr {
        self.fields.ipv4
    }

    /// The subscriber's ports of the public address.
    pub fn ports(&self) -> Ports {
        Ports(self.fields.ports)
    }

    /// The AFTR's end of the tunnel. `None` stands for the device's `local`.
    pub fn aftr(&self) -> Option<Ipv6Addr> {
        self.fields.aftr
    }

    /// Whether the row came from RADIUS, so that a load keeps it.
    pub fn is_dynamic(&self) -> bool {
        self.fields.is_dynamic
    }

    /// The operator's label.
    pub fn id(&self) -> Option<&str> {
        Some(&*self.label).filter(|label| !label.is_empty())
    }

    /// The name of the subscriber's profile.
    pub fn profile(&self) -> Option<&str> {
        self.profile.as_deref()
    }
}

impl serde::Serialize for Row {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Row", 6)?;
        fields.serialize_field("ipv6", &format_args!("{}", self.written_ipv6()))?;
        fields.serialize_field("ipv4", &self.ipv4())?;
        fields.serialize_field("ports", &self.ports())?;
        fields.serialize_field("mode", &self.mode())?;
        fields.serialize_field("aftr", &self.aftr())?;
        fields.serialize_field("id", &self.id())?;
        if let Some(profile) = self.profile() {
            fields.serialize_field("profile", profile)?;
        }
        if self.is_dynamic() {
            fields.serialize_field("dynamic", &true)?;
        }
        fields.end()
    }
}

/// Picks rows of one subscriber.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selector(pub(crate) row::Selector);

impl From<&Row> for Selector {
    fn from(row: &Row) -> Self {
        Self((&row.fields).into())
    }
}

impl Selector {
    /// The rows of the subscriber who has this address.
    pub(crate) fn of(b4: Ipv6Addr) -> Self {
        Self(row::Selector {
            b4,
            prefix_len: None,
            ipv4: None,
            ports: None,
        })
    }

    /// The rows of a subscriber, or only those on an address, or only those with certain ports.
    ///
    /// `ipv6` is the subscriber's prefix, or any of the subscriber's addresses.
    pub fn parse(ipv6: &str, ipv4: Option<&str>, ports: Option<&str>) -> Result<Self> {
        let (b4, prefix_len) = parse_b4(ipv6)?;
        Ok(Self(row::Selector {
            b4,
            prefix_len,
            ipv4: ipv4.map(parse_ipv4).transpose()?,
            ports: ports.map(str::parse).transpose()?.map(|Ports(ports)| ports),
        }))
    }
}

fn parse_mode(text: &str) -> Result<settings::Mode> {
    let mut modes = settings::Mode::ALL.iter().copied();
    let found = modes.find(|mode| mode.name().eq_ignore_ascii_case(text));
    found.ok_or_else(|| Error::Invalid(format!("mode {} is not strict or compat", quoted(text))))
}
