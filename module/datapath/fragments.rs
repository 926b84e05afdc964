// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Passes fragments to the reassemblers, and makes one packet of a complete datagram.

use core::net::Ipv6Addr;

use super::buffer::parse;
use super::Path;
use crate::engine::counters::{Event, Reason};
use crate::engine::packet::ipv4;
use crate::engine::packet::ipv6::{self, Content, FragmentHeader};
use crate::engine::prefix::Prefix;
use crate::engine::reassembly::{Fragment, Identity, Loss, Sender};
use crate::sys::memory::is_charging;
use crate::sys::sched::coarse_now;
use crate::sys::skb::{Detached, Readable, SkBuff};

/// Takes a fragment of a tunnel packet, whose fragment header is at `offset`.
///
/// If that completes the tunnel packet, it is returned with its outer header and the offset of its
/// IPv4 packet.
#[inline(never)]
pub(super) fn gather_ipv6(
    path: &Path<'_>,
    skb: SkBuff,
    outer: &ipv6::Header,
    offset: usize,
    header: FragmentHeader,
) -> Option<(SkBuff, ipv6::Header, usize)> {
    let cx = path.context();
    let subscriber = match cx.identify(outer.source) {
        Some(holder) if !cx.is_blocked(outer.source) => holder.subscriber(),
        holder => {
            path.discard(
                skb,
                holder.map_or(Reason::UnknownB4, |_| Reason::Blocked),
                holder,
            );
            return None;
        }
    };
    let payload = offset.saturating_add(FragmentHeader::LEN);
    let fragment = Fragment {
        sender: Sender::Subscriber(subscriber),
        identity: Identity::Ipv6(outer.source.into(), outer.destination, header.id),
        offset: header.offset.into(),
        len: skb.size().saturating_sub(payload),
        more: header.more,
        tos: outer.traffic_class,
    };
    // The first fragment keeps its fragment header, which says what the payload is.
    let unwanted = if header.offset == 0 { offset } else { payload };
    let (mut whole, traffic_class) = gather(path, skb, &fragment, unwanted)?;
    let content = parse(&mut whole, |view| {
        Content::find(
            FragmentHeader::parse(view)?.next_header,
            view.skip(FragmentHeader::LEN)?,
        )
    });
    match content {
        Ok(Content::Ipv4(offset)) => Some((
            whole,
            ipv6::Header {
                traffic_class,
                ..*outer
            },
            offset,
        )),
        _ => {
            path.discard_from(
                outer.source,
                whole,
                content.err().unwrap_or(Reason::Malformed),
            );
            None
        }
    }
}

/// Takes an IPv4 fragment from a subscriber's B4 or from the Internet.
///
/// If that completes the datagram, it is returned.
#[inline(never)]
pub(super) fn gather_ipv4(
    path: &Path<'_>,
    skb: SkBuff,
    ip: &ipv4::Header,
    from: Option<(Prefix, Ipv6Addr)>,
) -> Option<SkBuff> {
    let fragment = Fragment::of_ipv4(ip, from);
    let unwanted = if ip.fragment_offset == 0 {
        0
    } else {
        ip.header_len
    };
    let (mut whole, tos) = gather(path, skb, &fragment, unwanted)?;
    let total_len = whole.size();
    let rewritten = parse(&mut whole, ipv4::Header::parse_fields).and_then(|first| {
        let ip = first.of_whole(total_len, tos).ok_or(Reason::Malformed)?;
        ip.write(whole.writable(ip.header_len)?)
            .ok_or(Reason::Malformed)
    });
    match rewritten {
        Ok(()) => Some(whole),
        Err(reason) => lose(path, fragment.sender, reason, 1),
    }
}

/// Holds a fragment without its first `unwanted` bytes. If that completes the datagram, it is
/// returned with its TOS.
fn gather(
    path: &Path<'_>,
    skb: SkBuff,
    fragment: &Fragment,
    unwanted: usize,
) -> Option<(SkBuff, u8)> {
    let sender = fragment.sender;
    if skb.is_aggregate() || skb.has_stray_checksum() {
        return lose(path, sender, Reason::Malformed, 1);
    }
    let keep = |part: Detached| match is_charging() {
        true => part.into_charged(),
        false => Ok(part),
    };
    let Ok(part) = path.charged(|| skb.detach(unwanted).and_then(keep)) else {
        return lose(path, sender, Reason::NoMemory, 1);
    };
    let memory = part.memory();
    let mut datagram = path.charged(|| {
        path.aftr.reassembler(path.direction).insert(
            fragment,
            (part, memory),
            coarse_now(),
            path.settings,
            |loss| path.count_loss(loss),
        )
    })?;
    let fragments = datagram.fragments();
    let Some(tos) = datagram.tos() else {
        return lose(path, sender, Reason::Congestion, fragments);
    };
    let Ok(whole) = Detached::join(datagram.take_packets()) else {
        return lose(path, sender, Reason::NoMemory, fragments);
    };
    path.aftr
        .stats
        .count_events(Event::FragmentJoined, fragments as u64);
    path.aftr.stats.count_event(Event::DatagramReassembled);
    Some((whole, tos))
}

fn lose<T>(path: &Path<'_>, sender: Sender, reason: Reason, fragments: usize) -> Option<T> {
    path.count_loss(Loss {
        sender,
        reason,
        fragments,
    });
    None
}
