// SPDX-License-Identifier: GPL-2.0 OR MIT

//! From IPv4 routing to the tunnel.
//!
//! [`handle`] parses a packet that was routed to the device, and has the engine judge it. [`forward`]
//! finds the route to its B4, checks its size and translates it if need be. [`send`] then puts it into
//! the tunnel. The other verdicts end in a fragment queue or a drop.

use core::net::SocketAddrV4;

use super::buffer::{parse_ipv4, translate, verify_icmp};
use super::tunnel::{self, is_nested_too_deep, TunnelRoute};
use super::{alg, answer, fragments, Path};
use crate::engine::alg::Alg;
use crate::engine::counters::{Direction, Event, Reason};
use crate::engine::nat::{ControlConnection, Holder};
use crate::engine::packet::rewrite::End;
use crate::engine::packet::{ipv6, Packet};
use crate::engine::table::Lookup;
use crate::engine::verdict::downstream::{judge, owner, too_big, Delivery, Verdict};
use crate::engine::verdict::misses::Miss;
use crate::sys::skb::SkBuff;

/// Sends a packet to the subscriber who owns its destination. `lookup` may have found its row.
pub(super) fn handle(path: &Path<'_>, skb: SkBuff, lookup: Lookup) {
    if !skb.is_ipv4() {
        return path.discard(skb, Reason::NotIpv4, None);
    }
    let mut next = Some(skb);
    while let Some(skb) = next {
        next = handle_packet(path, skb, lookup);
    }
}

/// Carries out the verdict on a packet. Returns the datagram, if the packet is the fragment that
/// completes one.
fn handle_packet(path: &Path<'_>, mut skb: SkBuff, lookup: Lookup) -> Option<SkBuff> {
    let packet = &mut match parse_ipv4(&mut skb) {
        Ok(packet) => packet,
        Err(reason) => {
            path.discard(skb, reason, None);
            return None;
        }
    };
    let cx = &path.context();
    if is_nested_too_deep(path) {
        path.discard(skb, Reason::Loop, owner(cx, packet).map(Holder::Row));
        return None;
    }
    match &path.charged(|| judge(cx, packet, lookup)) {
        Verdict::Forward(delivery) => match Alg::of(packet, Direction::Downstream) {
            Some(alg) if delivery.inside.is_some() => {
                forward_control(path, skb, packet, delivery, alg)
            }
            _ => forward(path, skb, packet, delivery),
        },
        Verdict::Reassemble => return fragments::gather_ipv4(path, skb, &packet.ip, None),
        Verdict::Refuse(Reason::NoOwner, None) => {
            path.report(|cx| Miss::downstream(cx, packet));
            path.discard(skb, Reason::NoOwner, None);
        }
        &Verdict::Refuse(reason, holder) => path.discard(skb, reason, holder),
    }
    None
}

/// Forwards a translated segment from the server port of an ALG, which may edit the segment first.
#[cold]
fn forward_control<'a>(
    path: &'a Path<'_>,
    skb: SkBuff,
    packet: &mut Packet,
    delivery: &Delivery<'a>,
    alg: Alg,
) {
    let end = |address, port: Option<u16>| SocketAddrV4::new(address, port.unwrap_or(0));
    let connection = ControlConnection {
        alg,
        holder: delivery.holder,
        b4: delivery.tunnel.b4,
        public: end(packet.ip.destination, packet.payload.destination_port()),
        server: end(packet.ip.source, packet.payload.source_port()),
        direction: Direction::Downstream,
    };
    alg::pass(path, &connection, skb, packet, |skb, packet| {
        forward(path, skb, packet, delivery)
    });
}

/// Takes a packet that may pass to its B4.
fn forward(path: &Path<'_>, mut skb: SkBuff, packet: &mut Packet, delivery: &Delivery<'_>) {
    let holder = delivery.holder;
    let outer = tunnel::header(path, holder, delivery.tunnel, packet);
    let route = verify_icmp(&skb, packet)
        .and_then(|()| path.clamp_mss(&mut skb, packet))
        .and_then(|()| TunnelRoute::find(path, &outer, || skb.mark()));
    let route = match route {
        Ok(route) => route,
        Err(reason) => return path.discard(skb, reason, Some(holder)),
    };
    let fits_any_path = packet.ip.total_len <= ipv6::inner_mtu(ipv6::MIN_MTU).into();
    let mtu = (!fits_any_path).then(|| route.mtu(path, holder));
    let exceeded = mtu.filter(|&mtu| !skb.fits(packet.ip.header_len, ipv6::inner_mtu(mtu)));
    // The error comes before any translation, since the sender must recognise its packet in the quote.
    if exceeded.is_some_and(|mtu| reject_oversize(path, &skb, packet, mtu, holder)) {
        return path.discard(skb, Reason::TooBig, Some(holder));
    } else if !path.is_within_rate(holder, packet.traffic(skb.segments())) {
        return path.discard(skb, Reason::OverRate, Some(holder));
    }
    if let Some(to) = delivery.inside {
        if let Err(reason) = translate(&mut skb, packet, End::Destination, to) {
            return path.discard(skb, reason, Some(holder));
        }
    }
    match exceeded.or(mtu.filter(|_| route.would_offload_big_tcp(packet))) {
        None => send(path, route, skb, packet, holder, None),
        Some(mtu) => send_oversize(path, route, skb, packet, holder, mtu),
    }
}

/// Whether an oversize packet is refused rather than fragmented. If so, its sender is told.
#[cold]
fn reject_oversize(
    path: &Path<'_>,
    skb: &SkBuff,
    packet: &Packet,
    mtu: u16,
    holder: Holder<'_>,
) -> bool {
    let error = too_big(&packet.ip, mtu, path.settings);
    if let Some(error) = error.filter(|_| packet.may_be_answered()) {
        answer::to_sender(path, error, holder, &answer::Quoted::whole(skb, packet));
    }
    error.is_some()
}

/// Sends a packet, or each segment of an aggregate, in IPv6 fragments where it exceeds `mtu`.
#[cold]
fn send_oversize(
    path: &Path<'_>,
    route: TunnelRoute<'_>,
    skb: SkBuff,
    packet: &mut Packet,
    holder: Holder<'_>,
    mtu: u16,
) {
    let send_one = |skb: SkBuff, packet: &mut Packet| {
        if packet.ip.total_len > ipv6::inner_mtu(mtu).into() {
            path.aftr.stats.count_event(Event::PacketFragmented);
        }
        send(path, route.clone(), skb, packet, holder, Some(mtu));
    };
    // The kernel would fit an aggregate's segments to the route's MTU, and not to `path-mtu`.
    match skb.is_aggregate() {
        true => path.for_each_segment(skb, packet, holder, send_one),
        false => send_one(skb, packet),
    }
}

/// Encapsulates a packet, hands it to the kernel's IPv6, and counts it.
fn send(
    path: &Path<'_>,
    route: TunnelRoute<'_>,
    skb: SkBuff,
    packet: &Packet,
    holder: Holder<'_>,
    mtu: Option<u16>,
) {
    let traffic = packet.traffic(skb.segments());
    match route.send(skb, packet.ip.header_len, mtu) {
        Ok(()) => path.count_forwarded(Direction::Downstream, holder, traffic),
        Err(reason) => path.count_drops(reason, Some(holder), traffic.packets),
    }
}
