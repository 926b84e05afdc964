// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Prefixes of addresses.

use core::fmt;
use core::net::{Ipv4Addr, Ipv6Addr};

/// The length of a prefix that is one IPv6 address.
pub const HOST_LEN: u8 = 128;

/// The length of ::ffff:0:0/96, under which IPv4 prefixes are kept.
const MAPPED_LEN: u8 = 96;

/// An address in two words, because the kernel lacks some 128-bit operations.
pub type Bits = [u64; 2];

/// The words of an address, the higher first.
pub fn bits_of(address: Ipv6Addr) -> Bits {
    let bits = u128::from(address);
    [(bits >> 64) as u64, bits as u64]
}

/// The address with these words.
pub fn address_of([high, low]: Bits) -> Ipv6Addr {
    Ipv6Addr::from((u128::from(high) << 64) | u128::from(low))
}

#[inline(always)]
fn host_mask(len: u8) -> Bits {
    [len, len.saturating_sub(64)].map(|len| u64::MAX.checked_shr(len.into()).unwrap_or(0))
}

/// A prefix of either family, without host bits. A prefix sorts before the prefixes inside it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Prefix {
    first: Bits,
    len: u8,
}

impl Prefix {
    /// The first `len` bits of an address.
    #[inline(always)]
    pub fn new(address: Ipv6Addr, len: u8) -> Self {
        let ([high, low], host) = (bits_of(address), host_mask(len));
        Self {
            first: [high & !host[0], low & !host[1]],
            len: len.min(HOST_LEN),
        }
    }

    /// The first `len` bits of an IPv4 address.
    pub fn of_ipv4(address: Ipv4Addr, len: u8) -> Self {
        Self::new(address.to_ipv6_mapped(), len.saturating_add(MAPPED_LEN))
    }

    /// The lowest address.
    pub fn address(self) -> Ipv6Addr {
        address_of(self.first)
    }

    /// The number of fixed bits.
    pub fn length(self) -> u8 {
        self.len
    }

    /// The lowest address and the length, if this is an IPv4 prefix.
    pub fn to_ipv4(self) -> Option<(Ipv4Addr, u8)> {
        let address = self.address().to_ipv4_mapped()?;
        Some((address, self.len.checked_sub(MAPPED_LEN)?))
    }

    /// The addresses of an IPv4 prefix that is longer than /0, as numbers.
    pub fn ipv4_range(self) -> core::ops::RangeInclusive<u32> {
        self.first[1] as u32..=self.last()[1] as u32
    }

    /// The address inside the prefix that has the host bits of `host`.
    pub fn with_host(self, host: Bits) -> Bits {
        let mask = host_mask(self.len);
        [
            self.first[0] | (host[0] & mask[0]),
            self.first[1] | (host[1] & mask[1]),
        ]
    }

    /// The lowest address.
    pub fn first(self) -> Bits {
        self.first
    }

    /// The highest address.
    pub fn last(self) -> Bits {
        self.with_host([u64::MAX; 2])
    }

    /// Whether the address lies inside the prefix.
    #[inline(always)]
    pub fn contains(self, address: Ipv6Addr) -> bool {
        Self::new(address, self.len) == self
    }

    /// Whether one of the two prefixes lies inside the other.
    pub fn overlaps(self, other: Self) -> bool {
        self.contains(other.address()) || other.contains(self.address())
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.to_ipv4() {
            Some((address, len)) => write!(f, "{address}/{len}"),
            None if self.len == HOST_LEN => self.address().fmt(f),
            None => write!(f, "{}/{}", self.address(), self.len),
        }
    }
}
