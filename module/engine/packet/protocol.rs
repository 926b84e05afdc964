// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The protocols that the NAT can map.

use super::ipv4;

/// A protocol that the NAT can map. Each has a space of ports of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    /// TCP.
    #[default]
    Tcp,
    /// UDP.
    Udp,
    /// ICMP echo, whose identifier serves as its port.
    Icmp,
    /// The GRE of PPTP, whose call identifier serves as its port.
    Gre,
    /// ESP. Its "port" is in no packet, and only names the mapping.
    Esp,
    /// Any other IP protocol, on a whole address. Its number serves as its port.
    Other,
}

impl Protocol {
    /// The protocols whose packets show their ports, in order.
    pub const ALL: [Self; 3] = [Self::Tcp, Self::Udp, Self::Icmp];

    /// Every protocol that a mapping can have, in order.
    pub const MAPPED: [Self; 6] = [
        Self::Tcp,
        Self::Udp,
        Self::Icmp,
        Self::Gre,
        Self::Esp,
        Self::Other,
    ];

    /// The protocol of [`Self::ALL`] that has this number in an IPv4 header.
    pub fn from_number(number: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|known| known.number() == number)
    }

    /// The protocol of [`Self::MAPPED`] that has this [`Self::number`].
    pub fn of_mapping(number: u8) -> Option<Self> {
        Self::MAPPED
            .into_iter()
            .find(|known| known.number() == number)
    }

    /// The protocol's number in an IPv4 header. `Other` has the reserved 255.
    pub fn number(self) -> u8 {
        match self {
            Self::Tcp => ipv4::TCP,
            Self::Udp => ipv4::UDP,
            Self::Icmp => ipv4::ICMP,
            Self::Gre => ipv4::GRE,
            Self::Esp => ipv4::ESP,
            Self::Other => u8::MAX,
        }
    }
}
