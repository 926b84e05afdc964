// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The packets of established flows, which take no lock.
//!
//! Such a packet finds its published mapping by a hint, and changes nothing in it but timers and the
//! number that a reset must carry. Where these functions give `None`, the packet takes its
//! subscriber's lock. Otherwise it would have got the same translation there.

use core::net::{Ipv6Addr, SocketAddrV4};

use crate::engine::nat::session::store::{FlowHash, Slot};
use crate::engine::nat::session::{Flow, Mapping, PacketKind, Volatile};
use crate::engine::nat::state::{Context, Holder};
use crate::engine::settings::FlowLogging;
use crate::engine::table::Lookup;

/// A packet's mapping.
#[derive(Clone, Copy)]
pub struct Established<'a> {
    /// The subscriber, by the row or the block that has the mapping's port.
    pub holder: Holder<'a>,
    /// The subscriber's B4.
    pub b4: Ipv6Addr,
    /// What the subscriber's end of the packet becomes.
    pub translated: SocketAddrV4,
}

/// Translates a packet from `b4`, if `may_pass` agrees for its subscriber. `lookup` may have found the
/// row of the mapping's port.
#[inline(always)]
pub fn outbound<'a>(
    cx: &Context<'a>,
    b4: Ipv6Addr,
    flow: &Flow,
    lookup: Lookup,
    may_pass: impl FnOnce(Holder<'a>) -> bool,
) -> Option<Established<'a>> {
    let (protocol, source) = (flow.protocol, flow.subscriber_end);
    let slot = hinted_slot(cx, cx.nat.store.outbound_hash(b4, protocol, source))?;
    let (mapping, its_b4) = slot.read_published()?;
    let is_its_mapping =
        its_b4 == b4 && mapping.inside.protocol == protocol && mapping.inside.end() == source;
    let may_be_source = *source.ip() == mapping.address || cx.is_inside(*source.ip());
    let needs_filter_entry = cx.settings.filter_by_address;
    let changes_nothing = flow.refreshes()
        && (!mapping.is_dns_only || flow.is_dns())
        && (!needs_filter_entry || mapping.has_filter_entry_for(*flow.remote.ip()));
    (is_its_mapping && may_be_source && changes_nothing).then_some(())?;
    let expected = match flow.kind {
        PacketKind::Segment(segment) => {
            let mut connection = mapping.connection_with(flow.remote)?.connection;
            let (before, _) = connection.to_bits();
            connection.note_outbound(segment);
            let (after, expected) = connection.to_bits();
            Some((after == before).then_some(expected)?)
        }
        _ if cx.settings.flow_log == FlowLogging::Destinations => {
            Some(mapping.connection_with(flow.remote).map(|_| 0)?)
        }
        _ => None,
    };
    let holder = holder_of(cx, &mapping, b4, flow, lookup).filter(|&holder| may_pass(holder))?;

    if !cx.dry_run {
        let now = cx.seconds();
        slot.set(Volatile::LastUsed, now);
        if needs_filter_entry {
            slot.set(Volatile::FilterEntryLastUsed, now);
        }
        if let Some(expected) = expected {
            slot.set(Volatile::ConnectionLastUsed, now);
            slot.set(Volatile::ExpectedNumber, expected);
        }
    }
    Some(Established {
        holder,
        b4,
        translated: mapping.public_end(),
    })
}

/// Translates a packet from the Internet. `lookup` may have found the row of its destination.
#[inline(always)]
pub fn inbound<'a>(cx: &Context<'a>, flow: &Flow, lookup: Lookup) -> Option<Established<'a>> {
    let (protocol, destination) = (flow.protocol, flow.subscriber_end);
    let slot = hinted_slot(cx, cx.nat.store.inbound_hash(protocol, destination))?;
    let (mapping, b4) = slot.read_published()?;
    (mapping.inside.protocol == protocol && mapping.public_end() == destination).then_some(())?;
    let restarts_timer = match flow.kind {
        PacketKind::Segment(segment) => {
            let mut connection = mapping.connection_with(flow.remote)?.connection;
            let before = connection.to_bits();
            let restarts_timer = connection.note_inbound(segment);
            (connection.to_bits() == before).then_some(restarts_timer)?
        }
        PacketKind::Datagram
            if !cx.settings.filter_by_address
                || mapping.has_filter_entry_for(*flow.remote.ip()) =>
        {
            false
        }
        _ => return None,
    };
    let holder = holder_of(cx, &mapping, b4, flow, lookup)?;

    if restarts_timer && !cx.dry_run {
        slot.set(Volatile::ConnectionLastUsed, cx.seconds());
    }
    Some(Established {
        holder,
        b4,
        translated: mapping.inside.end(),
    })
}

#[inline(always)]
fn hinted_slot<'a>(cx: &Context<'a>, hash: FlowHash) -> Option<Slot<'a>> {
    let (store, guard) = (&cx.nat.store, cx.table.guard());
    store.slot(store.hint(hash, guard)?, guard)
}

/// Who has the mapping's port, if the table and the options still let the mapping translate this flow.
/// A command changes those first, and removes void mappings afterwards. This check covers the time between.
#[inline(always)]
fn holder_of<'a>(
    cx: &Context<'a>,
    mapping: &Mapping,
    b4: Ipv6Addr,
    flow: &Flow,
    lookup: Lookup,
) -> Option<Holder<'a>> {
    let holder = match cx.table.owner_from(lookup, mapping.public_end()) {
        // A new row lacks the flag for state, so it inherits no mapping of the row that it replaces.
        Some(row) => row.has_state().then_some(Holder::Row(row))?,
        None => cx.borrower_of(mapping.public_end())?,
    };
    let is_valid = holder.subscriber().contains(b4)
        && holder.translates(cx.settings)
        && !cx.is_exempt(*flow.remote.ip());
    is_valid.then_some(holder)
}
