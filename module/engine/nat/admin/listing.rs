// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The state of a row, a block or a mapping, as the operator sees it.

use core::net::{Ipv6Addr, SocketAddrV4};

use super::filter::Filter;
use crate::engine::counters::Traffic;
use crate::engine::nat::session::{Kind, PortSetUsage};
use crate::engine::nat::state::{Context, PortBlock, Subscriber};
use crate::engine::packet::Protocol;
use crate::engine::prefix::Prefix;
use crate::engine::profiles::ProfileId;
use crate::engine::settings::MAX_SOFTWIRES;
use crate::engine::table::RowRef;

/// A mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MappingReport {
    /// The subscriber who has the mapping.
    pub subscriber: Prefix,
    /// The B4 that gets the mapping's packets, if its address is known.
    pub b4: Option<Ipv6Addr>,
    /// The protocol.
    pub protocol: Protocol,
    /// The inside host's end.
    pub inside: SocketAddrV4,
    /// The public end.
    pub outside: SocketAddrV4,
    /// How the mapping came to be.
    pub kind: Kind,
    /// The program that made a reservation. 0 in all other mappings.
    pub origin: u8,
    /// The seconds since the subscriber last sent through the mapping.
    pub idle: u32,
    /// The number of the mapping's TCP connections and filter entries.
    pub sessions: u32,
    /// The seconds that the mapping's lease has left.
    pub lifetime: Option<u32>,
}

/// A block that is lent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockReport {
    /// The block.
    pub block: PortBlock,
    /// The number of mappings in the block.
    pub mappings: u32,
    /// What was forwarded upstream and downstream, with the traffic of blocks that have gone back.
    pub traffic: [Traffic; 2],
    /// The subscriber's profile.
    pub profile: Option<ProfileId>,
    /// Whether the block takes no new mappings, and waits to go back.
    pub is_retired: bool,
}

/// The state behind a row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RowReport {
    /// The subscriber's B4 addresses, the latest first.
    pub b4s: [Option<Ipv6Addr>; MAX_SOFTWIRES as usize],
    /// The protocols for which the row has translations.
    pub stateful: [Option<Protocol>; Protocol::ALL.len()],
    /// The number of mappings in the row's ports.
    pub mappings: u32,
}

/// The state behind a row.
pub fn report_row<'a>(cx: &Context<'a>, row: RowRef<'a>) -> RowReport {
    let mut report = RowReport::default();
    report.b4s[0] = row.configured_b4();
    if !row.has_state() {
        return report;
    }
    cx.nat.with(cx, row.subscriber(), |subscriber| {
        let latest = subscriber.latest_b4(row.configured_b4());
        let others = subscriber
            .state
            .softwires
            .addresses()
            .filter(|&b4| Some(b4) != latest);
        for (place, b4) in report.b4s.iter_mut().zip(latest.into_iter().chain(others)) {
            *place = Some(b4);
        }
        if let Some((_, set)) = subscriber.state.mappings.port_sets.of_row(row) {
            report.stateful =
                Protocol::ALL.map(|protocol| set.is_stateful(protocol).then_some(protocol));
            report.mappings = set.mappings;
        }
    });
    report
}

/// The block of the pool that holds a public end.
pub fn report_block(cx: &Context<'_>, end: SocketAddrV4) -> Option<BlockReport> {
    cx.nat
        .with(cx, cx.borrower_of(end)?.subscriber(), |subscriber| {
            describe_block(
                subscriber,
                subscriber.state.mappings.port_sets.holding(end)?.1,
            )
        })?
}

pub(super) fn describe_block(
    subscriber: &Subscriber<'_, '_>,
    set: &PortSetUsage,
) -> Option<BlockReport> {
    Some(BlockReport {
        block: subscriber.block_of(set)?,
        mappings: set.mappings,
        traffic: subscriber.lent_block(set)?.traffic(),
        profile: subscriber.state.profile,
        is_retired: !set.is_active_block(),
    })
}

pub(super) fn describe_mapping(
    subscriber: &Subscriber<'_, '_>,
    position: u32,
    filter: &Filter,
) -> Option<MappingReport> {
    let mappings = &subscriber.state.mappings;
    let mapping = (mappings.at(position)).filter(|mapping| filter.picks(mapping))?;
    let inside = mapping.inside;
    let row = subscriber.row_of(mappings.port_sets.get(mapping.outside.port_set)?);
    Some(MappingReport {
        subscriber: subscriber.prefix,
        b4: subscriber
            .state
            .softwires
            .address(inside.softwire, row.and_then(RowRef::configured_b4)),
        protocol: inside.protocol,
        inside: inside.end(),
        outside: mapping.public_end(),
        kind: mapping.kind,
        origin: mapping.origin,
        idle: subscriber.now.saturating_sub(mapping.last_used),
        sessions: mapping.sessions(),
        lifetime: mappings.lifetime(mapping.outside, subscriber.now),
    })
}
