// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The limits on a subscriber's mappings and sessions, and on the device's (RFC 6888, REQ-4 and REQ-5).
//!
//! A subscriber has its limits once for each protocol, so that none can use up the room of the others.

use crate::engine::counters::Reason;
use crate::engine::nat::session::{filtering, Flow, Mapping};
use crate::engine::nat::state::Subscriber;
use crate::engine::packet::Protocol;

/// A quota of mappings allows this many times as many sessions.
const SESSIONS_PER_MAPPING: u32 = 4;

/// Checks that a flow may have a new mapping. Unless this is a dry run, that uses up some of the
/// subscriber's `mapping-rate`.
pub fn check_new_mapping(subscriber: &Subscriber<'_, '_>, flow: &Flow) -> Result<(), Reason> {
    let (cx, settings) = (subscriber.cx, subscriber.cx.settings);
    if subscriber.state.mappings.counts(flow.protocol).mappings >= subscriber.quotas().mappings {
        return Err(Reason::MappingQuota);
    } else if cx.nat.mappings() >= settings.device_max_mappings {
        return Err(Reason::DeviceFull);
    }
    check_sessions(subscriber, None, flow)?;
    check_rate(subscriber, flow.protocol)
}

/// Checks `mapping-rate`, and uses up some of it unless this is a dry run.
pub fn check_rate(subscriber: &Subscriber<'_, '_>, protocol: Protocol) -> Result<(), Reason> {
    let (cx, rate) = (subscriber.cx, subscriber.cx.settings.mapping_rate);
    let limiter = subscriber.state.new_mappings.get(protocol as usize);
    let is_within_rate = limiter.is_some_and(|limiter| match cx.dry_run {
        true => limiter.would_allow(cx.environment.now(), rate),
        false => limiter.allow(cx.environment.now(), rate),
    });
    is_within_rate.then_some(()).ok_or(Reason::MappingRate)
}

/// Checks that there is room for any session that an outbound packet would add. Without `mapping`,
/// the packet's mapping is a new one.
pub fn check_sessions(
    subscriber: &Subscriber<'_, '_>,
    mapping: Option<&Mapping>,
    flow: &Flow,
) -> Result<(), Reason> {
    let (settings, mappings) = (subscriber.cx.settings, &subscriber.state.mappings);
    let is_full =
        |sessions: u32, quota: u32| sessions >= quota.saturating_mul(SESSIONS_PER_MAPPING);
    let reason = if is_full(
        mappings.counts(flow.protocol).sessions,
        subscriber.quotas().mappings,
    ) {
        Reason::MappingQuota
    } else if is_full(subscriber.cx.nat.sessions(), settings.device_max_mappings) {
        Reason::DeviceFull
    } else {
        return Ok(());
    };
    match filtering::adds_session(mappings, mapping, flow, settings) {
        true => Err(reason),
        false => Ok(()),
    }
}

/// How many more mappings of a protocol the subscriber's quota and the device's allow.
pub fn mappings_left(subscriber: &Subscriber<'_, '_>, protocol: Protocol) -> u32 {
    let (cx, settings) = (subscriber.cx, subscriber.cx.settings);
    let own = subscriber.state.mappings.counts(protocol).mappings;
    let devices = settings
        .device_max_mappings
        .saturating_sub(cx.nat.mappings());
    subscriber
        .quotas()
        .mappings
        .saturating_sub(own)
        .min(devices)
}
