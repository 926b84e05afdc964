// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The state, as the operator sees it.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use super::walk::{next_step, Walk};
use crate::engine::nat::session::flow::Protocol;
use crate::engine::nat::session::mappings::{Inside, Kind, Mapping, Mappings};
use crate::engine::nat::session::port_sets::PortSetUsage;
use crate::engine::nat::state::subscriber::Subscriber;
use crate::engine::nat::{Context, Nat, PortBlock, MAX_SOFTWIRES};
use crate::engine::prefix::Prefix;
use crate::engine::table::RowRef;

/// Picks the mappings that agree with every field that is set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Filter {
    /// The subscriber lies in this prefix, or holds it.
    pub subscriber: Option<Prefix>,
    /// The protocol.
    pub protocol: Option<Protocol>,
    /// The public address.
    pub ipv4: Option<Ipv4Addr>,
    /// The public port.
    pub port: Option<u16>,
    /// The subscriber's own address.
    pub inside_ipv4: Option<Ipv4Addr>,
    /// The subscriber's own port.
    pub inside_port: Option<u16>,
    /// How the mapping came to be.
    pub kind: Option<Kind>,
}

impl Filter {
    pub(crate) fn picks_subscriber(&self, subscriber: Prefix) -> bool {
        self.subscriber
            .map_or(true, |prefix| prefix.overlaps(subscriber))
    }

    pub(crate) fn picks(&self, all: &Mappings, inside: Inside, mapping: &Mapping) -> bool {
        fn agrees<T: PartialEq>(wanted: Option<T>, value: Option<T>) -> bool {
            wanted.is_none() || wanted == value
        }
        agrees(self.protocol, Some(inside.protocol))
            && agrees(
                self.ipv4,
                all.public_end(mapping.outside).map(|end| *end.ip()),
            )
            && agrees(self.port, Some(mapping.outside.port))
            && agrees(self.inside_ipv4, Some(*inside.end().ip()))
            && agrees(self.inside_port, Some(inside.end().port()))
            && agrees(self.kind, Some(mapping.kind))
    }
}

/// A mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MappingReport {
    /// Whose it is.
    pub subscriber: Prefix,
    /// Where its packets go, unless no address has been learned.
    pub b4: Option<Ipv6Addr>,
    /// The protocol.
    pub protocol: Protocol,
    /// The subscriber's own end.
    pub inside: SocketAddrV4,
    /// The public end.
    pub outside: SocketAddrV4,
    /// How it came to be.
    pub kind: Kind,
    /// That of a reservation, and otherwise 0.
    pub origin: u8,
    /// Seconds since the subscriber last sent through it.
    pub idle: u32,
    /// Its TCP connections and filter entries.
    pub peers: u32,
    /// The seconds that its lease has left.
    pub lifetime: Option<u32>,
}

/// A block that is lent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockReport {
    /// The block.
    pub block: PortBlock,
    /// The number of mappings in it.
    pub mappings: u32,
}

/// The state behind a row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RowReport {
    /// The subscriber's B4 addresses, the latest first.
    pub b4s: [Option<Ipv6Addr>; MAX_SOFTWIRES as usize],
    /// The protocols for which the row is stateful.
    pub stateful: [Option<Protocol>; Protocol::ALL.len()],
    /// The number of mappings in its ports.
    pub mappings: u32,
}

impl Nat {
    /// The state behind a row.
    pub fn report_row<'a>(&self, cx: &Context<'a>, row: RowRef<'a>) -> RowReport {
        let mut report = RowReport::default();
        report.b4s[0] = row.configured_b4();
        if !row.has_state() {
            return report;
        }
        self.with(cx, row.subscriber(), |subscriber| {
            let latest = subscriber.latest_b4(row.configured_b4());
            let others = subscriber.state.softwires.addresses();
            let b4s = latest
                .into_iter()
                .chain(others.filter(|&b4| Some(b4) != latest));
            report
                .b4s
                .iter_mut()
                .zip(b4s)
                .for_each(|(to, b4)| *to = Some(b4));
            if let Some((_, share)) = subscriber.state.mappings.shares.of_row(row) {
                report.stateful = Protocol::ALL.map(|p| share.is_stateful(p).then_some(p));
                report.mappings = share.mappings;
            }
        });
        report
    }

    /// The block that holds a port.
    pub fn report_block(&self, cx: &Context<'_>, end: SocketAddrV4) -> Option<BlockReport> {
        self.with(cx, self.pool.holder(end)?, |subscriber| {
            subscriber.report_block(subscriber.state.mappings.shares.holding(end)?.1)
        })?
    }
}

impl Walk {
    /// Reports the next mappings. If `report` fails, so does this, and the next call repeats that one.
    pub fn list_mappings<E>(
        &mut self,
        cx: &Context<'_>,
        filter: &Filter,
        mut report: impl FnMut(&MappingReport) -> Result<(), E>,
    ) -> Result<(), E> {
        self.list(cx, filter, Mappings::count, |subscriber, position| {
            let mapping = subscriber.report_mapping(position, filter);
            mapping.map_or(Ok(()), |mapping| report(&mapping))
        })
    }

    /// Reports the next blocks, in the same way.
    pub fn list_blocks<E>(
        &mut self,
        cx: &Context<'_>,
        subscriber: Option<Prefix>,
        mut report: impl FnMut(&BlockReport) -> Result<(), E>,
    ) -> Result<(), E> {
        let filter = Filter {
            subscriber,
            ..Filter::default()
        };
        let places = |mappings: &Mappings| mappings.shares.ids().count() as u32;
        self.list(cx, &filter, places, |subscriber, id| {
            let share = subscriber.state.mappings.shares.get(id as u8);
            let block = share.and_then(|share| subscriber.report_block(share));
            block.map_or(Ok(()), |block| report(&block))
        })
    }

    fn list<E>(
        &mut self,
        cx: &Context<'_>,
        filter: &Filter,
        count: impl FnOnce(&Mappings) -> u32,
        mut report: impl FnMut(&Subscriber<'_, '_>, u32) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut result = Ok(());
        self.step(cx, |subscriber, remaining| {
            if !filter.picks_subscriber(subscriber.prefix) {
                return 0;
            }
            let positions = next_step(remaining, count(&subscriber.state.mappings));
            let failed = positions.clone().rev().find(|&position| {
                result = report(subscriber, position);
                result.is_err()
            });
            failed.map_or(positions.start, |position| position.saturating_add(1))
        });
        result
    }
}

impl Subscriber<'_, '_> {
    fn report_mapping(&self, position: u32, filter: &Filter) -> Option<MappingReport> {
        let mappings = &self.state.mappings;
        let (inside, mapping) = mappings.at(position)?;
        filter.picks(mappings, inside, mapping).then_some(())?;
        let row = self.row_of(mappings.shares.get(mapping.outside.share)?);
        Some(MappingReport {
            subscriber: self.prefix,
            b4: (self.state.softwires)
                .address(inside.softwire, row.and_then(RowRef::configured_b4)),
            protocol: inside.protocol,
            inside: inside.end(),
            outside: mappings.public_end(mapping.outside)?,
            kind: mapping.kind,
            origin: mapping.origin,
            idle: self.now.saturating_sub(mapping.last_used),
            peers: mapping.peers,
            lifetime: mappings.lifetime(mapping.outside, self.now),
        })
    }

    fn report_block(&self, share: &PortSetUsage) -> Option<BlockReport> {
        Some(BlockReport {
            block: self.block_of(share)?,
            mappings: share.mappings,
        })
    }
}
