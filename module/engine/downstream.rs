// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Judges packets for subscribers (draft-penno-softwire-sdnat, section 3.5).

use super::address;
use super::counters::Reason;
use super::packet::ipv6::Tunnel;
use super::packet::transport::Payload;
use super::packet::{icmp, Packet};
use super::settings::Settings;
use super::table::{Entry, Reader};

/// What to do with a packet that was routed to the device.
#[derive(Clone, Copy)]
pub enum Verdict<'a> {
    /// Send it through this row's tunnel.
    Forward(Entry<'a>, Tunnel),
    /// Drop it, and charge it to the row if there is one.
    Refuse(Reason, Option<Entry<'a>>),
}

/// Judges a packet.
pub fn judge<'a>(table: Reader<'a>, settings: &Settings, packet: &Packet) -> Verdict<'a> {
    let ip = &packet.ip;
    let port = packet.payload.destination_port();
    let owner = table.owner_of(ip.destination, port);
    let refuse = |reason| Verdict::Refuse(reason, owner);

    if !address::is_routable(ip.source) {
        return refuse(Reason::ForbiddenAddress);
    }
    // Only the AFTR may tell a CPE its ports, and a tunnel has no other router to redirect to.
    if matches!(packet.payload, Payload::Icmp { kind } if kind == settings.icmp_type || kind == icmp::REDIRECT)
    {
        return refuse(Reason::ForbiddenIcmp);
    }
    let Some(row) = owner else {
        let is_shared = port.is_none() && table.has_address(ip.destination);
        return refuse(if is_shared {
            Reason::NoPort
        } else {
            Reason::NoOwner
        });
    };
    match row.aftr().or(settings.local) {
        Some(aftr) => Verdict::Forward(row, Tunnel { b4: row.b4(), aftr }),
        None => refuse(Reason::NoLocalAddress),
    }
}
