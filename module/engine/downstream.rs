// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Judges packets for subscribers (draft-penno-softwire-sdnat, section 3.5), and the ICMPv6
//! errors that they meet on their way (RFC 2473, section 8).

use super::address;
use super::counters::Reason;
use super::packet::icmpv6::{Problem, TunnelError};
use super::packet::ipv6::{self, Tunnel};
use super::packet::transport::{Payload, Quote};
use super::packet::{icmp, ipv4, Packet};
use super::settings::Settings;
use super::table::{Entry, Reader};

/// What to do with a packet that was routed to the device.
#[derive(Clone, Copy)]
pub enum Verdict<'a> {
    /// Send it through this row's tunnel.
    Forward(Entry<'a>, Tunnel),
    /// Hold it until its datagram is complete, and judge that.
    Reassemble,
    /// Drop it, and charge it to the row if there is one.
    Refuse(Reason, Option<Entry<'a>>),
}

/// Judges a packet.
pub fn judge<'a>(table: Reader<'a>, settings: &Settings, packet: &Packet) -> Verdict<'a> {
    let (ip, payload) = (&packet.ip, &packet.payload);
    let port = payload.destination_port();
    let owner = table.owner_of(ip.destination, port);
    let refuse = |reason| Verdict::Refuse(reason, owner);

    if !address::is_routable(ip.source) {
        return refuse(Reason::ForbiddenAddress);
    } else if settings.forbids(payload) {
        return refuse(Reason::ForbiddenIcmp);
    } else if matches!(payload, Payload::Error(quote) if quote.source != ip.destination) {
        return Verdict::Refuse(Reason::ForeignQuote, None);
    }
    let row = match owner {
        // A whole address needs no port, so only ICMP has to be seen whole.
        Some(row) if !(ip.is_fragment() && ip.protocol == ipv4::ICMP) => row,
        _ if port.is_some() || !table.has_address(ip.destination) => {
            return refuse(Reason::NoOwner)
        }
        _ if ip.is_fragment() => return Verdict::Reassemble,
        _ => return refuse(Reason::NoPort),
    };
    match row.tunnel(settings.local) {
        None => refuse(Reason::NoLocalAddress),
        Some(Tunnel { b4, .. }) if table.terminates(b4, settings.local) => refuse(Reason::Loop),
        Some(tunnel) => Verdict::Forward(row, tunnel),
    }
}

/// The error for the sender of a packet that does not fit a path of this MTU, if the packet is
/// not to be fragmented.
pub fn too_big(ip: &ipv4::Header, mtu: u16, settings: &Settings) -> Option<icmp::Error> {
    let error = icmp::Error::FragmentationNeeded(ipv6::inner_mtu(mtu));
    (ip.dont_fragment && settings.reject_df).then_some(error)
}

/// The row whose packet an ICMPv6 error quotes, if the table would have sent that packet so.
pub fn row_behind<'a>(
    table: Reader<'a>,
    settings: &Settings,
    error: &TunnelError,
    quote: &Quote,
) -> Option<Entry<'a>> {
    let row = table.owner_of(
        quote.destination,
        quote.ports.map(|ports| ports.destination),
    )?;
    (row.tunnel(settings.local) == Some(error.tunnel)).then_some(row)
}

/// The error that tells the IPv4 sender of a problem in the tunnel, if it should be told.
pub fn relayed(problem: Problem, ip: &ipv4::Header, quote: &Quote) -> Option<icmp::Error> {
    let error = match problem {
        Problem::Unreachable => icmp::Error::HostUnreachable,
        Problem::TooBig(mtu) if ip.dont_fragment => {
            icmp::Error::FragmentationNeeded(ipv6::inner_mtu(mtu))
        }
        _ => return None,
    };
    // Of ICMP, only an echo has ports, and only an echo may be answered.
    let may_be_error = ip.protocol == ipv4::ICMP && quote.ports.is_none();
    (!may_be_error && ip.fragment_offset == 0 && address::is_routable(ip.source)).then_some(error)
}
