// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The ICMP messages and the TCP resets that the AFTR sends.
//!
//! The module builds these itself. The kernel could not route them to the right B4, and would make
//! all the subscribers of an address share one rate limit.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::buffer::{parse_ipv4, translate, verify_icmp};
use super::tunnel::TunnelRoute;
use super::{vrf, Path};
use crate::engine::address::{self, AFTR_IPV4};
use crate::engine::counters::{Event, Reason};
use crate::engine::nat::Holder;
use crate::engine::packet::ipv6::{self, Tunnel};
use crate::engine::packet::rewrite::{translate_quote, End};
use crate::engine::packet::transport::Payload;
use crate::engine::packet::{icmp, icmpv6, ipv4, tcp, Packet};
use crate::engine::verdict::answer::Answer;
use crate::engine::verdict::downstream::route_error;
use crate::engine::verdict::subscriber_limits::Class;
use crate::sys::route4;
use crate::sys::sched::coarse_now;
use crate::sys::skb::{Readable, SkBuff};

/// The IPv4 packet that an error is about, of which the buffer may hold only the start.
pub(super) struct Quoted<'a> {
    pub(super) skb: &'a SkBuff,
    pub(super) offset: usize,
    pub(super) ip: &'a ipv4::Header,
    /// The destination that the packet's sender gave it, if the NAT has changed that.
    pub(super) public: Option<SocketAddrV4>,
}

impl<'a> Quoted<'a> {
    pub(super) fn whole(skb: &'a SkBuff, packet: &'a Packet) -> Self {
        Self {
            skb,
            offset: 0,
            ip: &packet.ip,
            public: None,
        }
    }

    /// A message that holds up to `most` bytes of the packet, after `headers` zeros.
    fn copy_after(&self, headers: usize, most: usize) -> Option<SkBuff> {
        let len = self
            .skb
            .size()
            .checked_sub(self.offset)?
            .min(most)
            .checked_add(headers)?;
        let mut message = SkBuff::zeroed(len.try_into().ok()?).ok()?;
        let quote = message.writable(len).ok()?.get_mut(headers..)?;
        self.skb.copy_to(self.offset.try_into().ok()?, quote)?;
        Some(message)
    }

    fn icmp_error(&self, error: icmp::Error, source: Ipv4Addr) -> Option<SkBuff> {
        let mut message = self.copy_after(icmp::QUOTE_OFFSET, error.quote_len(self.ip))?;
        let bytes = message.writable(message.size()).ok()?;
        if let Some(public) = self.public {
            translate_quote(
                bytes.get_mut(ipv4::HEADER_LEN..)?,
                End::Destination,
                public,
                false,
            )
            .ok()?;
        }
        error.write(self.ip, source, bytes)?;
        Some(message)
    }
}

/// Answers a packet through the tunnel that it came from, whose header was `outer`. Tells whether
/// the answer was sent.
#[cold]
pub(super) fn to_subscriber(
    path: &Path<'_>,
    answer: Answer,
    class: Class,
    outer: &ipv6::Header,
    holder: Holder<'_>,
    skb: &SkBuff,
    packet: &Packet,
) -> bool {
    let about = Quoted::whole(skb, packet);
    limited(path, holder, class, || {
        match answer.icmp_error(path.table, holder.row()) {
            Some(error) => send_error(
                path,
                holder,
                outer.tunnel(),
                about.icmp_error(error, AFTR_IPV4)?,
            ),
            None if answer == Answer::Policy => send_policy_error(path, holder, outer, &about),
            None if answer == Answer::Reset => send_reset(path, holder, outer.tunnel(), packet),
            None => None,
        }
    })
}

/// Sends an error to whoever sent a packet to the subscriber `holder`.
#[cold]
pub(super) fn to_sender(
    path: &Path<'_>,
    error: icmp::Error,
    holder: Holder<'_>,
    about: &Quoted<'_>,
) {
    limited(path, holder, Class::Remote, || {
        let cx = path.context();
        if !cx.is_shared_out(about.ip.source) {
            let public = about
                .public
                .map_or(about.ip.destination, |public| *public.ip());
            let route = route4::Route::find(path.device, about.ip.source)
                .filter(|_| !vrf::would_leak(path, public, about.ip.source))?;
            let source = address::error_source(route.source());
            return route.send(about.icmp_error(error, source)?);
        }
        let mut message = about.icmp_error(error, AFTR_IPV4)?;
        let mut packet = parse_ipv4(&mut message).ok()?;
        let delivery = route_error(&cx, &packet)?;
        if let Some(inside) = delivery.inside {
            translate(&mut message, &mut packet, End::Destination, inside).ok()?;
        }
        send_error(path, delivery.holder, delivery.tunnel, message)
    });
}

/// Turns a ping of the AFTR into its reply. The reply is no larger, so it needs no rate limit.
#[cold]
pub(super) fn echo(
    path: &Path<'_>,
    mut skb: SkBuff,
    packet: &Packet,
    ends: Tunnel,
    holder: Holder<'_>,
) {
    skb.clear_arrival();
    let headers = packet.ip.header_len.saturating_add(icmp::HEADER_LEN);
    let turned = verify_icmp(&skb, packet).and_then(|()| {
        icmp::reply_to_echo(&packet.ip, skb.writable(headers)?).ok_or(Reason::Malformed)
    });
    match turned {
        Ok(reply) => {
            let sent = send(
                path,
                holder,
                &ipv6::Header::toward(ends, reply.tos),
                skb,
                reply.header_len,
            );
            path.aftr
                .stats
                .count_event(sent.map_or(Event::AnswerFailed, |()| Event::EchoAnswered));
            if sent.is_none() {
                path.count_drops(Reason::Unanswered, Some(holder), 1);
            }
        }
        Err(reason) => path.discard(skb, reason, Some(holder)),
    }
}

fn limited(
    path: &Path<'_>,
    holder: Holder<'_>,
    class: Class,
    send: impl FnOnce() -> Option<()>,
) -> bool {
    let event = match path
        .aftr
        .subscriber_limits
        .allow(holder.subscriber(), class, coarse_now(), path.settings)
        .then(send)
    {
        None => Event::AnswerRateLimited,
        Some(None) => Event::AnswerFailed,
        Some(Some(())) if class == Class::Probe => Event::ProbeAnswered,
        Some(Some(())) => Event::ErrorSent,
    };
    path.aftr.stats.count_event(event);
    matches!(event, Event::ProbeAnswered | Event::ErrorSent)
}

fn send_error(path: &Path<'_>, holder: Holder<'_>, ends: Tunnel, message: SkBuff) -> Option<()> {
    let outer = ipv6::Header::toward(ends, icmp::INTERNETWORK_CONTROL);
    send(path, holder, &outer, message, ipv4::HEADER_LEN)
}

fn send_reset(path: &Path<'_>, holder: Holder<'_>, ends: Tunnel, about: &Packet) -> Option<()> {
    let Payload::Transport { ports, tcp, .. } = about.payload else {
        return None;
    };
    let mut reset = SkBuff::zeroed(tcp::RESET_LEN as u16).ok()?;
    tcp::write_reset(&about.ip, ports, tcp, reset.writable(tcp::RESET_LEN).ok()?)?;
    send(
        path,
        holder,
        &ipv6::Header::toward(ends, 0),
        reset,
        ipv4::HEADER_LEN,
    )
}

/// Sends ICMPv6 "source address failed policy". It quotes the tunnel packet, without any extension
/// headers.
fn send_policy_error(
    path: &Path<'_>,
    holder: Holder<'_>,
    about_outer: &ipv6::Header,
    about: &Quoted<'_>,
) -> Option<()> {
    const HEADERS: usize = icmpv6::HEADER_LEN + ipv6::HEADER_LEN;
    let outer = ipv6::Header {
        next_header: ipv6::ICMPV6,
        ..ipv6::Header::toward(about_outer.tunnel(), icmp::INTERNETWORK_CONTROL)
    };
    let quoted_outer = ipv6::Header {
        next_header: ipv4::IPIP,
        ..*about_outer
    };
    let mut message = about.copy_after(HEADERS, icmpv6::MAX_QUOTE_LEN - ipv6::HEADER_LEN)?;
    let bytes = message.writable(message.size()).ok()?;
    *bytes.get_mut(icmpv6::HEADER_LEN..)?.first_chunk_mut()? =
        quoted_outer.to_bytes(about.skb.size());
    icmpv6::write_policy_error(&outer, bytes)?;
    send(path, holder, &outer, message, 0)
}

fn send(
    path: &Path<'_>,
    holder: Holder<'_>,
    outer: &ipv6::Header,
    message: SkBuff,
    transport_offset: usize,
) -> Option<()> {
    let route = TunnelRoute::find(path, outer, || 0).ok()?;
    let mtu = route.mtu(path, holder);
    route.send(message, transport_offset, Some(mtu)).ok()
}
