// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the datapath tells about a fragment.

use core::net::Ipv6Addr;

use crate::engine::packet::ipv4;
use crate::engine::prefix::{bits_of, Prefix};

/// Whose share of memory a datagram takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sender {
    /// A subscriber.
    Subscriber(Prefix),
    /// A host of the Internet, by its address and the public address that it sends to.
    Remote([u8; 8]),
}

/// A hash of a B4's address, which tells the B4s of one subscriber apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Softwire(pub(super) u64);

impl From<Ipv6Addr> for Softwire {
    fn from(b4: Ipv6Addr) -> Self {
        let [high, low] = bits_of(b4);
        Self(high.rotate_left(32) ^ low)
    }
}

/// Tells a sender's datagrams apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Identity {
    /// A tunnel packet to this AFTR address, with this identifier.
    Ipv6(Softwire, Ipv6Addr, u32),
    /// An IPv4 packet with these addresses, this protocol and this identifier.
    Ipv4(Softwire, [u8; 8], u8, u16),
}

/// Describes a fragment.
#[derive(Clone, Copy, Debug)]
pub struct Fragment {
    /// Whose share of memory the fragment takes.
    pub sender: Sender,
    /// The datagram that the fragment belongs to.
    pub identity: Identity,
    /// Where the fragment's payload belongs in the datagram.
    pub offset: usize,
    /// The length of the fragment's payload.
    pub len: usize,
    /// Whether more payload follows.
    pub more: bool,
    /// DSCP and ECN.
    pub tos: u8,
}

impl Fragment {
    /// An IPv4 fragment, from this subscriber and B4 or from the Internet.
    pub fn of_ipv4(ip: &ipv4::Header, from: Option<(Prefix, Ipv6Addr)>) -> Self {
        let ends = (u64::from(u32::from(ip.source)) << 32) | u64::from(u32::from(ip.destination));
        Self {
            sender: from.map_or(Sender::Remote(ends.to_be_bytes()), |(subscriber, _)| {
                Sender::Subscriber(subscriber)
            }),
            identity: Identity::Ipv4(
                from.map(|(_, b4)| b4.into()).unwrap_or_default(),
                ends.to_be_bytes(),
                ip.protocol,
                ip.id,
            ),
            offset: ip.fragment_offset.into(),
            len: ip.total_len.saturating_sub(ip.header_len),
            more: ip.more_fragments,
            tos: ip.tos,
        }
    }

    pub(super) fn end(&self) -> usize {
        self.offset.saturating_add(self.len)
    }

    pub(super) fn is_sound(&self) -> bool {
        self.len != 0 && self.end() <= u16::MAX.into() && !(self.more && self.len % 8 != 0)
    }
}
