// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Judges packets from subscribers (draft-penno-softwire-sdnat, section 3.4).

use super::address::{self, AFTR_IPV4};
use super::counters::Reason;
use super::packet::ipv6::Tunnel;
use super::packet::transport::{Payload, Ports};
use super::packet::Packet;
use super::settings::Settings;
use super::table::{Entry, Reader};

/// What to do with a packet from a B4.
#[derive(Clone, Copy)]
pub enum Verdict<'a> {
    /// Route it.
    Forward(Entry<'a>),
    /// Hold it until its datagram is complete, and judge that.
    Reassemble,
    /// Tell the B4 its ports on this row's address.
    Probe(Entry<'a>),
    /// Reply to this ping.
    Echo(Entry<'a>),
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
    let owner = table.owner_of(packet.ip.source, packet.payload.source_port());
    match owner.filter(|row| row.b4() == tunnel.b4) {
        Some(row) if packet.ip.destination != AFTR_IPV4 && !packet.ip.is_fragment() => {
            match objection(table, row, settings, tunnel, packet) {
                Some(reason) => Verdict::Refuse(reason, row),
                None => Verdict::Forward(row),
            }
        }
        owned => judge_exception(table, settings, tunnel, packet, owned),
    }
}

/// What speaks against a packet whose source does belong to its sender.
fn objection(
    table: Reader<'_>,
    row: Entry<'_>,
    settings: &Settings,
    tunnel: Tunnel,
    Packet { ip, payload }: &Packet,
) -> Option<Reason> {
    Some(if row.aftr().or(settings.local) != Some(tunnel.aftr) {
        Reason::WrongAftr
    } else if !address::is_routable(ip.destination) {
        Reason::ForbiddenAddress
    } else if ip.source_routed {
        Reason::SourceRoute
    } else if settings.forbids(payload) {
        Reason::ForbiddenIcmp
    } else if matches!(payload, Payload::Error(quote) if quote.destination != ip.source) {
        Reason::ForeignQuote
    } else if ip.ttl <= 1 {
        Reason::TtlExpired
    } else if !settings.hairpin && table.has_address(ip.destination) {
        Reason::HairpinOff
    } else {
        return None;
    })
}

/// Judges fragments, packets for the AFTR itself, and those whose source is not `owned`.
#[cold]
fn judge_exception<'a>(
    table: Reader<'a>,
    settings: &Settings,
    tunnel: Tunnel,
    packet: &Packet,
    owned: Option<Entry<'a>>,
) -> Verdict<'a> {
    let (ip, payload) = (&packet.ip, &packet.payload);
    let on_source = owned.or_else(|| table.rows_of(tunnel.b4, Some(ip.source)).next());
    let Some(row) = on_source.or_else(|| table.rows_of(tunnel.b4, None).next()) else {
        return Verdict::UnknownB4;
    };
    if ip.is_fragment() {
        return Verdict::Reassemble;
    }
    let may_talk_to_us = on_source.is_some() || address::is_tunnel_only(ip.source);
    let reason = match *payload {
        _ if ip.destination != AFTR_IPV4 || !may_talk_to_us => match payload.source_port() {
            _ if on_source.is_none() => Reason::WrongSource,
            Some(_) => Reason::PortRestricted,
            None => Reason::NoPort,
        },
        Payload::Transport { ports: PROBE, .. } if packet.is_tcp_or_udp() => {
            return Verdict::Probe(row)
        }
        _ if row.aftr().or(settings.local) != Some(tunnel.aftr) => Reason::WrongAftr,
        _ if ip.source_routed => Reason::SourceRoute,
        Payload::Echo {
            is_request: true, ..
        } => return Verdict::Echo(row),
        Payload::Transport { .. } if on_source.is_some() && owned.is_none() => {
            Reason::PortRestricted
        }
        _ => Reason::NoService,
    };
    Verdict::Refuse(reason, row)
}

/// The ports with which a CPE asks for its set (section 2.2).
const PROBE: Ports = Ports {
    source: 0,
    destination: 0,
};
