// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A packet, as the NAT sees it.

use core::net::{Ipv4Addr, SocketAddrV4};

use crate::engine::counters::Direction;
use crate::engine::packet::tcp::{self, Segment};
use crate::engine::packet::transport::{Payload, Ports, Quote};
use crate::engine::packet::{ipv4, Packet, Protocol};

const DNS_PORT: u16 = 53;

/// The kinds of packet that the NAT tells apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PacketKind {
    /// UDP, an ICMP echo, or a packet of [`Protocol::Other`].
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
    /// The flow of a packet, if the packet can be translated. One of [`Protocol::Other`] can be only on a
    /// whole address.
    #[inline(always)]
    pub fn of(Packet { ip, payload }: &Packet, direction: Direction) -> Option<Self> {
        let is_upstream = direction == Direction::Upstream;
        let kind = match *payload {
            Payload::Transport { tcp, .. } if ip.protocol == ipv4::TCP => PacketKind::Segment(tcp),
            Payload::Transport { .. } | Payload::Session { .. } | Payload::Other => {
                PacketKind::Datagram
            }
            // Echo requests are translated only upstream, and replies only downstream.
            Payload::Echo { is_request, .. } if is_request == is_upstream => PacketKind::Datagram,
            Payload::Error(quote) => return Self::quoted(&quote, direction),
            _ => return None,
        };
        let addresses = [ip.source, ip.destination];
        Self::between(ip.protocol, addresses, payload.ports(), direction, kind)
    }

    /// The flow of an ICMP error that travels in `direction`, against the packet that it quotes.
    pub fn quoted(quote: &Quote, direction: Direction) -> Option<Self> {
        let addresses = [quote.destination, quote.source];
        let ports = Payload::Error(*quote).ports();
        Self::between(
            quote.protocol,
            addresses,
            ports,
            direction,
            PacketKind::Error,
        )
    }

    #[inline(always)]
    fn between(
        number: u8,
        [source, destination]: [Ipv4Addr; 2],
        ports: Option<Ports>,
        direction: Direction,
        kind: PacketKind,
    ) -> Option<Self> {
        let (protocol, ports) = match Protocol::from_number(number) {
            Some(protocol) => (protocol, ports?),
            None => (Protocol::Other, Ports::both(number.into())),
        };
        let source = SocketAddrV4::new(source, ports.source);
        let destination = SocketAddrV4::new(destination, ports.destination);
        let (subscriber_end, remote) = match direction {
            Direction::Upstream => (source, destination),
            Direction::Downstream => (destination, source),
        };
        Some(Self {
            protocol,
            subscriber_end,
            remote,
            kind,
        })
    }

    /// Whether the flow is one of UDP with a name server.
    pub fn is_dns(&self) -> bool {
        self.protocol == Protocol::Udp && self.remote.port() == DNS_PORT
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
