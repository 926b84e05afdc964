// SPDX-License-Identifier: GPL-2.0 OR MIT

//! From IPv4 routing to the tunnel.

use core::net::SocketAddrV4;

use super::tunnel::{self, is_nested_too_deep, Exit};
use super::{alg, answer, fragments, parse_ipv4, step, translate, verify_icmp, Path};
use crate::engine::alg::Alg;
use crate::engine::counters::{Direction, Event, Reason};
use crate::engine::nat::{ControlConnection, Holder};
use crate::engine::packet::rewrite::End;
use crate::engine::packet::{ipv6, Packet};
use crate::engine::table::{Lookup, RowRef};
use crate::engine::verdict::downstream::{judge, owner, too_big, Delivery, Verdict};
use crate::engine::verdict::misses::Miss;
use crate::sys::skb::{Readable, SkBuff};

/// Sends a packet to the subscriber who owns its destination.
///
/// The steps are compiled twice: for TCP and UDP, and for the rest. The first sheds all that its
/// packets cannot need.
#[inline(never)]
pub(super) fn transmit(path: &Path<'_>, skb: SkBuff, lookup: Lookup) {
    if !skb.is_ipv4() {
        return path.discard(skb, Reason::NotIpv4, None);
    }
    match Packet::parse_plain(skb.head(), skb.size()) {
        Some(packet) if Alg::of(&packet, Direction::Downstream).is_none() => {
            let owner = packet
                .destination()
                .and_then(|end| path.table.owner_from(lookup, end));
            transmit_plain(path, skb, owner)
        }
        _ => transmit_any(path, skb),
    }
}

#[inline(never)]
fn transmit_plain<'a>(path: &'a Path<'_>, skb: SkBuff, owner: Option<RowRef<'a>>) {
    // Parsing again is cheaper than keeping the packet in memory for this call.
    match Packet::parse_plain(skb.head(), skb.size()) {
        Some(packet) => drop(handle::<true>(path, skb, packet, owner)),
        None => path.discard(skb, Reason::Malformed, None),
    }
}

#[inline(never)]
fn transmit_any(path: &Path<'_>, mut skb: SkBuff) {
    if is_nested_too_deep(path) {
        return path.discard(skb, Reason::Loop, None);
    }
    // A reassembled packet comes round once more, and is then no fragment.
    loop {
        match parse_ipv4(&mut skb) {
            Ok(packet) => match handle::<false>(path, skb, packet, owner(&path.context(), &packet))
            {
                Some(whole) => skb = whole,
                None => return,
            },
            Err(reason) => return path.discard(skb, reason, None),
        }
    }
}

/// Returns the datagram, if the packet is the fragment that completes one.
#[inline(always)]
fn handle<'a, const IS_PLAIN: bool>(
    path: &'a Path<'_>,
    skb: SkBuff,
    packet: Packet,
    owner: Option<RowRef<'a>>,
) -> Option<SkBuff> {
    let verdict = path.charged(
        #[inline(always)]
        || {
            step::<IS_PLAIN, _>(
                #[inline(always)]
                || judge(&path.context(), &packet, owner),
            )
        },
    );
    match verdict {
        Verdict::Forward(delivery) => {
            let skb = match Alg::of(&packet, Direction::Downstream)
                .filter(|_| !IS_PLAIN && delivery.inside.is_some())
            {
                Some(alg) => pass_control(path, skb, &{ packet }, alg, &{ delivery })?,
                None => skb,
            };
            step::<IS_PLAIN, _>(
                #[inline(always)]
                || forward(path, skb, packet, delivery),
            )
        }
        Verdict::Refuse(Reason::NoOwner, None) => refuse_unowned(path, skb, &{ packet }),
        Verdict::Refuse(reason, holder) => path.discard(skb, reason, holder),
        Verdict::Reassemble => return fragments::gather_ipv4(path, skb, &{ packet.ip }, None),
    }
    None
}

/// Forwards a packet from the port of an ALG, or returns it if no ALG follows its connection.
#[cold]
fn pass_control<'a>(
    path: &'a Path<'_>,
    skb: SkBuff,
    packet: &Packet,
    alg: Alg,
    delivery: &Delivery<'a>,
) -> Option<SkBuff> {
    let end = |address, port: Option<u16>| SocketAddrV4::new(address, port.unwrap_or(0));
    let control = ControlConnection {
        alg,
        holder: delivery.holder,
        b4: delivery.tunnel.b4,
        public: end(packet.ip.destination, packet.payload.destination_port()),
        server: end(packet.ip.source, packet.payload.source_port()),
        direction: Direction::Downstream,
    };
    if !alg::is_followed(path, &control, packet) {
        return Some(skb);
    }
    alg::pass(path, &control, skb, packet, |skb, packet| {
        step::<false, _>(|| forward(path, skb, packet, *delivery))
    });
    None
}

#[cold]
fn refuse_unowned(path: &Path<'_>, skb: SkBuff, packet: &Packet) {
    path.report(|cx| Miss::downstream(cx, packet));
    path.discard(skb, Reason::NoOwner, None);
}

#[inline(always)]
fn forward(path: &Path<'_>, mut skb: SkBuff, mut packet: Packet, delivery: Delivery<'_>) {
    let holder = delivery.holder;
    let outer = tunnel::header(path, delivery.tunnel, &packet);
    if let Err(reason) = verify_icmp(&skb, &packet) {
        return path.discard(skb, reason, Some(holder));
    } else if let Err(reason) = path.clamp_mss(&mut skb, &packet) {
        return path.discard(skb, reason, Some(holder));
    }
    let exit = match Exit::find(path, &outer, || skb.mark()) {
        Ok(exit) => exit,
        Err(reason) => return path.discard(skb, reason, Some(holder)),
    };
    let is_small = packet.ip.total_len <= ipv6::inner_mtu(ipv6::MIN_MTU).into();
    let mtu = (!is_small).then(|| exit.mtu(path, holder));
    let exceeded = mtu.filter(|&mtu| !skb.fits(packet.ip.header_len, ipv6::inner_mtu(mtu)));
    // Before any translation, since the sender must know its packet in the quote.
    if exceeded.is_some_and(|mtu| reject_oversize(path, &skb, &{ packet }, mtu, holder)) {
        return path.discard(skb, Reason::TooBig, Some(holder));
    }
    if let Some(to) = delivery.inside {
        if let Err(reason) = translate(&mut skb, &mut packet, End::Destination, to) {
            return path.discard(skb, reason, Some(holder));
        }
    }
    match exceeded.or(mtu.filter(|_| exit.would_offload_big_tcp(&packet))) {
        None => send(path, exit, skb, &packet, holder, None),
        Some(mtu) => send_oversize(path, exit, skb, &{ packet }, holder, mtu),
    }
}

/// Whether the packet may not be fragmented. If so, its sender is told.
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

#[cold]
fn send_oversize(
    path: &Path<'_>,
    exit: Exit<'_>,
    skb: SkBuff,
    packet: &Packet,
    holder: Holder<'_>,
    mtu: u16,
) {
    let send_one = |skb: SkBuff, packet: &Packet| {
        if packet.ip.total_len > ipv6::inner_mtu(mtu).into() {
            path.aftr.stats.count_event(Event::PacketFragmented);
        }
        send(path, exit.clone(), skb, packet, holder, Some(mtu));
    };
    if skb.is_aggregate() {
        // The kernel would fit the segments to the route, and not to `path-mtu`.
        path.for_each_segment(skb, packet, holder, send_one);
    } else {
        send_one(skb, packet);
    }
}

#[inline(always)]
fn send(
    path: &Path<'_>,
    exit: Exit<'_>,
    skb: SkBuff,
    packet: &Packet,
    holder: Holder<'_>,
    mtu: Option<u16>,
) {
    let traffic = packet.traffic(skb.segments());
    match exit.send(skb, packet.ip.header_len, mtu) {
        Ok(()) => path.count_forwarded(Direction::Downstream, holder, traffic),
        Err(reason) => path.count_drops(reason, Some(holder), traffic.packets),
    }
}
