// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tells the operator's log of a subscriber whose new flows a limit refuses (RFC 8158, section 5.2).

use super::outbound::Outbound;
use crate::engine::collections::hash_table::Key;
use crate::engine::counters::Reason;
use crate::engine::nat::session::Flow;
use crate::engine::nat::state::{Exhaustion, Notice, Subscriber};

/// The least time between two reports about the same subscriber, limit and protocol.
const QUIET_SECONDS: u32 = 60;

/// The most reports a second of a device.
const RATE: u32 = 1000;

/// Reports a refused flow, if `reason` is a limit.
#[cold]
#[inline(never)]
pub(super) fn report(
    subscriber: &Subscriber<'_, '_>,
    packet: &Outbound<'_>,
    flow: &Flow,
    reason: Reason,
) {
    let (cx, settings) = (subscriber.cx, subscriber.cx.settings);
    let limit = match reason {
        _ if cx.dry_run => return,
        Reason::MappingQuota => subscriber.quotas().mappings,
        Reason::MappingRate => settings.mapping_rate,
        Reason::DeviceFull => settings.device_max_mappings,
        Reason::NoFreePort | Reason::NoFreeBlock => 0,
        _ => return,
    };
    let (repeats, limiter) = &cx.nat.exhaustions;
    let kind = ((reason as u64) << u8::BITS) | flow.protocol as u64;
    let subject = subscriber.prefix.words().into_iter().chain([kind]);
    let period = (subscriber.now / QUIET_SECONDS).into();
    if repeats.is_due(subject, period, || {
        limiter.allow(cx.environment.now(), RATE)
    }) {
        let block = || Some(subscriber.state.mappings.port_sets.iter().next()?.1.address);
        cx.environment.notify(&Notice::Exhausted(Exhaustion {
            subscriber: subscriber.prefix,
            ipv4: packet.holder.row().map(|row| row.ipv4()).or_else(block),
            protocol: flow.protocol,
            reason,
            limit,
        }));
    }
}
