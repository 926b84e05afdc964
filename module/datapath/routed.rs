// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Batches of the packets that the stack has routed to the device.

use super::batch::{CpuBatches, Peek, Queued};
use super::path::Tally;
use super::routes::{live_route, Recent, Routes};
use super::{downstream, tunnel, Path};
use crate::engine::counters::{Direction, Reason};
use crate::engine::nat::Holder;
use crate::engine::packet::{ipv4, ipv6, Packet};
use crate::engine::table::Lookup;
use crate::engine::verdict::downstream::stateless_tunnel;
use crate::sys::route6::{Hop, Route};
use crate::sys::skb::{Readable, SkBuff};

/// A packet that the stack has routed to the device.
pub(super) struct Routed;

/// Adds a packet that the stack has routed to the device to this CPU's batch.
pub(super) fn accept(path: &Path<'_>, skb: SkBuff) {
    // A packet from a tunnel above the device must not wait, or a loop of tunnels would go unseen.
    let may_wait = skb.is_ipv4() && path.device.transmit_depth() <= 1 && path.device.is_running();
    match may_wait
        .then(|| CpuBatches::enter(&path.aftr.per_cpu.downstream, path))
        .flatten()
    {
        Some(mut locked) => {
            let peek = Peek::downstream(skb.head());
            locked
                .batches
                .general
                .add(path, locked.cpu, skb, Routed, peek);
        }
        None => downstream::handle(path, skb, Lookup::default()),
    }
}

impl Queued for Routed {
    type Cache = ();

    fn handle_all(
        path: &Path<'_>,
        (): &mut (),
        mut packets: impl Iterator<Item = (SkBuff, Self, Lookup)>,
    ) {
        let mut tally = Tally::default();
        while let Some((skb, lookup)) = forward_run(path, &mut tally, &mut packets) {
            downstream::handle(path, skb, lookup);
        }
        path.aftr.stats.count(Direction::Downstream, tally.0);
    }
}

/// Forwards stateless packets up to the first other packet, which is returned.
///
/// `downstream::handle` would do the same to these packets. Natively, this shortcut raises their rate by 15%.
/// The function is not inlined, so that its stack and its hold on the route cache end before the other packet.
#[inline(never)]
fn forward_run(
    path: &Path<'_>,
    tally: &mut Tally,
    packets: &mut impl Iterator<Item = (SkBuff, Routed, Lookup)>,
) -> Option<(SkBuff, Lookup)> {
    let mut run = None;
    for (skb, Routed, lookup) in packets {
        if let Some(skb) = forward_stateless(path, &mut run, tally, skb, lookup) {
            return Some((skb, lookup));
        }
    }
    None
}

/// The routes of one run of stateless packets. Each route is checked only once in a run.
struct RunRoutes<'a> {
    routes: Routes<'a>,
    recent: Recent<Route<'a>>,
}

impl<'a> RunRoutes<'a> {
    #[inline(never)]
    fn start(path: &Path<'a>) -> Self {
        Self {
            routes: Routes::open(path),
            recent: Recent::new(),
        }
    }

    fn route(&mut self, path: &Path<'a>, outer: &ipv6::Header, mark: u32) -> Option<Route<'a>> {
        let hop = self.routes.cached(outer);
        // Any look-up on this CPU can replace the route of a next-hop object.
        match hop
            .and_then(|hop| self.recent.get(hop))
            .filter(|route| !route.is_dead())
        {
            Some(route) => Some(route.clone()),
            None => self.find_route(path, outer, hop, mark),
        }
    }

    #[inline(never)]
    fn find_route(
        &mut self,
        path: &Path<'a>,
        outer: &ipv6::Header,
        hop: Option<Hop>,
        mark: u32,
    ) -> Option<Route<'a>> {
        let Some((hop, route)) = hop.and_then(|hop| Some((hop, live_route(path, hop)?))) else {
            return self.routes.look_up(path, outer, mark);
        };
        self.recent.put(hop, route.clone());
        Some(route)
    }
}

/// Forwards the TCP and UDP of a stateless row that fit their path, and returns anything else.
fn forward_stateless<'a>(
    path: &Path<'a>,
    run: &mut Option<RunRoutes<'a>>,
    tally: &mut Tally,
    mut skb: SkBuff,
    lookup: Lookup,
) -> Option<SkBuff> {
    let Some(packet) = Packet::parse_plain(skb.head(), skb.size()) else {
        return Some(skb);
    };
    let row = packet
        .destination()
        .and_then(|end| path.table.owner_from(lookup, end));
    let Some((row, ends)) =
        row.and_then(|row| Some((row, stateless_tunnel(&path.context(), &packet, row)?)))
    else {
        return Some(skb);
    };
    let outer = tunnel::header(path, Holder::Row(row), ends, &packet);
    let route = run
        .get_or_insert_with(|| RunRoutes::start(path))
        .route(path, &outer, skb.mark());
    let Some(route) = route.filter(|route| !route.is_circular()) else {
        return Some(skb);
    };
    let is_small = packet.ip.total_len <= ipv6::inner_mtu(ipv6::MIN_MTU).into();
    if !is_small
        && !skb.fits(
            ipv4::HEADER_LEN,
            ipv6::inner_mtu(tunnel::mtu(path, route.mtu(), Holder::Row(row), ends.b4)),
        )
    {
        return Some(skb);
    }

    let traffic = packet.traffic(skb.segments());
    if !path.is_within_rate(Holder::Row(row), traffic) {
        return Some(skb);
    }
    let sent = path.clamp_mss(&mut skb, &packet).and_then(|()| {
        route
            .send(
                &outer.to_bytes(packet.ip.total_len),
                skb,
                ipv4::HEADER_LEN,
                0,
            )
            .map_err(Reason::from)
    });
    tally.count(path, Direction::Downstream, Holder::Row(row), traffic, sent);
    None
}
