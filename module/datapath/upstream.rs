// SPDX-License-Identifier: GPL-2.0 OR MIT

//! From the tunnel to IPv4 routing.
//!
//! [`handle`] parses a decapsulated packet and has the engine judge it. A packet that may pass is
//! translated if need be, and [`deliver`] hands it to the kernel's IPv4 as if the device had received
//! it. The other verdicts end in an answer, a fragment queue or a drop.

use core::net::{Ipv6Addr, SocketAddrV4};

use super::buffer::{self, parse_ipv4, verify_icmp};
use super::{alg, answer, fragments, requests, vrf, Path};
use crate::engine::alg::Alg;
use crate::engine::counters::{Direction, Reason};
use crate::engine::nat::{ControlConnection, Holder, Translation};
use crate::engine::packet::rewrite::End;
use crate::engine::packet::{ecn, ipv4, ipv6, Packet};
use crate::engine::ports::PortSet;
use crate::engine::table::{Lookup, RowRef};
use crate::engine::verdict::answer::Answer;
use crate::engine::verdict::identifiers::{may_collide, SAFE_SIZE};
use crate::engine::verdict::misses::Miss;
use crate::engine::verdict::subscriber_limits::{Class, Refused};
use crate::engine::verdict::upstream::{is_stateless, judge, Verdict};
use crate::sys::sched::coarse_now;
use crate::sys::skb::{Readable, SkBuff};

/// Whose packet is delivered, and what changes in its IPv4 header.
#[derive(Clone, Copy)]
struct Delivery<'a> {
    holder: Holder<'a>,
    /// DSCP and ECN after decapsulation.
    tos: u8,
    /// The port set from which the packet gets a new identifier, if it needs one.
    identifiers: Option<PortSet>,
}

/// Handles an IPv4 packet that came under the header `outer`. `lookup` may have found its row.
pub(super) fn handle(path: &Path<'_>, skb: SkBuff, outer: &ipv6::Header, lookup: Lookup) {
    let Some(skb) = forward_stateless(path, skb, outer, lookup) else {
        return;
    };
    let (mut next, mut outer, mut was_reassembled) = (Some(skb), *outer, false);
    while let Some(skb) = next {
        next = handle_packet(path, skb, &outer, lookup, was_reassembled);
        // A reassembled datagram has the marks of its fragments' outer headers already.
        (was_reassembled, outer.traffic_class) = (true, 0);
    }
}

/// Forwards the TCP and UDP of a stateless row that need no new identifier, and returns anything else.
///
/// `handle_packet` would do the same to these packets. Natively, this shortcut raises their rate by 45%.
fn forward_stateless(
    path: &Path<'_>,
    skb: SkBuff,
    outer: &ipv6::Header,
    lookup: Lookup,
) -> Option<SkBuff> {
    let packet = Packet::parse_plain(skb.head(), skb.size()).filter(|packet| {
        lookup.has_row() && (packet.ip.dont_fragment || packet.ip.total_len <= SAFE_SIZE.into())
    });
    let Some(packet) = packet else {
        return Some(skb);
    };
    let row = (packet.source()).and_then(|end| path.table.stateless_owner(lookup, end));
    match (row, ecn::decapsulated(outer.traffic_class, packet.ip.tos)) {
        (Some(row), Some(tos)) if is_stateless(&path.context(), outer.tunnel(), &packet, row) => {
            let (holder, identifiers) = (Holder::Row(row), None);
            deliver(
                path,
                skb,
                &packet,
                &Delivery {
                    holder,
                    tos,
                    identifiers,
                },
            );
            None
        }
        _ => Some(skb),
    }
}

/// Carries out the verdict on a packet. Returns the datagram, if the packet is the fragment that
/// completes one.
#[inline(never)]
fn handle_packet(
    path: &Path<'_>,
    mut skb: SkBuff,
    outer: &ipv6::Header,
    lookup: Lookup,
    was_reassembled: bool,
) -> Option<SkBuff> {
    let packet = &mut match parse_ipv4(&mut skb) {
        Ok(packet) => packet,
        Err(reason) => {
            path.discard_from(outer.source, skb, reason);
            return None;
        }
    };
    let Some(tos) = ecn::decapsulated(outer.traffic_class, packet.ip.tos) else {
        refuse_congested(path, skb, outer.source);
        return None;
    };
    match &path.charged(|| judge(&path.context(), outer.tunnel(), packet, lookup)) {
        &Verdict::Forward(row) => {
            let may_be_fragmented = was_reassembled || !skb.fits(packet.ip.header_len, SAFE_SIZE);
            let identifiers = Some(row.ports())
                .filter(|&ports| may_be_fragmented && may_collide(&packet.ip, ports));
            let holder = Holder::Row(row);
            deliver_each(
                path,
                skb,
                packet,
                &Delivery {
                    holder,
                    tos,
                    identifiers,
                },
            );
        }
        Verdict::Translate(to) => match Alg::of(packet, Direction::Upstream) {
            None => translate(path, skb, packet, to, tos),
            Some(alg) => translate_control(path, skb, packet, to, tos, (alg, outer.source)),
        },
        &Verdict::Reassemble(holder) => {
            let from = Some((holder.subscriber(), outer.source));
            return fragments::gather_ipv4(path, skb, &ipv4::Header { tos, ..packet.ip }, from);
        }
        &Verdict::Probe(row) => answer_probe(path, skb, packet, outer, row),
        &Verdict::Echo(holder) => answer::echo(path, skb, packet, outer.tunnel(), holder),
        &Verdict::Request(holder) => {
            match requests::pass_on(path, &mut skb, packet, outer.tunnel(), holder) {
                Ok(()) => skb.consume(),
                Err(reason) => refuse(path, skb, packet, outer, holder, reason),
            }
        }
        &Verdict::Refuse(reason, holder) => refuse(path, skb, packet, outer, holder, reason),
        Verdict::UnknownB4 => {
            path.report(|cx| Miss::upstream(cx, outer.source));
            path.discard(skb, Reason::UnknownB4, None);
        }
    }
    None
}

/// Translates a segment for the server port of an ALG, which may edit the segment first.
#[cold]
fn translate_control<'a>(
    path: &'a Path<'_>,
    skb: SkBuff,
    packet: &mut Packet,
    to: &Translation<'a>,
    tos: u8,
    (alg, b4): (Alg, Ipv6Addr),
) {
    let connection = ControlConnection {
        alg,
        holder: to.holder,
        b4,
        public: to.source,
        server: SocketAddrV4::new(
            packet.ip.destination,
            packet.payload.destination_port().unwrap_or(0),
        ),
        direction: Direction::Upstream,
    };
    alg::pass(path, &connection, skb, packet, |skb, packet| {
        translate(path, skb, packet, to, tos)
    });
}

/// Gives a packet its public source, and delivers it.
fn translate(path: &Path<'_>, mut skb: SkBuff, packet: &mut Packet, to: &Translation<'_>, tos: u8) {
    let translated = verify_icmp(&skb, packet)
        .and_then(|()| buffer::translate(&mut skb, packet, End::Source, to.source));
    if let Err(reason) = translated {
        return path.discard(skb, reason, Some(to.holder));
    }
    let delivery = Delivery {
        holder: to.holder,
        tos,
        identifiers: to.identifiers(&packet.ip),
    };
    deliver_each(path, skb, packet, &delivery);
}

/// Delivers a packet. An aggregate that needs new identifiers is split first, since the kernel would
/// count the identifiers of its segments on, out of the subscriber's port set.
fn deliver_each(path: &Path<'_>, skb: SkBuff, packet: &Packet, delivery: &Delivery<'_>) {
    match delivery.identifiers.is_some() && skb.is_aggregate() {
        true => path.for_each_segment(skb, packet, delivery.holder, |skb, packet| {
            deliver(path, skb, packet, delivery)
        }),
        false => deliver(path, skb, packet, delivery),
    }
}

/// Finishes a packet's headers, counts it, and hands it to the kernel's IPv4.
fn deliver(path: &Path<'_>, mut skb: SkBuff, packet: &Packet, delivery: &Delivery<'_>) {
    let (holder, traffic) = (delivery.holder, packet.traffic(skb.segments()));
    if vrf::would_leak(path, packet.ip.source, packet.ip.destination) {
        return path.discard(skb, Reason::NoRoute, Some(holder));
    } else if !path.is_within_rate(holder, traffic) {
        return path.discard(skb, Reason::OverRate, Some(holder));
    }
    let tos = path.context().marked(holder, delivery.tos);
    let edited = edit_header(path, &mut skb, packet, tos, delivery.identifiers);
    match edited.and(path.clamp_mss(&mut skb, packet)) {
        Ok(()) => {
            path.count_forwarded(Direction::Upstream, holder, traffic);
            path.device.receive(skb);
        }
        Err(reason) => path.discard(skb, reason, Some(holder)),
    }
}

/// Gives a packet its DS field, and an identifier from the port set `identifiers` if it needs one.
#[inline(always)]
pub(super) fn edit_header(
    path: &Path<'_>,
    skb: &mut SkBuff,
    packet: &Packet,
    tos: u8,
    identifiers: Option<PortSet>,
) -> Result<(), Reason> {
    let mut ip = ipv4::Header { tos, ..packet.ip };
    if let Some(set) = identifiers {
        ip.id = path.aftr.identifiers.next(&ip, set);
    }
    match (ip.tos, ip.id) == (packet.ip.tos, packet.ip.id) {
        true => Ok(()),
        false => write_header(skb, ip),
    }
}

#[inline(never)]
fn write_header(skb: &mut SkBuff, ip: ipv4::Header) -> Result<(), Reason> {
    ip.write(skb.writable(ip.header_len)?)
        .ok_or(Reason::Malformed)
}

#[cold]
fn answer_probe(
    path: &Path<'_>,
    skb: SkBuff,
    packet: &Packet,
    outer: &ipv6::Header,
    row: RowRef<'_>,
) {
    let (answer, holder) = (Answer::to_probe(path.settings), Holder::Row(row));
    match answer::to_subscriber(path, answer, Class::Probe, outer, holder, &skb, packet) {
        true => skb.consume(),
        false => path.discard(skb, Reason::Unanswered, Some(holder)),
    }
}

/// Drops a subscriber's packet, notes its source for the operator, and sends any error that is due.
#[cold]
fn refuse(
    path: &Path<'_>,
    skb: SkBuff,
    packet: &Packet,
    outer: &ipv6::Header,
    holder: Holder<'_>,
    reason: Reason,
) {
    if let (Holder::Pool(_), Reason::WrongSource) = (holder, reason) {
        // The B4 may use the pool, but it sends from a public address and so needs a row.
        path.report(|cx| Miss::upstream(cx, outer.source));
    }
    let now = coarse_now();
    if let Some(refused) = Refused::of(packet, reason, now) {
        let limits = &path.aftr.subscriber_limits;
        limits.note(holder.subscriber(), now, |record| {
            record.last_refused = Some(refused)
        });
    }
    if let Some(answer) = Answer::to_refused(packet, reason, holder, &path.context()) {
        answer::to_subscriber(path, answer, Class::Error, outer, holder, &skb, packet);
    }
    path.discard(skb, reason, Some(holder));
}

/// Drops a packet whose outer header has a mark of congestion that its own header cannot take.
#[cold]
fn refuse_congested(path: &Path<'_>, skb: SkBuff, b4: Ipv6Addr) {
    let holder = path.context().identify(b4);
    path.discard(
        skb,
        holder.map_or(Reason::UnknownB4, |_| Reason::Congestion),
        holder,
    );
}
