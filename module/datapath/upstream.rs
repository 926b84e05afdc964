// SPDX-License-Identifier: GPL-2.0 OR MIT

//! From the tunnel to IPv4 routing.

use super::{answer, fragments, parse, parse_ipv4, translate, tunnel_error, verify_icmp, Path};
use crate::engine::answer::Answer;
use crate::engine::context::Holder;
use crate::engine::counters::Reason;
use crate::engine::identifiers::{may_collide, SAFE_SIZE};
use crate::engine::nat::Translation;
use crate::engine::offenders::{Class, Refused};
use crate::engine::packet::ipv6::{self, Content};
use crate::engine::packet::rewrite::End;
use crate::engine::packet::{ecn, Packet, View};
use crate::engine::ports::PortSet;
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
        match (judge(&path.context(), outer.tunnel(), &packet), tos) {
            (Verdict::UnknownB4, _) => return path.discard(skb, Reason::UnknownB4, None),
            (_, None) => return path.discard_from(outer.source, skb, Reason::Congestion),
            (Verdict::Forward(row), Some(tos)) => {
                let at_risk = may_collide(&packet.ip, row.ports())
                    && (was_reassembled || !skb.fits(packet.ip.header_len, SAFE_SIZE));
                let identifiers = at_risk.then(|| row.ports());
                return forward(path, skb, &packet, Holder::Row(row), tos, identifiers);
            }
            (Verdict::Translate(to), Some(tos)) => {
                return forward_translated(path, skb, &mut packet, &to, tos)
            }
            (Verdict::Reassemble(holder), Some(tos)) => {
                let from = Some((holder.subscriber(), outer.source));
                packet.ip.tos = tos;
                let Some(whole) = fragments::gather_ipv4(path, skb, &packet.ip, from) else {
                    return;
                };
                (skb, stripped, was_reassembled) = (whole, Ok(()), true);
                outer.traffic_class = 0;
            }
            (Verdict::Probe(row), _) => {
                let answer = Answer::to_probe(path.settings);
                answer::to_subscriber(
                    path,
                    answer,
                    Class::Probe,
                    &outer,
                    Holder::Row(row),
                    &skb,
                    &packet,
                );
                return skb.consume();
            }
            (Verdict::Echo(holder), _) => {
                return answer::echo(path, skb, &packet, outer.tunnel(), holder)
            }
            (Verdict::Refuse(reason, holder), _) => {
                return refuse(path, skb, &packet, &outer, holder, reason)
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
    holder: Holder<'_>,
    reason: Reason,
) {
    let now = coarse_now();
    if let Some(refused) = Refused::of(packet, reason, now) {
        path.aftr
            .offenders
            .note(holder.subscriber(), now, |record| {
                record.last_refused = Some(refused)
            });
    }
    if let Some(answer) = Answer::to_refused(packet, reason, path.settings) {
        answer::to_subscriber(path, answer, Class::Error, outer, holder, &skb, packet);
    }
    path.discard(skb, reason, Some(holder));
}

fn forward_translated(
    path: &Path<'_>,
    mut skb: SkBuff,
    packet: &mut Packet,
    to: &Translation<'_>,
    tos: u8,
) {
    match verify_icmp(&skb, packet)
        .and_then(|()| translate(&mut skb, packet, End::Source, to.source))
    {
        Ok(()) => {
            // The hosts behind a NAT pick their identifiers apart (RFC 6864, section 5.3.1).
            let identifiers = (!packet.ip.dont_fragment).then_some(to.ports);
            forward(path, skb, packet, to.holder, tos, identifiers);
        }
        Err(reason) => path.discard(skb, reason, Some(to.holder)),
    }
}

/// `identifiers` is the set from which the packet gets a new identifier, if it needs one.
fn forward(
    path: &Path<'_>,
    skb: SkBuff,
    packet: &Packet,
    holder: Holder<'_>,
    tos: u8,
    identifiers: Option<PortSet>,
) {
    let deliver =
        |skb: SkBuff, packet: &Packet| deliver(path, skb, packet, holder, tos, identifiers);
    if identifiers.is_some() && skb.is_aggregate() {
        // The kernel would number the segments on, out of the subscriber's set.
        path.for_each_segment(skb, packet, holder, deliver);
    } else {
        deliver(skb, packet);
    }
}

fn deliver(
    path: &Path<'_>,
    mut skb: SkBuff,
    packet: &Packet,
    holder: Holder<'_>,
    tos: u8,
    identifiers: Option<PortSet>,
) {
    let mut ip = packet.ip;
    ip.tos = tos;
    if let Some(set) = identifiers {
        ip.id = path.aftr.identifiers.next(&ip, set);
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
            path.count_forwarded(holder, packet.traffic(skb.segments()));
            path.device.receive(skb);
        }
        Err(reason) => path.discard(skb, reason, Some(holder)),
    }
}
