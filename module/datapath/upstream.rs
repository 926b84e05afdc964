// SPDX-License-Identifier: GPL-2.0 OR MIT

//! From the tunnel to IPv4 routing.

use core::net::{Ipv6Addr, SocketAddrV4};

use super::{
    alg, answer, fragments, parse_ipv4, requests, step, translate, verify_icmp, vrf, Path,
};
use crate::engine::alg::Alg;
use crate::engine::counters::{Direction, Reason};
use crate::engine::nat::{ControlConnection, Holder, Translation};
use crate::engine::packet::rewrite::End;
use crate::engine::packet::{ecn, ipv4, ipv6, Packet};
use crate::engine::ports::PortSet;
use crate::engine::table::Lookup;
use crate::engine::verdict::answer::Answer;
use crate::engine::verdict::identifiers::{may_collide, SAFE_SIZE};
use crate::engine::verdict::misses::Miss;
use crate::engine::verdict::subscriber_limits::{Class, Refused};
use crate::engine::verdict::upstream::{judge, short_cut, Verdict};
use crate::sys::sched::coarse_now;
use crate::sys::skb::{Readable, SkBuff};

/// Handles an IPv4 packet that came under `outer`. `lookup` may have found its row.
#[inline(always)]
pub(super) fn handle_decapsulated(
    path: &Path<'_>,
    skb: SkBuff,
    outer: &ipv6::Header,
    lookup: Lookup,
) {
    if let Some(skb) =
        forward_stateless(path, skb, outer, lookup).and_then(|skb| handle_plain(path, skb, outer))
    {
        handle_any(path, skb, *outer);
    }
}

/// Forwards the TCP and UDP of a stateless row that need no new identifier, and returns anything else.
#[inline(never)]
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
    let row = packet
        .source()
        .and_then(|end| path.table.owner_from(lookup, end));
    match (row, ecn::decapsulated(outer.traffic_class, packet.ip.tos)) {
        (Some(row), Some(tos)) if short_cut(&path.context(), outer.tunnel(), &packet, row) => {
            deliver(path, skb, &packet, Holder::Row(row), tos, None);
            None
        }
        _ => Some(skb),
    }
}

/// Handles plain TCP and UDP that no ALG could want, and returns anything else.
#[inline(never)]
fn handle_plain(path: &Path<'_>, skb: SkBuff, outer: &ipv6::Header) -> Option<SkBuff> {
    match Packet::parse_plain(skb.head(), skb.size()) {
        Some(packet) if Alg::of(&packet, Direction::Upstream).is_none() => {
            handle::<true>(path, skb, outer, packet, false).and(None)
        }
        _ => Some(skb),
    }
}

/// Handles the IPv4 packet that came under `outer`.
#[inline(never)]
fn handle_any(path: &Path<'_>, mut skb: SkBuff, mut outer: ipv6::Header) {
    // A reassembled packet comes round once more, and is then no fragment.
    let mut was_reassembled = false;
    loop {
        let whole = match parse_ipv4(&mut skb) {
            Ok(packet) => handle::<false>(path, skb, &outer, packet, was_reassembled),
            Err(reason) => return path.discard_from(outer.source, skb, reason),
        };
        let Some(whole) = whole else { return };
        (skb, was_reassembled, outer.traffic_class) = (whole, true, 0);
    }
}

/// Returns the datagram, if the packet is the fragment that completes one.
#[inline(always)]
fn handle<const IS_PLAIN: bool>(
    path: &Path<'_>,
    mut skb: SkBuff,
    outer: &ipv6::Header,
    mut packet: Packet,
    was_reassembled: bool,
) -> Option<SkBuff> {
    let Some(tos) = ecn::decapsulated(outer.traffic_class, packet.ip.tos) else {
        let holder = path.context().identify(outer.source);
        path.discard(
            skb,
            holder.map_or(Reason::UnknownB4, |_| Reason::Congestion),
            holder,
        );
        return None;
    };
    let verdict = path.charged(
        #[inline(always)]
        || {
            step::<IS_PLAIN, _>(
                #[inline(always)]
                || judge(&path.context(), outer.tunnel(), &packet),
            )
        },
    );
    let (holder, identifiers) = match verdict {
        Verdict::Forward(row) => {
            let is_at_risk = !packet.ip.dont_fragment
                && (was_reassembled || !skb.fits(packet.ip.header_len, SAFE_SIZE));
            let identifiers = is_at_risk.then(|| row.ports());
            (
                Holder::Row(row),
                identifiers.filter(|&ports| may_collide(&packet.ip, ports)),
            )
        }
        Verdict::Translate(to) => {
            if let Some(alg) = Alg::of(&packet, Direction::Upstream).filter(|_| !IS_PLAIN) {
                skb = pass_control(path, skb, &{ packet }, outer.source, alg, &{ to }, tos)?;
            }
            let translated = step::<IS_PLAIN, _>(
                #[inline(always)]
                || {
                    verify_icmp(&skb, &packet).and(translate(
                        &mut skb,
                        &mut packet,
                        End::Source,
                        to.source,
                    ))
                },
            );
            if let Err(reason) = translated {
                path.discard(skb, reason, Some(to.holder));
                return None;
            }
            // The hosts behind a NAT pick their identifiers apart (RFC 6864, section 5.3.1).
            (to.holder, (!packet.ip.dont_fragment).then_some(to.ports))
        }
        verdict => return hold_back(path, skb, &{ *outer }, &{ packet }, verdict, tos),
    };
    if identifiers.is_some() && skb.is_aggregate() {
        // The kernel would number the segments on, out of the subscriber's set.
        path.for_each_segment(skb, &{ packet }, holder, move |skb, packet| {
            deliver(path, skb, packet, holder, tos, identifiers)
        });
    } else {
        step::<IS_PLAIN, _>(
            #[inline(always)]
            || deliver(path, skb, &packet, holder, tos, identifiers),
        );
    }
    None
}

/// Forwards a packet for the port of an ALG, or returns it if no ALG follows its connection.
#[cold]
fn pass_control<'a>(
    path: &'a Path<'_>,
    skb: SkBuff,
    packet: &Packet,
    b4: Ipv6Addr,
    alg: Alg,
    to: &Translation<'a>,
    tos: u8,
) -> Option<SkBuff> {
    let server = SocketAddrV4::new(
        packet.ip.destination,
        packet.payload.destination_port().unwrap_or(0),
    );
    let control = ControlConnection {
        alg,
        holder: to.holder,
        b4,
        public: to.source,
        server,
        direction: Direction::Upstream,
    };
    if !alg::is_followed(path, &control, packet) {
        return Some(skb);
    }
    alg::pass(
        path,
        &control,
        skb,
        packet,
        |mut skb, mut packet| match translate(&mut skb, &mut packet, End::Source, to.source) {
            Ok(()) => deliver(
                path,
                skb,
                &packet,
                to.holder,
                tos,
                (!packet.ip.dont_fragment).then_some(to.ports),
            ),
            Err(reason) => path.discard(skb, reason, Some(to.holder)),
        },
    );
    None
}

/// Carries out the verdicts that do not forward the packet.
#[inline(never)]
fn hold_back(
    path: &Path<'_>,
    mut skb: SkBuff,
    outer: &ipv6::Header,
    packet: &Packet,
    verdict: Verdict<'_>,
    tos: u8,
) -> Option<SkBuff> {
    match verdict {
        Verdict::Reassemble(holder) => {
            let from = Some((holder.subscriber(), outer.source));
            return fragments::gather_ipv4(path, skb, &ipv4::Header { tos, ..packet.ip }, from);
        }
        Verdict::Probe(row) => {
            let answer = Answer::to_probe(path.settings);
            let holder = Holder::Row(row);
            match answer::to_subscriber(path, answer, Class::Probe, outer, holder, &skb, packet) {
                true => skb.consume(),
                false => path.discard(skb, Reason::Unanswered, Some(holder)),
            }
        }
        Verdict::Request(holder) => {
            match requests::pass_on(path, &mut skb, packet, outer.tunnel(), holder) {
                Ok(()) => skb.consume(),
                Err(reason) => refuse(path, skb, packet, outer, holder, reason),
            }
        }
        Verdict::Echo(holder) => answer::echo(path, skb, packet, outer.tunnel(), holder),
        Verdict::Refuse(reason, holder) => refuse(path, skb, packet, outer, holder, reason),
        _ => {
            path.report(|cx| Miss::upstream(cx, outer.source));
            path.discard(skb, Reason::UnknownB4, None);
        }
    }
    None
}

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
        // The pool would serve this B4, but it has a public address.
        path.report(|cx| Miss::upstream(cx, outer.source));
    }
    let now = coarse_now();
    if let Some(refused) = Refused::of(packet, reason, now) {
        path.aftr
            .subscriber_limits
            .note(holder.subscriber(), now, |record| {
                record.last_refused = Some(refused)
            });
    }
    if let Some(answer) = Answer::to_refused(packet, reason, path.settings) {
        answer::to_subscriber(path, answer, Class::Error, outer, holder, &skb, packet);
    }
    path.discard(skb, reason, Some(holder));
}

/// `identifiers` is the set from which the packet gets a new identifier, if it needs one.
#[inline(always)]
fn deliver(
    path: &Path<'_>,
    mut skb: SkBuff,
    packet: &Packet,
    holder: Holder<'_>,
    tos: u8,
    identifiers: Option<PortSet>,
) {
    if vrf::would_leak(path, packet.ip.source, packet.ip.destination) {
        return path.discard(skb, Reason::NoRoute, Some(holder));
    }
    let edited = edit_header(path, &mut skb, packet, tos, identifiers);
    match edited.and(path.clamp_mss(&mut skb, packet)) {
        Ok(()) => {
            path.count_forwarded(Direction::Upstream, holder, packet.traffic(skb.segments()));
            path.device.receive(skb);
        }
        Err(reason) => path.discard(skb, reason, Some(holder)),
    }
}

/// Gives a packet its DS field, and an identifier from `identifiers` if it needs one.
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
