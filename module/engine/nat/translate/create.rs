// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The first packet of a flow, which has no mapping yet.

use super::outbound::Outbound;
use super::translation::Translation;
use crate::engine::counters::{Event, Reason};
use crate::engine::nat::allocate::{port, quotas, Allocation};
use crate::engine::nat::session::{Flow, Inside, Kind, Outside};
use crate::engine::nat::state::{admission, Holder, Subscriber};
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

/// Creates a mapping for a packet, and returns its position. `None` lets the packet pass without one.
///
/// Not inlined, so that the later packets of a flow do not carry its stack frame.
#[inline(never)]
pub fn create_mapping<'a>(
    subscriber: &mut Subscriber<'_, 'a>,
    packet: &Outbound<'a>,
    flow: &Flow,
    inside: Inside,
) -> Result<Option<u32>, Reason> {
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
            let outside = port::allocate(subscriber, allocation, flow, packet.b4)?;
            insert(subscriber, inside, outside, Kind::Translated).map(Some)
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
        Allocation::NewBlock(address) if cx.nat.pool.has_room(address, cx.table.guard()) => {
            (packet.holder, address)
        }
        Allocation::NewBlock(_) => return Err(Reason::NoFreeBlock),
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
    quotas::check_new_mapping(subscriber, flow)?;
    port::choose(subscriber, packet.holder, flow).map(Plan::Translate)
}

/// Claims a port if its set has translations, which might take it, and if the quotas allow.
fn claim(
    subscriber: &mut Subscriber<'_, '_>,
    flow: &Flow,
    inside: Inside,
    own: Outside,
) -> Option<u32> {
    let set = subscriber.state.mappings.port_sets.get(own.port_set)?;
    (set.is_stateful(flow.protocol) && flow.refreshes()).then_some(())?;
    quotas::check_new_mapping(subscriber, flow).ok()?;
    insert(subscriber, inside, own, Kind::Claimed).ok()
}

fn insert(
    subscriber: &mut Subscriber<'_, '_>,
    inside: Inside,
    outside: Outside,
    kind: Kind,
) -> Result<u32, Reason> {
    let position = subscriber
        .state
        .mappings
        .insert(inside, outside, kind, 0, subscriber.now)?;
    subscriber.cx.environment.count(Event::MappingCreated);
    Ok(position)
}
