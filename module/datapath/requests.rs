// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Hands the datagrams for PCP's port to the daemon.

use core::net::SocketAddrV4;

use super::buffer::verify_transport;
use super::Path;
use crate::engine::counters::{Event, Reason};
use crate::engine::nat::Holder;
use crate::engine::netlink::MAX_DATAGRAM_LEN;
use crate::engine::packet::ipv6::Tunnel;
use crate::engine::packet::Packet;
use crate::engine::verdict::subscriber_limits::Class;
use crate::sys::sched::coarse_now;
use crate::sys::skb::{Readable, SkBuff};

#[cold]
pub(super) fn pass_on(
    path: &Path<'_>,
    skb: &mut SkBuff,
    packet: &Packet,
    tunnel: Tunnel,
    holder: Holder<'_>,
) -> Result<(), Reason> {
    if !path.handle().may_have_server() {
        return Err(Reason::NoService);
    } else if !path.aftr.subscriber_limits.allow(
        holder.subscriber(),
        Class::Request,
        coarse_now(),
        path.settings,
    ) {
        return Err(Reason::RequestRate);
    } else if skb.is_aggregate() {
        return Err(Reason::Malformed);
    }
    let start = packet
        .ip
        .header_len
        .saturating_add(packet.payload.header_len());
    let end = skb.size().min(start.saturating_add(MAX_DATAGRAM_LEN));
    skb.pull(end)?;
    let udp_checksum = skb.head().get(start.saturating_sub(2)..start);
    if udp_checksum != Some(&[0, 0]) {
        verify_transport(skb, packet)?;
    }
    let data = skb.head().get(start..end).ok_or(Reason::Malformed)?;
    let source = SocketAddrV4::new(packet.ip.source, packet.payload.source_port().unwrap_or(0));
    if !path.handle().pass_request(tunnel, source, data) {
        return Err(Reason::NoService);
    }
    path.aftr.stats.count_event(Event::RequestPassed);
    Ok(())
}
