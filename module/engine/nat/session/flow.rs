// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A packet, as the NAT sees it.

use core::net::SocketAddrV4;

use crate::engine::counters::Direction;
use crate::engine::packet::tcp::{self, Segment};
use crate::engine::packet::transport::{Payload, Quote};
use crate::engine::packet::{ipv4, Packet, Protocol};

/// The kinds of packet that the NAT tells apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PacketKind {
    /// UDP, or an ICMP echo.
    Datagram,
    /// TCP.
    Segment(Segment),
    /// An ICMP error about the flow, which changes no state (RFC 5508, REQ-6).
    Error,
}

/// The flow that a packet belongs to, and the packet's part in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    /// The protocol.
    pub protocol: Protocol,
    /// The inside end in an outbound packet, and the outside end in an inbound one.
    pub subscriber_end: SocketAddrV4,
    /// The end on the Internet.
    pub remote: SocketAddrV4,
    /// The kind of the packet.
    pub kind: PacketKind,
}

impl Flow {
    /// The flow of a packet, if the packet can be translated.
    pub fn of(Packet { ip, payload }: &Packet, direction: Direction) -> Option<Self> {
        let is_upstream = direction == Direction::Upstream;
        let kind = match *payload {
            Payload::Transport { tcp, .. } if ip.protocol == ipv4::TCP => PacketKind::Segment(tcp),
            Payload::Transport { .. } => PacketKind::Datagram,
            // Echo requests are translated only upstream, and replies only downstream.
            Payload::Echo { is_request, .. } if is_request == is_upstream => PacketKind::Datagram,
            Payload::Error(quote) => return Self::quoted(&quote, direction),
            _ => return None,
        };
        let ports = payload.ports()?;
        let source = SocketAddrV4::new(ip.source, ports.source);
        let destination = SocketAddrV4::new(ip.destination, ports.destination);
        Self::between(ip.protocol, [source, destination], direction, kind)
    }

    /// The flow of an ICMP error that travels in `direction`, against the packet that it quotes.
    pub fn quoted(quote: &Quote, direction: Direction) -> Option<Self> {
        let ports = quote.ports?;
        let source = SocketAddrV4::new(quote.destination, ports.destination);
        let destination = SocketAddrV4::new(quote.source, ports.source);
        Self::between(
            quote.protocol,
            [source, destination],
            direction,
            PacketKind::Error,
        )
    }

    fn between(
        protocol: u8,
        [source, destination]: [SocketAddrV4; 2],
        direction: Direction,
        kind: PacketKind,
    ) -> Option<Self> {
        let (subscriber_end, remote) = match direction {
            Direction::Upstream => (source, destination),
            Direction::Downstream => (destination, source),
        };
        Some(Self {
            protocol: Protocol::from_number(protocol)?,
            subscriber_end,
            remote,
            kind,
        })
    }

    /// Whether the packet may create a mapping. Of TCP, only a SYN may: even CPEs that keep to their
    /// port set leak FINs and RSTs from private addresses.
    pub fn opens(&self) -> bool {
        match self.kind {
            PacketKind::Datagram => true,
            PacketKind::Segment(segment) => {
                segment.has(tcp::SYN) && !segment.has(tcp::ACK | tcp::RST | tcp::FIN)
            }
            PacketKind::Error => false,
        }
    }

    /// Whether the packet shows that its sender wants the flow to go on (RFC 7857, section 7.1).
    pub fn refreshes(&self) -> bool {
        match self.kind {
            PacketKind::Datagram => true,
            PacketKind::Segment(segment) => !segment.has(tcp::RST),
            PacketKind::Error => false,
        }
    }
}
