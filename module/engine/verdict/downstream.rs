// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Judges packets for subscribers (draft-penno-softwire-sdnat, section 3.5), and the ICMPv6
//! errors that they meet on their way (RFC 2473, section 8).

use core::net::{Ipv6Addr, SocketAddrV4};

use crate::engine::address;
use crate::engine::counters::{Direction, Reason};
use crate::engine::nat::{established, inbound, Context, Flow, GreEspPacket, Holder};
use crate::engine::packet::icmpv6::{Problem, TunnelError};
use crate::engine::packet::ipv6::{self, Tunnel};
use crate::engine::packet::transport::{Payload, Quote};
use crate::engine::packet::{icmp, ipv4, Packet, Protocol};
use crate::engine::settings::Settings;
use crate::engine::table::{Lookup, RowRef};

/// Where a packet for a subscriber goes.
#[derive(Clone, Copy)]
pub struct Delivery<'a> {
    /// The subscriber, by the row or the pool that has the packet's port.
    pub holder: Holder<'a>,
    /// The tunnel.
    pub tunnel: Tunnel,
    /// The packet's new destination, if it needs one.
    pub inside: Option<SocketAddrV4>,
}

/// What to do with a packet that was routed to the device.
#[derive(Clone, Copy)]
pub enum Verdict<'a> {
    /// Send the packet into the tunnel.
    Forward(Delivery<'a>),
    /// Hold the fragment until its datagram is complete, and judge the datagram.
    Reassemble,
    /// Drop the packet, and count that for the subscriber if there is one.
    Refuse(Reason, Option<Holder<'a>>),
}

/// The row that holds the packet's destination.
#[inline(always)]
pub fn owner<'a>(cx: &Context<'a>, packet: &Packet) -> Option<RowRef<'a>> {
    cx.table
        .owner_of(packet.ip.destination, packet.payload.destination_port())
}

/// The tunnel of a packet that [`judge`] would forward unchanged. This is quick, and may give
/// `None` where [`judge`] would still forward.
#[inline(always)]
pub fn stateless_tunnel(cx: &Context<'_>, packet: &Packet, owner: RowRef<'_>) -> Option<Tunnel> {
    let is_ordinary = matches!(packet.payload, Payload::Transport { .. })
        && address::is_routable(packet.ip.source);
    let tunnel = Tunnel {
        b4: owner.stateless_b4()?,
        aftr: Holder::Row(owner).aftr(cx.settings)?,
    };
    (is_ordinary && drop_reason(cx, tunnel.b4).is_none()).then_some(tunnel)
}

/// The delivery that [`judge`] would give a packet of an established flow. This takes no lock, and may
/// give `None` where [`judge`] would still translate. `lookup` may have found the packet's row.
#[inline(always)]
pub fn deliver_established<'a>(
    cx: &Context<'a>,
    packet: &Packet,
    lookup: Lookup,
) -> Option<Delivery<'a>> {
    let is_ordinary = packet.is_tcp_or_udp() && address::is_routable(packet.ip.source);
    (cx.nat.is_in_use() && is_ordinary).then_some(())?;
    let flow = Flow::of(packet, Direction::Downstream)?;
    let found = established::inbound(cx, &flow, lookup)?;
    let inside = Some(found.translated).filter(|&end| end != flow.subscriber_end);
    delivery(cx, found.holder, found.b4, inside).ok()
}

/// Judges a packet. `lookup` may have found its row.
pub fn judge<'a>(cx: &Context<'a>, packet: &Packet, lookup: Lookup) -> Verdict<'a> {
    match deliver_established(cx, packet, lookup) {
        Some(delivery) => Verdict::Forward(delivery),
        None => judge_in_full(cx, packet),
    }
}

/// Does what [`judge`] does, without its short cut for established flows.
#[inline(never)]
pub fn judge_in_full<'a>(cx: &Context<'a>, packet: &Packet) -> Verdict<'a> {
    let (ip, payload) = (&packet.ip, &packet.payload);
    let holder = owner(cx, packet)
        .map(Holder::Row)
        .or_else(|| borrower(cx, packet));
    let refuse = |reason| Verdict::Refuse(reason, holder);

    if !address::is_routable(ip.source) {
        return refuse(Reason::ForbiddenAddress);
    } else if cx.settings.forbids(payload) {
        return refuse(Reason::ForbiddenIcmp);
    } else if matches!(payload, Payload::Error(quote) if quote.source != ip.destination) {
        return Verdict::Refuse(Reason::ForeignQuote, None);
    }
    if let Some((holder, b4, inside)) =
        GreEspPacket::of(cx, packet).and_then(|gre_esp| gre_esp.translate_inbound(cx))
    {
        return match delivery(cx, holder, b4, Some(inside)) {
            Ok(delivery) => Verdict::Forward(delivery),
            Err(reason) => Verdict::Refuse(reason, Some(holder)),
        };
    }
    // A stateless row with a whole address needs no port, so it takes fragments as they come,
    // except ICMP's.
    let takes_fragments = |holder: Holder<'_>| {
        ip.protocol != ipv4::ICMP && !holder.row().is_some_and(RowRef::has_state)
    };
    match holder {
        Some(holder) if !ip.is_fragment() || takes_fragments(holder) => {
            match deliver(cx, holder, packet) {
                Ok(delivery) => Verdict::Forward(delivery),
                Err(reason) => refuse(reason),
            }
        }
        _ if payload.ports().is_some() || !cx.is_shared_out(ip.destination) => {
            refuse(Reason::NoOwner)
        }
        _ if ip.is_fragment() => Verdict::Reassemble,
        _ => refuse(Reason::NoPort),
    }
}

/// Where an ICMP error of the AFTR's own goes. Such an error is exempt from the checks of
/// [`judge`].
pub fn route_error<'a>(cx: &Context<'a>, packet: &Packet) -> Option<Delivery<'a>> {
    let holder = owner(cx, packet).map(Holder::Row);
    deliver(cx, holder.or_else(|| borrower(cx, packet))?, packet).ok()
}

/// The subscriber who has the packet's port from the pool.
#[inline(always)]
fn borrower<'a>(cx: &Context<'a>, packet: &Packet) -> Option<Holder<'a>> {
    let end = SocketAddrV4::new(packet.ip.destination, packet.payload.destination_port()?);
    cx.is_pooled(*end.ip()).then(|| cx.borrower_of(end))?
}

/// Why nothing may be sent to a B4.
#[inline(always)]
fn drop_reason(cx: &Context<'_>, b4: Ipv6Addr) -> Option<Reason> {
    if cx.is_blocked(b4) {
        Some(Reason::Blocked)
    } else {
        cx.table
            .terminates(b4, &cx.settings.local)
            .then_some(Reason::Loop)
    }
}

#[inline(always)]
fn deliver<'a>(
    cx: &Context<'a>,
    holder: Holder<'a>,
    packet: &Packet,
) -> Result<Delivery<'a>, Reason> {
    let (b4, inside) = match holder.row().and_then(RowRef::stateless_b4) {
        Some(b4) => (b4, None),
        None => {
            let flow = Flow::of(packet, Direction::Downstream);
            let (b4, inside) = inbound::translate(cx, holder, packet.ip.protocol, flow)?;
            (
                b4,
                inside.map(|end| keeping_call_id(end, flow, &packet.payload)),
            )
        }
    };
    delivery(cx, holder, b4, inside)
}

/// The end to write into a packet, given its mapping's. A mapping of [`Protocol::Other`] has no port, so
/// PPTP's GRE keeps the call identifier that it has.
pub(super) fn keeping_call_id(
    end: SocketAddrV4,
    flow: Option<Flow>,
    payload: &Payload,
) -> SocketAddrV4 {
    match flow.map(|flow| flow.protocol) {
        Some(Protocol::Other) => {
            SocketAddrV4::new(*end.ip(), payload.session_id().unwrap_or(0) as u16)
        }
        _ => end,
    }
}

#[inline(always)]
fn delivery<'a>(
    cx: &Context<'a>,
    holder: Holder<'a>,
    b4: Ipv6Addr,
    inside: Option<SocketAddrV4>,
) -> Result<Delivery<'a>, Reason> {
    let aftr = holder.aftr(cx.settings).ok_or(Reason::NoLocalAddress)?;
    if let Some(reason) = drop_reason(cx, b4) {
        return Err(reason);
    }
    Ok(Delivery {
        holder,
        tunnel: Tunnel { b4, aftr },
        inside,
    })
}

/// The error for the sender of a packet that does not fit a path of this MTU, if the packet is
/// not to be fragmented.
pub fn too_big(ip: &ipv4::Header, mtu: u16, settings: &Settings) -> Option<icmp::Error> {
    let error = icmp::Error::FragmentationNeeded(ipv6::inner_mtu(mtu));
    (ip.dont_fragment && settings.reject_df).then_some(error)
}

/// Whose packet an ICMPv6 error quotes, if the AFTR would have sent that packet through that
/// tunnel.
///
/// If the packet was translated, the result also has the public end that its sender addressed.
pub fn holder_behind<'a>(
    cx: &Context<'a>,
    error: &TunnelError,
    quote: &Quote,
) -> Option<(Holder<'a>, Option<SocketAddrV4>)> {
    let (b4, flow) = (error.tunnel.b4, Flow::quoted(quote, Direction::Upstream));
    let by_alg = GreEspPacket::quoted(cx, quote).and_then(|quoted| quoted.trace_back(cx, b4));
    by_alg
        .map(|(holder, public)| (holder, Some(public)))
        .or_else(|| {
            let (holder, public) = inbound::trace_back(cx, b4, quote)?;
            Some((
                holder,
                public.map(|end| keeping_call_id(end, flow, &Payload::Error(*quote))),
            ))
        })
        .filter(|(holder, _)| holder.aftr(cx.settings) == Some(error.tunnel.aftr))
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
    // An error may answer an echo, but no other ICMP. Only an echo has "ports".
    let may_be_error = ip.protocol == ipv4::ICMP && quote.ports.is_none();
    (!may_be_error && ip.fragment_offset == 0 && address::is_routable(ip.source)).then_some(error)
}
