// SPDX-License-Identifier: GPL-2.0 OR MIT

//! From IPv4 routing to the tunnel.

use super::tunnel::Exit;
use super::{answer, fragments, parse_ipv4, verify_icmp, Path};
use crate::engine::counters::{Event, Reason};
use crate::engine::downstream::{judge, too_big, Verdict};
use crate::engine::packet::ipv6::{self, Tunnel};
use crate::engine::packet::Packet;
use crate::engine::table::Entry;
use crate::sys::skb::SkBuff;

/// Sends a packet to the subscriber who owns its destination.
pub(super) fn transmit(path: &Path<'_>, mut skb: SkBuff) {
    if !skb.is_ipv4() {
        return path.discard(skb, Reason::NotIpv4, None);
    }
    // A reassembled packet comes round once more, and is then no fragment.
    loop {
        let packet = match parse_ipv4(&mut skb) {
            Ok(packet) => packet,
            Err(reason) => return path.discard(skb, reason, None),
        };
        match judge(path.table, path.settings, &packet) {
            Verdict::Forward(row, ends) => return forward(path, skb, &packet, row, ends),
            Verdict::Refuse(reason, row) => return path.discard(skb, reason, row),
            Verdict::Reassemble => match fragments::gather_ipv4(path, skb, &packet.ip, None) {
                Some(whole) => skb = whole,
                None => return,
            },
        }
    }
}

fn forward(path: &Path<'_>, mut skb: SkBuff, packet: &Packet, row: Entry<'_>, ends: Tunnel) {
    let outer = ipv6::Header {
        flow_label: packet.flow_label(path.aftr.flow_key),
        ..ipv6::Header::toward(ends, packet.ip.tos)
    };
    let checked = verify_icmp(&skb, packet).and_then(|()| path.clamp_mss(&mut skb, packet));
    let exit = match checked.and_then(|()| Exit::find(path, &outer, skb.mark())) {
        Ok(exit) => exit,
        Err(reason) => return path.discard(skb, reason, Some(row)),
    };
    if skb.fits(packet.ip.header_len, ipv6::inner_mtu(exit.mtu)) {
        send(path, exit, skb, packet, row);
    } else {
        forward_oversize(path, exit, skb, packet, row);
    }
}

#[cold]
fn forward_oversize(path: &Path<'_>, exit: Exit<'_>, skb: SkBuff, packet: &Packet, row: Entry<'_>) {
    if let Some(error) = too_big(&packet.ip, exit.mtu, path.settings) {
        if packet.may_be_answered() {
            let about = answer::Quoted::whole(&skb, packet);
            answer::to_sender(path, error, row, &about, packet.payload.source_port());
        }
        return path.discard(skb, Reason::TooBig, Some(row));
    }
    let send_one = |skb: SkBuff, packet: &Packet| {
        if packet.ip.total_len > ipv6::inner_mtu(exit.mtu).into() {
            path.aftr.stats.count_event(Event::PacketFragmented);
        }
        send(path, exit.clone(), skb, packet, row);
    };
    if skb.is_aggregate() {
        // The kernel would fit the segments to the route, and not to `path-mtu`.
        path.for_each_segment(skb, packet, row, send_one);
    } else {
        send_one(skb, packet);
    }
}

fn send(path: &Path<'_>, exit: Exit<'_>, skb: SkBuff, packet: &Packet, row: Entry<'_>) {
    let traffic = packet.traffic(skb.segments());
    match exit.send(skb, packet.ip.header_len) {
        Ok(()) => path.count_forwarded(row, traffic),
        Err(reason) => path.count_drops(reason, Some(row), traffic.packets),
    }
}
