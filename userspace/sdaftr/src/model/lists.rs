// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device's lists of prefixes.

use sdaftr_engine::nat::List;
use sdaftr_engine::netlink::attr::{Attrs, Decode, ReadError};
use sdaftr_engine::netlink::PrefixAttr;
use sdaftr_engine::ports::USER_PORTS;
use serde::Serialize;

use super::Prefix;
use sdaftr_common::error::{Error, Result};

/// A device's lists of prefixes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PrefixList {
    /// The B4s without a row that may use the pool.
    Allowed,
    /// The B4s that are shut out.
    Blocked,
    /// The remote IPv4 hosts whose traffic is never translated.
    Exempt,
    /// The IPv4 addresses for subscribers without a row.
    Pool,
    /// The B4s whose missing rows are asked for.
    DynamicIpv6,
    /// The addresses whose missing rows are asked for.
    DynamicIpv4,
}

impl PrefixList {
    /// Checks a member as far as is possible without a device.
    pub fn check(self, prefix: Prefix) -> Result<()> {
        let list = self.on_the_wire();
        let checked = list.check(prefix.of_family(list.is_ipv4(), "this list")?);
        checked.map_err(|error| Error::Invalid(error.to_string()))
    }

    pub(crate) fn on_the_wire(self) -> List {
        match self {
            Self::Allowed => List::Allowed,
            Self::Blocked => List::Blocked,
            Self::Exempt => List::Exempt,
            Self::Pool => List::Pool,
            Self::DynamicIpv6 => List::DynamicIpv6,
            Self::DynamicIpv4 => List::DynamicIpv4,
        }
    }
}

/// A member of a list.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ListedPrefix {
    /// The prefix.
    pub prefix: Prefix,
    /// How much of the prefix is lent, if the list is the pool.
    #[serde(flatten)]
    pub usage: Option<PoolUsage>,
    /// The profile of the subscribers of an allowed prefix.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub profile: Option<String>,
}

/// The use of a prefix of the pool.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PoolUsage {
    /// Whether the prefix stays only until its blocks are back.
    pub draining: bool,
    /// The number of blocks that are lent.
    pub blocks: u64,
    /// The number of ports in the lent blocks.
    pub ports_lent: u64,
    /// The number of ports that could be lent.
    pub ports: u64,
}

impl ListedPrefix {
    pub(crate) fn read(attrs: Attrs<'_>) -> Result<Self, ReadError> {
        let prefix = Prefix {
            bits: Decode::decode(attrs.0).ok_or(ReadError::Invalid("prefix"))?,
            is_ipv4: attrs.has(PrefixAttr::Ipv4),
        };
        let usage = attrs.get(PrefixAttr::Blocks)?.map(|blocks| {
            Ok(PoolUsage {
                draining: attrs.has(PrefixAttr::Draining),
                blocks,
                ports_lent: attrs.require(PrefixAttr::Ports)?,
                ports: u64::from(USER_PORTS) << 32u8.saturating_sub(prefix.length()),
            })
        });
        let usage = usage.transpose()?;
        let profile = attrs.get::<&str>(PrefixAttr::Profile)?.map(String::from);
        Ok(Self {
            prefix,
            usage,
            profile,
        })
    }
}
