// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Packets for a subscriber that may have state.

use core::net::{Ipv6Addr, SocketAddrV4};

use crate::engine::counters::{Direction, Reason};
use crate::engine::nat::session::{filtering, Flow, Inside};
use crate::engine::nat::state::{Context, Holder, Subscriber};
use crate::engine::packet::transport::Quote;
use crate::engine::packet::Protocol;

/// The B4 that gets a packet, and the packet's new destination if it needs one.
pub type Destination = (Ipv6Addr, Option<SocketAddrV4>);

/// Finds where a packet for a port of `holder` goes. `protocol` is the number in its IPv4 header.
pub fn translate<'a>(
    cx: &Context<'a>,
    holder: Holder<'a>,
    protocol: u8,
    flow: Option<Flow>,
) -> Result<Destination, Reason> {
    if let (Holder::Block(block), Some(flow)) = (holder, flow) {
        if !block.may_be_mapped(flow.protocol, flow.subscriber_end.port()) {
            return Err(Reason::NoMapping);
        }
    }
    let with_state = cx.nat.with(cx, holder.subscriber(), |subscriber| {
        let is_exempt = flow.is_some_and(|flow| cx.is_exempt(*flow.remote.ip()));
        let may_translate = holder.translates(cx.settings) && !is_exempt;
        if let Some(mapped) = flow
            .filter(|_| may_translate)
            .and_then(|flow| through_mapping(subscriber, holder, &flow))
        {
            return mapped;
        }
        let row = holder.row().ok_or(Reason::NoMapping)?;
        let protocol = flow
            .map(|flow| flow.protocol)
            .or(Protocol::from_number(protocol));
        let set = subscriber
            .state
            .mappings
            .port_sets
            .of_row(row)
            .zip(protocol);
        let is_stateful = set.is_some_and(|((_, set), protocol)| set.is_stateful(protocol));
        // Only a CPE that has the public address can be listening on a port that has no mapping.
        if may_translate && is_stateful && !row.has_public_source() {
            return Err(Reason::NoMapping);
        }
        let b4 = subscriber.latest_b4(row.configured_b4());
        Ok((b4.ok_or(Reason::NoB4Address)?, None))
    });
    with_state.unwrap_or_else(|| match holder {
        Holder::Row(row) => Ok((row.configured_b4().ok_or(Reason::NoB4Address)?, None)),
        Holder::Pool(_) | Holder::Block(_) => Err(Reason::NoOwner),
    })
}

/// What the mapping of the packet's destination makes of it, or `None` if there is no such mapping.
fn through_mapping(
    subscriber: &mut Subscriber<'_, '_>,
    holder: Holder<'_>,
    flow: &Flow,
) -> Option<Result<Destination, Reason>> {
    let (cx, mappings) = (subscriber.cx, &mut subscriber.state.mappings);
    let outside = mappings.outside(flow.protocol, flow.subscriber_end)?;
    let (position, mapping) = mappings.by_outside(&outside)?;
    let inside = mapping.inside;
    if !filtering::admits_inbound(
        mappings,
        (position, &mapping),
        flow,
        cx.settings,
        subscriber.now,
        cx.dry_run,
    ) {
        return Some(Err(Reason::Filtered));
    }
    let b4 = subscriber
        .state
        .softwires
        .address(inside.softwire, holder.configured_b4());
    // Only an outbound packet shows that the B4 may send, so this just restores a lost hint.
    if let Some(b4) = b4.filter(|_| mapping.is_published) {
        if subscriber.state.mappings.slots.published_b4() == Some(b4) {
            subscriber.publish(position, &mapping, b4, Direction::Downstream);
        }
    }
    let changed = Some(inside.end()).filter(|&end| end != flow.subscriber_end);
    Some(b4.map(|b4| (b4, changed)).ok_or(Reason::NoB4Address))
}

/// Finds whose packet an ICMPv6 error quotes, if the AFTR would have sent that packet to this B4.
///
/// If the packet was translated, the result also has the public end that its sender addressed.
pub fn trace_back<'a>(
    cx: &Context<'a>,
    b4: Ipv6Addr,
    quote: &Quote,
) -> Option<(Holder<'a>, Option<SocketAddrV4>)> {
    let port = quote.ports.map(|ports| ports.destination);
    let owner = cx.table.owner_of(quote.destination, port);
    let owner = owner
        .filter(|row| row.subscriber().contains(b4))
        .map(Holder::Row);
    let holder = owner.or_else(|| cx.identify(b4))?;

    let with_state = cx.nat.with(cx, holder.subscriber(), |subscriber| {
        let softwire = subscriber
            .state
            .softwires
            .find(b4, holder.configured_b4())?;
        let mapped = Flow::quoted(quote, Direction::Upstream).and_then(|flow| {
            let mappings = &subscriber.state.mappings;
            let outside = mappings
                .get(&Inside::new(softwire, flow.protocol, flow.subscriber_end))?
                .outside;
            let row = subscriber.row_of(mappings.port_sets.get(outside.port_set)?);
            Some((
                row.map_or(holder, Holder::Row),
                mappings.public_end(outside),
            ))
        });
        mapped.or(owner.map(|owner| (owner, None)))
    });
    with_state.unwrap_or_else(|| {
        Some((
            owner.filter(|owner| owner.configured_b4() == Some(b4))?,
            None,
        ))
    })
}
