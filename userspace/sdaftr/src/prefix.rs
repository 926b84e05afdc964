// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Prefixes as text, and the device's lists of them.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use ipnet::{IpNet, Ipv6Net};
use sdaftr_engine::nat::List;
use sdaftr_engine::netlink::attr::{Attrs, Decode, ReadError};
use sdaftr_engine::netlink::PrefixAttr;
use sdaftr_engine::ports::USER_PORTS;
use sdaftr_engine::prefix::{self, HOST_LEN};
use serde::Serialize;

use crate::error::{quoted, Error, Result};

/// A prefix of either family, without host bits. A lone address is a prefix too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    pub(crate) bits: prefix::Prefix,
    pub(crate) is_ipv4: bool,
}

impl Prefix {
    pub(crate) fn of_ipv6(bits: prefix::Prefix) -> Self {
        let is_ipv4 = false;
        Self { bits, is_ipv4 }
    }

    pub(crate) fn new(address: IpAddr, len: u8) -> Self {
        let bits = match address {
            IpAddr::V4(address) => prefix::Prefix::of_ipv4(address, len),
            IpAddr::V6(address) => prefix::Prefix::new(address, len),
        };
        Self {
            bits,
            is_ipv4: address.is_ipv4(),
        }
    }

    /// The lowest address.
    pub fn address(self) -> IpAddr {
        self.ipv4()
            .map_or(self.bits.address().into(), |(address, _)| address.into())
    }

    /// The number of fixed bits.
    pub fn length(self) -> u8 {
        self.ipv4().map_or(self.bits.length(), |(_, len)| len)
    }

    /// The prefix, if it is of the family that `what` needs.
    pub(crate) fn of_family(self, is_ipv4: bool, what: &str) -> Result<prefix::Prefix> {
        let family = if is_ipv4 { "IPv4" } else { "IPv6" };
        match self.is_ipv4 == is_ipv4 {
            true => Ok(self.bits),
            false => Err(Error::Invalid(format!(
                "{what} needs an {family} prefix, not {self}"
            ))),
        }
    }

    fn ipv4(self) -> Option<(std::net::Ipv4Addr, u8)> {
        self.bits.to_ipv4().filter(|_| self.is_ipv4)
    }
}

/// Host bits are dropped from an IPv6 prefix, which is often written as in its row.
/// In an IPv4 prefix they are an error, since they hint at a wrong length.
impl FromStr for Prefix {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text
            .parse()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        {
            Ok(net) if net.addr().is_ipv6() || net == net.trunc() => {
                Ok(Self::new(net.addr(), net.prefix_len()))
            }
            Ok(net) => Err(Error::Invalid(format!(
                "{net} has host bits; write {} or {}/32",
                net.trunc(),
                net.addr()
            ))),
            Err(_) => Err(Error::Invalid(format!(
                "{} is not an address or a prefix",
                quoted(text)
            ))),
        }
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.ipv4() {
            Some((address, len)) => write!(f, "{address}/{len}"),
            None => Written(self.bits.address(), self.bits.length()).fmt(f),
        }
    }
}

impl Serialize for Prefix {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A B4's address, with the length of its prefix unless that is the whole address.
pub(crate) struct Written(pub(crate) Ipv6Addr, pub(crate) u8);

impl fmt::Display for Written {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self(address, HOST_LEN) => address.fmt(f),
            Self(address, len) => write!(f, "{address}/{len}"),
        }
    }
}

/// A B4's address, and the length of its prefix if one is written.
pub(crate) fn parse_b4(text: &str) -> Result<(Ipv6Addr, Option<u8>)> {
    let with_length = |net: Ipv6Net| (net.addr(), Some(net.prefix_len()));
    let parsed = text.parse().map(|address| (address, None)).ok();
    parsed
        .or_else(|| text.parse().ok().map(with_length))
        .ok_or_else(|| {
            let text = quoted(text);
            Error::Invalid(format!("ipv6 {text} is not an IPv6 address or prefix"))
        })
}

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
    /// Checks what can be checked of a member without a device.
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
    /// Its use, if the list is the pool.
    #[serde(flatten)]
    pub usage: Option<PoolUsage>,
}

/// The use of a prefix of the pool.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PoolUsage {
    /// Whether it stays only until its blocks are back.
    pub draining: bool,
    /// The blocks that are lent.
    pub blocks: u64,
    /// Their ports.
    pub ports_lent: u64,
    /// The ports that could be lent.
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
        Ok(Self { prefix, usage })
    }
}
