// SPDX-License-Identifier: GPL-2.0 OR MIT

//! From the tunnel to IPv4 routing.

use super::{answer, fragments, parse, parse_ipv4, tunnel_error, Path};
use crate::engine::answer::Answer;
use crate::engine::counters::Reason;
use crate::engine::identifiers::{may_collide, SAFE_SIZE};
use crate::engine::offenders::{Class, Refused};
use crate::engine::packet::ipv6::{self, Content};
use crate::engine::packet::{ecn, Packet, View};
use crate::engine::table::Entry;
use crate::engine::upstream::{judge, Verdict};
use crate::sys::netfilter::Incoming;
use crate::sys::sched::coarse_now;
use crate::sys::skb::{Readable, SkBuff};

/// The header of a packet for one of our addresses, and what follows it.
fn inspect(
    path: &Path<'_>,
    incoming: &mut Incoming<'_>,
) -> Option<(ipv6::Header, Result<Content, Reason>)> {
    let outer = ipv6::Header::parse(View::new(incoming.head(), incoming.size())).ok()?;
    path.table
        .terminates(outer.destination, path.settings.local)
        .then(|| {
            let find =
                |view: View<'_>| Content::find(outer.next_header, view.skip(ipv6::HEADER_LEN)?);
            (outer, parse(incoming, find))
        })
}

/// Whether the packet is a fragment that [`intercept`] will take.
pub(super) fn reassembles(path: &Path<'_>, incoming: &mut Incoming<'_>) -> bool {
    matches!(
        inspect(path, incoming),
        Some((_, Ok(Content::Fragment(..))))
    )
}

/// Takes the tunnel packets for our addresses, and leaves all others to the host.
pub(super) fn intercept(path: &Path<'_>, mut incoming: Incoming<'_>) {
    let Some((outer, content)) = inspect(path, &mut incoming) else {
        return;
    };
    match content {
        Ok(Content::Other) => {}
        Ok(Content::Icmpv6(offset)) => tunnel_error::intercept(path, incoming, &outer, offset),
        _ if !path.device.is_running() => path.discard(incoming.steal(), Reason::DeviceDown, None),
        Ok(Content::Ipv4(offset)) => decapsulate(path, incoming.steal(), &outer, offset),
        Ok(Content::Fragment(offset, header)) => {
            if let Some((skb, outer, offset)) =
                fragments::gather_ipv6(path, incoming.steal(), &outer, offset, header)
            {
                decapsulate(path, skb, &outer, offset);
            }
        }
        Err(reason) => path.discard_from(outer.source, incoming.steal(), reason),
    }
}

/// Handles the IPv4 packet at `offset`.
fn decapsulate(path: &Path<'_>, mut skb: SkBuff, outer: &ipv6::Header, offset: usize) {
    // A reassembled packet comes round once more, and is then no fragment.
    let mut was_reassembled = false;
    let mut outer = *outer;
    let mut stripped = skb.decapsulate(offset).map_err(Reason::from);
    loop {
        let mut packet = match stripped.and_then(|()| parse_ipv4(&mut skb)) {
            Ok(packet) => packet,
            Err(reason) => return path.discard_from(outer.source, skb, reason),
        };
        let tos = ecn::decapsulated(outer.traffic_class, packet.ip.tos);
        match (
            judge(path.table, path.settings, outer.tunnel(), &packet),
            tos,
        ) {
            (Verdict::UnknownB4, _) => return path.discard(skb, Reason::UnknownB4, None),
            (_, None) => return path.discard_from(outer.source, skb, Reason::Congestion),
            (Verdict::Forward(row), Some(tos)) => {
                return forward(path, skb, &packet, row, tos, was_reassembled)
            }
            (Verdict::Reassemble, Some(tos)) => {
                packet.ip.tos = tos;
                let Some(whole) = fragments::gather_ipv4(path, skb, &packet.ip, Some(outer.source))
                else {
                    return;
                };
                (skb, stripped, was_reassembled) = (whole, Ok(()), true);
                outer.traffic_class = 0;
            }
            (Verdict::Probe(row), _) => {
                let answer = Answer::to_probe(path.settings);
                answer::to_subscriber(path, answer, Class::Probe, &outer, row, &skb, &packet);
                return skb.consume();
            }
            (Verdict::Echo(row), _) => {
                return answer::echo(path, skb, &packet, outer.tunnel(), row)
            }
            (Verdict::Refuse(reason, row), _) => {
                return refuse(path, skb, &packet, &outer, row, reason)
            }
        }
    }
}

#[cold]
fn refuse(
    path: &Path<'_>,
    skb: SkBuff,
    packet: &Packet,
    outer: &ipv6::Header,
    row: Entry<'_>,
    reason: Reason,
) {
    let now = coarse_now();
    if let Some(refused) = Refused::of(packet, reason, now) {
        path.aftr
            .offenders
            .note(row.b4(), now, |record| record.last_refused = Some(refused));
    }
    if let Some(answer) = Answer::to_refused(packet, reason, path.settings) {
        answer::to_subscriber(path, answer, Class::Error, outer, row, &skb, packet);
    }
    path.discard(skb, reason, Some(row));
}

fn forward(
    path: &Path<'_>,
    mut skb: SkBuff,
    packet: &Packet,
    row: Entry<'_>,
    tos: u8,
    was_reassembled: bool,
) {
    let new_id = may_collide(&packet.ip, row.ports())
        && (was_reassembled || !skb.fits(packet.ip.header_len, SAFE_SIZE));
    if new_id && skb.is_aggregate() {
        // The kernel would number the segments on, out of the subscriber's set.
        path.for_each_segment(skb, packet, row, |skb, packet| {
            deliver(path, skb, packet, row, tos, true)
        });
    } else {
        deliver(path, skb, packet, row, tos, new_id);
    }
}

fn deliver(
    path: &Path<'_>,
    mut skb: SkBuff,
    packet: &Packet,
    row: Entry<'_>,
    tos: u8,
    new_id: bool,
) {
    let mut ip = packet.ip;
    ip.tos = tos;
    if new_id {
        ip.id = path.aftr.identifiers.next(&ip, row.ports());
    }
    let mut edit = || {
        if (ip.tos, ip.id) != (packet.ip.tos, packet.ip.id) {
            ip.write(skb.writable(ip.header_len)?)
                .ok_or(Reason::Malformed)?;
        }
        path.clamp_mss(&mut skb, packet)
    };
    match edit() {
        Ok(()) => {
            path.count_forwarded(row, packet.traffic(skb.segments()));
            path.device.receive(skb);
        }
        Err(reason) => path.discard(skb, reason, Some(row)),
    }
}
