// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The limits on a subscriber's mappings and sessions, and on the device's (RFC 6888, REQ-4 and REQ-5).

use crate::engine::counters::Reason;
use crate::engine::nat::session::{filtering, Flow, Outside};
use crate::engine::nat::state::Subscriber;

/// A quota of mappings allows this many times as many sessions.
const SESSIONS_PER_MAPPING: u32 = 4;

/// Checks that a flow may have a new mapping. Unless this is a dry run, that uses up some of the
/// subscriber's `mapping-rate`.
pub fn check_new_mapping(subscriber: &Subscriber<'_, '_>, flow: &Flow) -> Result<(), Reason> {
    let (cx, settings) = (subscriber.cx, subscriber.cx.settings);
    if subscriber.state.mappings.dynamic() >= settings.max_mappings {
        return Err(Reason::MappingQuota);
    } else if cx.nat.mappings() >= settings.device_max_mappings {
        return Err(Reason::DeviceFull);
    }
    check_sessions(subscriber, None, flow)?;
    let (limiter, now) = (&subscriber.state.new_mappings, cx.environment.now());
    let is_within_rate = match cx.dry_run {
        true => limiter.would_allow(now, settings.mapping_rate),
        false => limiter.allow(now, settings.mapping_rate),
    };
    is_within_rate.then_some(()).ok_or(Reason::MappingRate)
}

/// Checks that there is room for any session that an outbound packet would add. Without `outside`,
/// the packet's mapping is a new one.
pub fn check_sessions(
    subscriber: &Subscriber<'_, '_>,
    outside: Option<Outside>,
    flow: &Flow,
) -> Result<(), Reason> {
    let (settings, mappings) = (subscriber.cx.settings, &subscriber.state.mappings);
    let is_full =
        |sessions: u32, quota: u32| sessions >= quota.saturating_mul(SESSIONS_PER_MAPPING);
    let reason = if is_full(mappings.session_count(), settings.max_mappings) {
        Reason::MappingQuota
    } else if is_full(subscriber.cx.nat.sessions(), settings.device_max_mappings) {
        Reason::DeviceFull
    } else {
        return Ok(());
    };
    match filtering::adds_session(mappings, outside, flow, settings) {
        true => Err(reason),
        false => Ok(()),
    }
}

/// How many more mappings the subscriber's quota and the device's allow.
pub fn mappings_left(subscriber: &Subscriber<'_, '_>) -> u32 {
    let (cx, settings) = (subscriber.cx, subscriber.cx.settings);
    let own = settings
        .max_mappings
        .saturating_sub(subscriber.state.mappings.dynamic());
    own.min(
        settings
            .device_max_mappings
            .saturating_sub(cx.nat.mappings()),
    )
}
