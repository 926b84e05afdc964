// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The first packet of a flow, which has no mapping yet.

use super::outbound::Outbound;
use super::translation::Translation;
use crate::engine::counters::{Event, Reason};
use crate::engine::nat::allocate::{port, quotas, Allocation};
use crate::engine::nat::session::{Flow, Inside, Kind, Mapping, Outside};
use crate::engine::nat::state::{admission, Holder, Subscriber};
use crate::engine::packet::Protocol;
use crate::engine::table::RowRef;

/// What to do for a packet without a mapping.
enum Plan<'a> {
    /// Let the packet pass: its source is the CPE's own, in a set that has no mappings.
    Pass,
    /// Let the packet pass, and keep translations off this port, which the CPE uses itself.
    Claim(Outside),
    /// Give the packet a new mapping.
    Translate(Allocation<'a>),
}

/// Creates a mapping for a packet, and returns it with its position. `None` lets the packet pass without one.
///
/// Not inlined, so that the later packets of a flow do not carry its stack frame.
#[inline(never)]
pub fn create_mapping<'a>(
    subscriber: &mut Subscriber<'_, 'a>,
    packet: &Outbound<'a>,
    flow: &Flow,
    inside: Inside,
) -> Result<Option<(u32, Mapping)>, Reason> {
    admission::check_current(subscriber, packet.holder)?;
    let note_source = |row: RowRef<'_>| {
        if row.ipv4() == *flow.subscriber_end.ip() {
            row.note_public_source();
        }
    };
    packet.holder.row().into_iter().for_each(note_source);
    match plan(subscriber, packet, flow)? {
        Plan::Pass => Ok(None),
        Plan::Claim(own) => Ok(claim(subscriber, flow, inside, own)),
        Plan::Translate(allocation) => {
            if let Allocation::InRow(row, _) = allocation {
                note_source(row);
            }
            let outside = match port::allocate(subscriber, allocation, flow, packet.b4) {
                Err(Reason::NoFreeBlock) => {
                    let closed = port::choose_closed(subscriber, packet.holder, flow);
                    port::allocate(
                        subscriber,
                        closed.ok_or(Reason::NoFreeBlock)?,
                        flow,
                        packet.b4,
                    )?
                }
                allocated => allocated?,
            };
            insert(
                subscriber,
                flow,
                Mapping::new(inside, outside, Kind::Translated, subscriber.now),
            )
            .map(Some)
        }
    }
}

/// The translation that [`create_mapping`] would lead to, for `trace`.
#[cold]
pub fn predict<'a>(
    subscriber: &Subscriber<'_, 'a>,
    packet: &Outbound<'a>,
    flow: &Flow,
) -> Result<Option<Translation<'a>>, Reason> {
    let Plan::Translate(allocation) = plan(subscriber, packet, flow)? else {
        return Ok(None);
    };
    let (cx, port_sets) = (subscriber.cx, &subscriber.state.mappings.port_sets);
    let (holder, address) = match allocation {
        Allocation::InRow(row, _) => (Holder::Row(row), Some(row.ipv4())),
        Allocation::InBlock(id, _) => (packet.holder, port_sets.get(id).map(|set| set.address)),
        Allocation::NewBlock(address)
            if cx.nat.pool.has_room(address, cx.settings, cx.table.guard()) =>
        {
            (packet.holder, address)
        }
        Allocation::NewBlock(address) => {
            port::choose_closed(subscriber, packet.holder, flow).ok_or(Reason::NoFreeBlock)?;
            (packet.holder, address)
        }
        Allocation::Closed(position) => {
            let closed = subscriber.state.mappings.at(position);
            (packet.holder, closed.map(|closed| closed.address))
        }
    };
    Ok(Some(Translation::predicted(holder, address)))
}

fn plan<'a>(
    subscriber: &Subscriber<'_, 'a>,
    packet: &Outbound<'a>,
    flow: &Flow,
) -> Result<Plan<'a>, Reason> {
    if packet.is_owned {
        let mappings = &subscriber.state.mappings;
        match mappings.outside(flow.protocol, flow.subscriber_end) {
            None => return Ok(Plan::Pass),
            Some(own) if mappings.inside_of(&own).is_none() => return Ok(Plan::Claim(own)),
            // A translation has taken the CPE's port, so this flow needs another.
            Some(_) => {}
        }
    }
    if !packet.may_start {
        return Err(Reason::WrongSource);
    } else if !flow.opens() {
        return Err(Reason::NoMapping);
    }
    let closed = |reason| port::choose_closed(subscriber, packet.holder, flow).ok_or(reason);
    let has_closed = flow.protocol == Protocol::Tcp && subscriber.state.mappings.closed() != 0;
    match quotas::check_new_mapping(subscriber, flow) {
        Ok(()) => port::choose(subscriber, packet.holder, flow).or_else(closed),
        // A mapping that takes the place of a closed one needs no more room.
        Err(reason @ Reason::MappingQuota) if has_closed => {
            quotas::check_rate(subscriber, flow.protocol).and_then(|()| closed(reason))
        }
        Err(reason) => Err(reason),
    }
    .map(Plan::Translate)
}

/// Claims a port if its set has translations, which might take it, and if the quotas allow.
fn claim(
    subscriber: &mut Subscriber<'_, '_>,
    flow: &Flow,
    inside: Inside,
    own: Outside,
) -> Option<(u32, Mapping)> {
    let set = subscriber.state.mappings.port_sets.get(own.port_set)?;
    (set.is_stateful(flow.protocol) && flow.refreshes()).then_some(())?;
    quotas::check_new_mapping(subscriber, flow).ok()?;
    insert(
        subscriber,
        flow,
        Mapping::new(inside, own, Kind::Claimed, subscriber.now),
    )
    .ok()
}

fn insert(
    subscriber: &mut Subscriber<'_, '_>,
    flow: &Flow,
    mut mapping: Mapping,
) -> Result<(u32, Mapping), Reason> {
    mapping.is_dns_only = flow.is_dns();
    let position = subscriber.insert(&mut mapping)?;
    subscriber.cx.environment.count(Event::MappingCreated);
    Ok((position, mapping))
}
