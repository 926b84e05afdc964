// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Packets for a subscriber that has state.

use core::net::{Ipv6Addr, SocketAddrV4};

use crate::engine::counters::{Direction, Reason};
use crate::engine::nat::session::flow::{Flow, Protocol};
use crate::engine::nat::session::mappings::Inside;
use crate::engine::nat::state::subscriber::Subscriber;
use crate::engine::nat::{Context, Holder};
use crate::engine::packet::transport::Quote;

/// The B4 that gets a packet, and the packet's new destination if it needs one.
pub type Destination = (Ipv6Addr, Option<SocketAddrV4>);

/// Finds where a packet for a port of `holder` goes.
#[inline(always)]
pub fn pass<'a>(
    cx: &Context<'a>,
    holder: Holder<'a>,
    protocol: u8,
    flow: Option<Flow>,
) -> Result<Destination, Reason> {
    let passed = cx.nat.with(
        cx,
        holder.subscriber(),
        #[inline(always)]
        |subscriber| subscriber.receive(holder, protocol, flow),
    );
    passed.unwrap_or_else(|| match holder {
        Holder::Row(row) => Ok((row.configured_b4().ok_or(Reason::NoB4Address)?, None)),
        Holder::Pool(_) => Err(Reason::NoOwner),
    })
}

/// Finds whose packet an ICMPv6 error quotes, if we would have sent that packet to this B4.
///
/// If the packet was translated, its destination before that comes too.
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

    let traced = cx.nat.with(cx, holder.subscriber(), |subscriber| {
        let softwire = subscriber
            .state
            .softwires
            .find(b4, holder.configured_b4())?;
        let mapped = Flow::quoted(quote, Direction::Upstream).and_then(|flow| {
            let mappings = &subscriber.state.mappings;
            let inside = Inside::new(softwire, flow.protocol, flow.near);
            let (_, mapping) = mappings.at(mappings.position(&inside)?)?;
            let row = subscriber.row_of(mappings.shares.get(mapping.outside.share)?);
            Some((
                row.map_or(holder, Holder::Row),
                mappings.public_end(mapping.outside),
            ))
        });
        mapped.or(owner.map(|owner| (owner, None)))
    });
    traced.unwrap_or_else(|| {
        Some((
            owner.filter(|owner| owner.configured_b4() == Some(b4))?,
            None,
        ))
    })
}

impl<'a> Subscriber<'_, 'a> {
    #[inline(always)]
    fn receive(
        &mut self,
        holder: Holder<'a>,
        protocol: u8,
        flow: Option<Flow>,
    ) -> Result<Destination, Reason> {
        let (settings, home) = (self.cx.settings, holder.configured_b4());
        let is_exempt = flow.is_some_and(|flow| self.cx.is_exempt(*flow.far.ip()));
        let may_translate = holder.translates(settings) && !is_exempt;

        let mappings = &mut self.state.mappings;
        let mapped = flow.filter(|_| may_translate).and_then(|flow| {
            let outside = mappings.outside(flow.protocol, flow.near)?;
            Some((flow, outside, mappings.inside_of(&outside)?))
        });
        if let Some((flow, outside, inside)) = mapped {
            if !mappings.received(&inside, outside, &flow, self.cx, self.now) {
                return Err(Reason::Filtered);
            }
            let b4 = self.state.softwires.address(inside.softwire, home);
            let changed = Some(inside.end()).filter(|&end| end != flow.near);
            return Ok((b4.ok_or(Reason::NoB4Address)?, changed));
        }

        // A CPE that has the public address may be listening on a port that we know nothing of.
        let row = holder.row().ok_or(Reason::NoMapping)?;
        let protocol = flow
            .map(|flow| flow.protocol)
            .or(Protocol::from_number(protocol));
        let share = mappings.shares.of_row(row).zip(protocol);
        let is_stateful = share.is_some_and(|((_, share), protocol)| share.is_stateful(protocol));
        if may_translate && is_stateful && !row.has_public_source() {
            return Err(Reason::NoMapping);
        }
        Ok((self.latest_b4(home).ok_or(Reason::NoB4Address)?, None))
    }
}
