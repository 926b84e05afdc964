// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How near each subscriber is to having a new flow refused.

use crate::engine::nat::state::{Holder, Subscriber, MAX_ROWS_FOR_NAT};
use crate::engine::packet::Protocol;
use crate::engine::prefix::Prefix;

/// A subscriber is near its limit when it uses this share of it.
const NEAR_PERCENT: u64 = 80;

/// A subscriber's use of one protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UsageReport {
    /// The subscriber.
    pub subscriber: Prefix,
    /// The protocol.
    pub protocol: Protocol,
    /// The mappings, without reservations and without closed TCP, whose ports can be used again.
    pub mappings: u32,
    /// The lower of `max-mappings` and the number of ports that the subscriber can get.
    pub limit: u32,
}

impl UsageReport {
    /// Whether the subscriber uses 80% of the limit, or more.
    pub fn is_near_limit(&self) -> bool {
        u64::from(self.mappings).saturating_mul(100)
            >= u64::from(self.limit).saturating_mul(NEAR_PERCENT)
    }
}

/// A subscriber's use of a protocol, if it has any.
pub(super) fn describe(subscriber: &Subscriber<'_, '_>, protocol: Protocol) -> Option<UsageReport> {
    let all = &subscriber.state.mappings;
    let closed = if protocol == Protocol::Tcp {
        all.closed()
    } else {
        0
    };
    let mappings = all.counts(protocol).mappings.saturating_sub(closed);
    (mappings != 0).then(|| UsageReport {
        subscriber: subscriber.prefix,
        protocol,
        mappings,
        limit: ports(subscriber).min(subscriber.quotas().mappings),
    })
}

/// Whether a subscriber is near its limit for any protocol.
pub(super) fn is_near_limit(subscriber: &Subscriber<'_, '_>) -> bool {
    let mut usages = Protocol::ALL
        .into_iter()
        .filter_map(|protocol| describe(subscriber, protocol));
    usages.any(|usage| usage.is_near_limit())
}

/// The number of ports that a subscriber has, or may borrow.
fn ports(subscriber: &Subscriber<'_, '_>) -> u32 {
    let (cx, state) = (subscriber.cx, &*subscriber.state);
    match state.mappings.port_sets.iter().next() {
        _ if !state.has_rows => subscriber
            .quotas()
            .blocks
            .saturating_mul(cx.settings.block_size),
        Some((_, set)) if state.has_one_row && set.block().is_none() => set.ports.shape().size(),
        first => (cx.table)
            .rows_of(subscriber.prefix, first.map(|(_, set)| set.address))
            .take(MAX_ROWS_FOR_NAT)
            .filter(|&row| Holder::Row(row).translates(cx.settings))
            .fold(0, |ports, row| {
                ports.saturating_add(row.ports().shape().size())
            }),
    }
}
