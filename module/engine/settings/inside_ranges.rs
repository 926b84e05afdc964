// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The addresses that a subscriber's own hosts may have.

use core::net::Ipv4Addr;

/// The most prefixes in `inside-ranges`.
pub const MAX_INSIDE_RANGES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Range {
    first: u32,
    mask: u32,
}

impl Range {
    const fn new(address: [u8; 4], len: u8) -> Self {
        let mask = match u32::MAX.checked_shr(len as u32) {
            Some(host_bits) => !host_bits,
            None => u32::MAX,
        };
        let first = u32::from_be_bytes(address) & mask;
        Self { first, mask }
    }
}

/// The option `inside-ranges`: the IPv4 prefixes from which the NAT translates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InsideRanges {
    ranges: [Range; MAX_INSIDE_RANGES],
    count: u8,
}

impl InsideRanges {
    /// No prefix.
    pub const NONE: Self = Self {
        ranges: [Range::new([0; 4], 0); MAX_INSIDE_RANGES],
        count: 0,
    };

    /// The private addresses of RFC 1918, and the shared ones of RFC 6598.
    pub const DEFAULT: Self = {
        let mut ranges = Self::NONE.ranges;
        ranges[0] = Range::new([10, 0, 0, 0], 8);
        ranges[1] = Range::new([100, 64, 0, 0], 10);
        ranges[2] = Range::new([172, 16, 0, 0], 12);
        ranges[3] = Range::new([192, 168, 0, 0], 16);
        Self { ranges, count: 4 }
    };

    /// Adds a prefix, unless it is there already. `None` says that there is no room.
    pub fn add(&mut self, address: Ipv4Addr, len: u8) -> Option<()> {
        let range = Range::new(address.octets(), len);
        if !self.members().contains(&range) {
            *self.ranges.get_mut(usize::from(self.count))? = range;
            self.count = self.count.wrapping_add(1);
        }
        Some(())
    }

    /// Each prefix's address and length, in the order in which they were added.
    pub fn iter(&self) -> impl Iterator<Item = (Ipv4Addr, u8)> + '_ {
        let prefix = |range: &Range| (range.first.into(), range.mask.count_ones() as u8);
        self.members().iter().map(prefix)
    }

    /// Whether any prefix holds the address.
    pub fn contains(&self, address: Ipv4Addr) -> bool {
        let holds = |range: &Range| u32::from(address) & range.mask == range.first;
        self.members().iter().any(holds)
    }

    fn members(&self) -> &[Range] {
        self.ranges.get(..self.count.into()).unwrap_or_default()
    }
}
