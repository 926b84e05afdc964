// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Prefixes as text.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use ipnet::{IpNet, Ipv6Net};
use sdaftr_engine::prefix::{self, HOST_LEN};
use serde::Serialize;

use crate::error::{quoted, Error, Result};
use crate::plain::Plain;

/// A prefix of either family, without host bits. A lone address is a prefix too.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    #[doc(hidden)]
    pub bits: prefix::Prefix,
    #[doc(hidden)]
    pub is_ipv4: bool,
}

impl Prefix {
    #[doc(hidden)]
    pub fn of_ipv6(bits: prefix::Prefix) -> Self {
        let is_ipv4 = false;
        Self { bits, is_ipv4 }
    }

    #[doc(hidden)]
    pub fn new(address: IpAddr, len: u8) -> Self {
        let bits = match address {
            IpAddr::V4(address) => prefix::Prefix::of_ipv4(address, len),
            IpAddr::V6(address) => prefix::Prefix::new(address, len),
        };
        Self {
            bits,
            is_ipv4: address.is_ipv4(),
        }
    }

    /// The prefix that holds one address alone.
    #[doc(hidden)]
    pub fn host(address: impl Into<IpAddr>) -> Self {
        let address = address.into();
        Self::new(address, if address.is_ipv4() { 32 } else { 128 })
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

    /// Whether all of `inner` lies in this prefix.
    #[doc(hidden)]
    pub fn holds(self, inner: Self) -> bool {
        self.length() <= inner.length() && self.bits.overlaps(inner.bits)
    }

    /// The prefix, if it is of the family that `what` needs.
    #[doc(hidden)]
    pub fn of_family(self, is_ipv4: bool, what: &str) -> Result<prefix::Prefix> {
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
pub struct Written(pub Ipv6Addr, pub u8);

impl fmt::Display for Written {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self(address, HOST_LEN) => address.fmt(f),
            Self(address, len) => write!(f, "{address}/{len}"),
        }
    }
}

/// A B4's address, and the length of its prefix if one is written.
pub fn parse_b4(text: &str) -> Result<(Ipv6Addr, Option<u8>)> {
    let with_length = |net: Ipv6Net| (net.addr(), Some(net.prefix_len()));
    Plain::whole(text, Plain::b4)
        .or_else(|| text.parse().map(|address| (address, None)).ok())
        .or_else(|| text.parse().ok().map(with_length))
        .ok_or_else(|| {
            let text = quoted(text);
            Error::Invalid(format!("ipv6 {text} is not an IPv6 address or prefix"))
        })
}
