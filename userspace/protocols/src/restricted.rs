// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The probe, and the messages with which the AFTR refuses a B4's packet
//! (draft-penno-softwire-sdnat, sections 2.2 and 5).

use std::net::{Ipv4Addr, SocketAddrV4};

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv4HeaderSlice, PacketBuilder};
use sdaftr_engine::address::AFTR_IPV4;
use sdaftr_engine::packet::Protocol;
use sdaftr_engine::ports::Run;

use crate::fields::take;

/// A host must not take on a range whose ends are closer than this.
pub const MIN_WIDTH: u16 = 64;

const PROHIBITED: [u8; 2] = [3, 13];

/// The IPv4 packet that asks for the ports of TCP, or else of UDP.
pub fn probe(source: Ipv4Addr, protocol: Protocol, identifier: u16) -> Option<Vec<u8>> {
    let mut header = Ipv4Header::new(
        0,
        64,
        IpNumber(protocol.number()),
        source.octets(),
        AFTR_IPV4.octets(),
    )
    .ok()?;
    header.identification = identifier;
    let (builder, mut packet) = (
        PacketBuilder::ip(IpHeaders::Ipv4(header, Default::default())),
        Vec::new(),
    );
    match protocol {
        Protocol::Tcp => builder.tcp(0, 0, 0, 0).syn().write(&mut packet, &[]).ok()?,
        _ => builder.udp(0, 0).write(&mut packet, &[]).ok()?,
    }
    Some(packet)
}

/// A message about a TCP or UDP packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    /// The subscriber's ports, if the message is "port restricted". `None` for "administratively
    /// prohibited".
    pub ports: Option<Run>,
    /// The refused packet's protocol.
    pub protocol: Protocol,
    /// The refused packet's source.
    pub source: SocketAddrV4,
    /// The refused packet's destination.
    pub destination: SocketAddrV4,
    /// The refused packet's IPv4 identifier.
    pub identifier: u16,
}

impl Refusal {
    /// Reads an IPv4 packet, if it is a whole refusal from the AFTR.
    pub fn read(packet: &[u8], icmp_type: u8) -> Option<Self> {
        let outer = Ipv4HeaderSlice::from_slice(packet).ok()?;
        let mut message = packet.get(outer.slice().len()..)?;
        let is_intact = Sum16BitWords::new().add_slice(message).ones_complement() == 0;
        (is_intact && outer.source_addr() == AFTR_IPV4).then_some(())?;
        let [kind, code, _, _] = take(&mut message)?;
        let [first, last] = take_ports(&mut message)?;

        let quoted = Ipv4HeaderSlice::from_slice(message).ok()?;
        let protocol = Protocol::from_number(quoted.protocol().0)
            .filter(|&protocol| protocol != Protocol::Icmp)?;
        let mut transport = message
            .get(quoted.slice().len()..)
            .filter(|rest| rest.len() >= 8)?;
        let [source, destination] = take_ports(&mut transport)?;
        let ports = match [kind, code] {
            PROHIBITED => None,
            _ if [kind, code] != [icmp_type, protocol.number()] || last < first => return None,
            _ => Some(Run { first, last }),
        };
        let is_for_sender =
            quoted.source() == outer.destination() && quoted.fragments_offset().value() == 0;
        is_for_sender.then_some(Self {
            ports,
            protocol,
            source: SocketAddrV4::new(quoted.source_addr(), source),
            destination: SocketAddrV4::new(quoted.destination_addr(), destination),
            identifier: quoted.identification(),
        })
    }

    /// Whether the packet was a probe.
    pub fn is_about_a_probe(&self) -> bool {
        self.source.port() == 0 && self.destination == SocketAddrV4::new(AFTR_IPV4, 0)
    }
}

fn take_ports(bytes: &mut &[u8]) -> Option<[u16; 2]> {
    Some([take(bytes)?, take(bytes)?].map(u16::from_be_bytes))
}
