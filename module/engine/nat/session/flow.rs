// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A packet, as the NAT sees it.

use core::net::SocketAddrV4;

use crate::engine::counters::Direction;
use crate::engine::packet::tcp::{self, Segment};
use crate::engine::packet::transport::{Payload, Quote};
use crate::engine::packet::{ipv4, Packet};

/// A protocol that can be translated. Each has ports of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    /// TCP.
    #[default]
    Tcp,
    /// UDP.
    Udp,
    /// ICMP echo, whose identifier is its port.
    Icmp,
    /// The GRE of PPTP, whose call identifier is its port.
    Gre,
    /// ESP, whose port only names the mapping.
    Esp,
}

impl Protocol {
    /// The protocols whose packets show their ports, in order.
    pub const ALL: [Self; 3] = [Self::Tcp, Self::Udp, Self::Icmp];

    /// Those, and the ones that only an ALG maps.
    pub const WITH_ALGS: [Self; 5] = [Self::Tcp, Self::Udp, Self::Icmp, Self::Gre, Self::Esp];

    /// The protocol of [`Self::ALL`] with this number in an IPv4 header.
    pub fn from_number(number: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|known| known.number() == number)
    }

    /// Its number in an IPv4 header.
    pub fn number(self) -> u8 {
        match self {
            Self::Tcp => ipv4::TCP,
            Self::Udp => ipv4::UDP,
            Self::Icmp => ipv4::ICMP,
            Self::Gre => ipv4::GRE,
            Self::Esp => ipv4::ESP,
        }
    }
}

/// What a packet says about its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// UDP, or an echo.
    Datagram,
    /// TCP.
    Segment(Segment),
    /// An ICMP error about the flow, which changes no state (RFC 5508, REQ-6).
    Error,
}

/// The flow of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    /// The protocol.
    pub protocol: Protocol,
    /// The subscriber's end, as the packet has it.
    pub near: SocketAddrV4,
    /// The other end.
    pub far: SocketAddrV4,
    /// What the packet says.
    pub signal: Signal,
}

impl Flow {
    /// The flow of a packet, if it is of a kind that can be translated.
    #[inline(always)]
    pub fn of(Packet { ip, payload }: &Packet, direction: Direction) -> Option<Self> {
        let is_upstream = direction == Direction::Upstream;
        let signal = match *payload {
            Payload::Transport { tcp, .. } if ip.protocol == ipv4::TCP => Signal::Segment(tcp),
            Payload::Transport { .. } => Signal::Datagram,
            // Only the subscriber's side asks.
            Payload::Echo { is_request, .. } if is_request == is_upstream => Signal::Datagram,
            Payload::Error(quote) => return Self::quoted(&quote, direction),
            _ => return None,
        };
        let ports = payload.ports()?;
        let source = SocketAddrV4::new(ip.source, ports.source);
        let destination = SocketAddrV4::new(ip.destination, ports.destination);
        Self::between(ip.protocol, [source, destination], direction, signal)
    }

    /// The flow of an error that travels in this direction.
    pub fn quoted(quote: &Quote, direction: Direction) -> Option<Self> {
        let ports = quote.ports?;
        let source = SocketAddrV4::new(quote.destination, ports.destination);
        let destination = SocketAddrV4::new(quote.source, ports.source);
        Self::between(
            quote.protocol,
            [source, destination],
            direction,
            Signal::Error,
        )
    }

    #[inline(always)]
    fn between(
        protocol: u8,
        [source, destination]: [SocketAddrV4; 2],
        direction: Direction,
        signal: Signal,
    ) -> Option<Self> {
        let (near, far) = match direction {
            Direction::Upstream => (source, destination),
            Direction::Downstream => (destination, source),
        };
        Some(Self {
            protocol: Protocol::from_number(protocol)?,
            near,
            far,
            signal,
        })
    }

    /// Whether the packet may start a translation. Even compliant CPEs leak stray FINs and RSTs.
    pub fn opens(&self) -> bool {
        match self.signal {
            Signal::Datagram => true,
            Signal::Segment(segment) => {
                segment.has(tcp::SYN) && !segment.has(tcp::ACK | tcp::RST | tcp::FIN)
            }
            Signal::Error => false,
        }
    }

    /// Whether the packet shows that its sender wants the flow to go on (RFC 7857, section 7.1).
    pub fn refreshes(&self) -> bool {
        match self.signal {
            Signal::Datagram => true,
            Signal::Segment(segment) => !segment.has(tcp::RST),
            Signal::Error => false,
        }
    }
}
