// SPDX-License-Identifier: GPL-2.0 OR MIT

//! From IPv4 routing to the tunnel.

use super::tunnel::Exit;
use super::{answer, fragments, parse_ipv4, translate, verify_icmp, Path};
use crate::engine::context::Holder;
use crate::engine::counters::{Event, Reason};
use crate::engine::downstream::{judge, too_big, Delivery, Verdict};
use crate::engine::packet::rewrite::End;
use crate::engine::packet::{ipv6, Packet};
use crate::sys::skb::SkBuff;

/// Sends a packet to the subscriber who owns its destination.
pub(super) fn transmit(path: &Path<'_>, mut skb: SkBuff) {
    if !skb.is_ipv4() {
        return path.discard(skb, Reason::NotIpv4, None);
    }
    // A reassembled packet comes round once more, and is then no fragment.
    loop {
        let mut packet = match parse_ipv4(&mut skb) {
            Ok(packet) => packet,
            Err(reason) => return path.discard(skb, reason, None),
        };
        match judge(&path.context(), &packet) {
            Verdict::Forward(delivery) => return forward(path, skb, &mut packet, &delivery),
            Verdict::Refuse(reason, holder) => return path.discard(skb, reason, holder),
            Verdict::Reassemble => match fragments::gather_ipv4(path, skb, &packet.ip, None) {
                Some(whole) => skb = whole,
                None => return,
            },
        }
    }
}

fn forward(path: &Path<'_>, mut skb: SkBuff, packet: &mut Packet, delivery: &Delivery<'_>) {
    let holder = delivery.holder;
    let outer = ipv6::Header {
        flow_label: packet.flow_label(path.aftr.flow_key),
        ..ipv6::Header::toward(delivery.tunnel, packet.ip.tos)
    };
    let checked = verify_icmp(&skb, packet).and_then(|()| path.clamp_mss(&mut skb, packet));
    let exit = match checked.and_then(|()| Exit::find(path, &outer, skb.mark())) {
        Ok(exit) => exit,
        Err(reason) => return path.discard(skb, reason, Some(holder)),
    };
    let fits = skb.fits(packet.ip.header_len, ipv6::inner_mtu(exit.mtu));
    // Before any translation, since the sender must know its packet in the quote.
    if !fits && reject_oversize(path, &skb, packet, exit.mtu, holder) {
        return path.discard(skb, Reason::TooBig, Some(holder));
    }
    if let Some(Err(reason)) = delivery
        .inside
        .map(|to| translate(&mut skb, packet, End::Destination, to))
    {
        path.discard(skb, reason, Some(holder));
    } else if fits {
        send(path, exit, skb, packet, holder);
    } else {
        send_oversize(path, exit, skb, packet, holder);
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
) {
    let send_one = |skb: SkBuff, packet: &Packet| {
        if packet.ip.total_len > ipv6::inner_mtu(exit.mtu).into() {
            path.aftr.stats.count_event(Event::PacketFragmented);
        }
        send(path, exit.clone(), skb, packet, holder);
    };
    if skb.is_aggregate() {
        // The kernel would fit the segments to the route, and not to `path-mtu`.
        path.for_each_segment(skb, packet, holder, send_one);
    } else {
        send_one(skb, packet);
    }
}

fn send(path: &Path<'_>, exit: Exit<'_>, skb: SkBuff, packet: &Packet, holder: Holder<'_>) {
    let traffic = packet.traffic(skb.segments());
    match exit.send(skb, packet.ip.header_len) {
        Ok(()) => path.count_forwarded(holder, traffic),
        Err(reason) => path.count_drops(reason, Some(holder), traffic.packets),
    }
}
