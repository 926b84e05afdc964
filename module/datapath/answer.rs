// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The AFTR's own messages.
//!
//! The kernel could not route them to the right B4, and would make all the subscribers of an
//! address share one rate limit.

use super::{tunnel, Path};
use crate::engine::address::AFTR_IPV4;
use crate::engine::counters::Event;
use crate::engine::offenders::Class;
use crate::engine::packet::ipv6::{self, Tunnel};
use crate::engine::packet::{icmp, ipv4, Packet};
use crate::engine::table::Entry;
use crate::engine::upstream::Answer;
use crate::sys::sched::coarse_now;
use crate::sys::skb::SkBuff;

/// Answers a packet through the tunnel that it came from, if the rate limits allow.
#[cold]
pub(super) fn to_subscriber(
    path: &Path<'_>,
    answer: Answer,
    class: Class,
    ends: Tunnel,
    row: Entry<'_>,
    skb: &SkBuff,
    packet: &Packet,
) {
    if !path
        .aftr
        .offenders
        .allow(ends.b4, class, coarse_now(), path.settings)
    {
        return path.aftr.stats.count_event(Event::AnswerRateLimited);
    }
    let sent = answer
        .error(path.table, path.settings, row)
        .and_then(|error| build(error, skb, &packet.ip))
        .map(|message| tunnel::send(path, &ipv6::Header::toward(ends), message, ipv4::HEADER_LEN));
    path.aftr.stats.count_event(match (sent, class) {
        (Some(Ok(())), Class::Probe) => Event::ProbeAnswered,
        (Some(Ok(())), Class::Error) => Event::ErrorSent,
        _ => Event::AnswerFailed,
    });
}

fn build(error: icmp::Error, about: &SkBuff, header: &ipv4::Header) -> Option<SkBuff> {
    let len = error.quote_len(header).checked_add(icmp::QUOTE_OFFSET)?;
    let mut message = SkBuff::zeroed(len.try_into().ok()?).ok()?;
    let bytes = message.writable(len).ok()?;
    about.copy_to(0, bytes.get_mut(icmp::QUOTE_OFFSET..)?)?;
    error.write(header, AFTR_IPV4, bytes)?;
    Some(message)
}
