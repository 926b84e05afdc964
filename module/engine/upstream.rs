// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Judges packets from subscribers (draft-penno-softwire-sdnat, section 3.4).

use super::address::{self, AFTR_IPV4};
use super::counters::Reason;
use super::packet::ipv6::Tunnel;
use super::packet::transport::Payload;
use super::packet::{icmp, ipv4, Packet};
use super::settings::Settings;
use super::table::{Entry, Reader};

/// What to do with a packet from a B4.
#[derive(Clone, Copy)]
pub enum Verdict<'a> {
    /// Decapsulate it and route it.
    Forward(Entry<'a>),
    /// Tell the B4 its ports on this row's address.
    Probe(Entry<'a>),
    /// Drop it, and charge it to the row.
    Refuse(Reason, Entry<'a>),
    /// Drop it in silence.
    UnknownB4,
}

/// Judges a packet that came through `tunnel`.
pub fn judge<'a>(
    table: Reader<'a>,
    settings: &Settings,
    tunnel: Tunnel,
    packet: &Packet,
) -> Verdict<'a> {
    let ip = &packet.ip;
    let owner = table.owner_of(ip.source, packet.payload.source_port());
    match owner.filter(|row| row.b4() == tunnel.b4) {
        Some(row) if is_probe(packet) => Verdict::Probe(row),
        Some(row) => match objection(row, settings, tunnel, packet) {
            Some(reason) => Verdict::Refuse(reason, row),
            None => Verdict::Forward(row),
        },
        None => judge_unowned(table, tunnel, packet),
    }
}

/// What speaks against a packet whose source does belong to its sender.
fn objection(
    row: Entry<'_>,
    settings: &Settings,
    tunnel: Tunnel,
    packet: &Packet,
) -> Option<Reason> {
    if row.aftr().or(settings.local) != Some(tunnel.aftr) {
        Some(Reason::WrongAftr)
    } else if !address::is_routable(packet.ip.destination) {
        Some(Reason::ForbiddenAddress)
    } else if packet.ip.source_routed {
        Some(Reason::SourceRoute)
    } else {
        None
    }
}

#[cold]
fn judge_unowned<'a>(table: Reader<'a>, tunnel: Tunnel, packet: &Packet) -> Verdict<'a> {
    let source = packet.ip.source;
    if let Some(row) = table.rows_of(tunnel.b4, Some(source)).next() {
        return match packet.payload.source_port() {
            _ if is_probe(packet) => Verdict::Probe(row),
            Some(_) => Verdict::Refuse(Reason::PortRestricted, row),
            None => Verdict::Refuse(Reason::NoPort, row),
        };
    }
    match table.rows_of(tunnel.b4, None).next() {
        Some(row) if is_probe(packet) && address::is_tunnel_only(source) => Verdict::Probe(row),
        Some(row) => Verdict::Refuse(Reason::WrongSource, row),
        None => Verdict::UnknownB4,
    }
}

/// Whether a CPE is asking for its ports (section 2.2).
fn is_probe(packet: &Packet) -> bool {
    packet.ip.destination == AFTR_IPV4
        && has_port_restricted_code(packet)
        && matches!(
            packet.payload,
            Payload::Ports {
                source: 0,
                destination: 0,
                ..
            }
        )
}

/// The draft defines the message for TCP and UDP alone (section 5.1).
fn has_port_restricted_code(packet: &Packet) -> bool {
    matches!(packet.ip.protocol, ipv4::TCP | ipv4::UDP)
}

/// The kinds of error that a subscriber gets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// An error that is known in full.
    Icmp(icmp::Error),
    /// "Port restricted". Its ports are costly to find, so that waits for the rate limit.
    Ports,
}

impl Answer {
    /// The answer to a refused packet, if it gets one.
    pub fn to(packet: &Packet, reason: Reason) -> Option<Self> {
        let answer = match reason {
            Reason::PortRestricted if has_port_restricted_code(packet) => Self::Ports,
            Reason::PortRestricted | Reason::NoPort | Reason::WrongSource => {
                Self::Icmp(icmp::Error::Prohibited)
            }
            _ => return None,
        };
        packet.may_be_answered().then_some(answer)
    }

    /// The error for the subscriber of `row`.
    pub fn error(
        self,
        table: Reader<'_>,
        settings: &Settings,
        row: Entry<'_>,
    ) -> Option<icmp::Error> {
        match self {
            Self::Icmp(error) => Some(error),
            Self::Ports => Some(icmp::Error::PortRestricted {
                kind: settings.icmp_type,
                ports: table.widest_run(row.b4(), row.ipv4())?,
            }),
        }
    }
}
