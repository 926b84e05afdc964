// SPDX-License-Identifier: GPL-2.0 OR MIT

//! From IPv4 routing to the tunnel.

use super::{parse_ipv4, tunnel, Path};
use crate::engine::counters::Reason;
use crate::engine::downstream::{judge, Verdict};
use crate::engine::packet::ipv6;
use crate::sys::skb::SkBuff;

/// Sends a packet to the subscriber who owns its destination.
pub(super) fn transmit(path: &Path<'_>, mut skb: SkBuff) {
    if !skb.is_ipv4() {
        return path.discard(skb, Reason::NotIpv4, None);
    }
    let packet = match parse_ipv4(&mut skb) {
        Ok(packet) => packet,
        Err(reason) => return path.discard(skb, reason, None),
    };
    match judge(path.table, path.settings, &packet) {
        Verdict::Forward(row, ends) => {
            let traffic = packet.traffic(skb.segments());
            match tunnel::send(path, &ipv6::Header::toward(ends), skb, packet.ip.header_len) {
                Ok(()) => path.count_forwarded(row, traffic),
                Err(reason) => path.count_drops(reason, Some(row), traffic.packets),
            }
        }
        Verdict::Refuse(reason, row) => path.discard(skb, reason, row),
    }
}
