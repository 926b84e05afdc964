// SPDX-License-Identifier: GPL-2.0 OR MIT

//! From the ingress of `fast-internet` to a neighbour on `fast-access`.

use core::net::Ipv4Addr;

use super::{candidate, give_back, is_open, Ipv4Routing, Lifetime, Transmitter};
use crate::datapath::batch::{CpuBatches, Peek, Queued};
use crate::datapath::routes::{Recent, Routes};
use crate::datapath::{buffer, tunnel, Path};
use crate::engine::counters::{Direction, Reason};
use crate::engine::nat::Holder;
use crate::engine::packet::rewrite::End;
use crate::engine::packet::{ipv4, ipv6, View};
use crate::engine::routes::accepted::AcceptedAddresses;
use crate::engine::table::Lookup;
use crate::engine::verdict::downstream::Delivery;
use crate::engine::verdict::fast::{self, Candidate};
use crate::sys::interface::Interface;
use crate::sys::netfilter::Incoming;
use crate::sys::route4::{self, Forwarding, Key};
use crate::sys::route6::{Hop, NextHop, Route};
use crate::sys::skb::{Readable, SkBuff};

/// An IPv4 packet whose route leads to the device.
pub(in crate::datapath) struct FromInternet {
    /// The interface that the packet came from.
    ifindex: u32,
    /// The MTU of the packet's IPv4 route.
    mtu: u32,
}

/// The addresses of packets that the kernel has routed to the device.
#[derive(Default)]
pub(in crate::datapath) struct Cache {
    routing: Ipv4Routing,
    pub(in crate::datapath) sources: AcceptedAddresses,
    pub(in crate::datapath) destinations: AcceptedAddresses,
}

impl Cache {
    /// The MTU of a packet's route, if that leads to the device.
    #[inline(always)]
    fn route(&mut self, path: &Path<'_>, incoming: &mut Incoming<'_>, key: Key) -> Option<u32> {
        let under = |lifetime| {
            self.routing
                .route_inputs(incoming.interface().ifindex(), key.tos, lifetime)
        };
        let under = under(Lifetime::Second).zip(under(Lifetime::SixteenSeconds));
        if let Some((for_source, for_destination)) = under {
            let mtu = self.destinations.get(for_destination, key.destination);
            if mtu.is_some()
                && (self.sources.get(for_source, key.source).is_some()
                    || passes_as_source(path, incoming.interface(), key.source))
            {
                return mtu;
            }
        }
        let route = Forwarding::of_incoming(path.device, incoming, key)?;
        let mtu = (route.interface() == path.device.interface()).then(|| route.mtu())?;
        if let Some((for_source, for_destination)) = under.filter(|_| !route.is_one_of_many) {
            self.sources.add(for_source, key.source, 0);
            self.destinations.add(for_destination, key.destination, mtu);
        }
        Some(mtu)
    }
}

/// Whether the kernel would accept a source, if that can be told without the route back to it.
///
/// With any rule, even a VRF's, the kernel looks up the route back to the source. In a full routing
/// table this takes twice as long as all the rest of the fast path, and without `rp_filter` only a
/// local route would matter.
#[inline(never)]
fn passes_as_source(path: &Path<'_>, interface: Interface<'_>, source: Ipv4Addr) -> bool {
    let is_in_default_vrf = interface.vrf().or(path.device.interface().vrf()).is_none();
    is_in_default_vrf && !interface.has_rp_filter() && route4::is_surely_remote(path.device, source)
}

/// Takes the packets whose route leads to the device.
#[inline(always)]
pub(in crate::datapath) fn arrive(path: &Path<'_>, mut incoming: Incoming<'_>) -> Option<()> {
    incoming.has_head(ipv4::HEADER_LEN).then_some(())?;
    let mut locked = CpuBatches::enter(&path.aftr.per_cpu.downstream, path)?;
    let batch = &mut locked.batches.fast;
    if batch.is_empty() {
        is_open(path.device, Direction::Downstream)
            .then(|| batch.cache.routing.refresh(path.device))?;
    }
    let ip = ipv4::Header::parse_fields(View::new(incoming.head(), incoming.size())).ok()?;
    let key = Key {
        source: ip.source,
        destination: ip.destination,
        tos: ip.tos,
    };
    let mtu = batch.cache.route(path, &mut incoming, key)?;
    let queued = FromInternet {
        ifindex: incoming.interface().ifindex(),
        mtu,
    };
    let peek = Peek::downstream(incoming.head());
    batch.add(path, locked.cpu, incoming.steal(), queued, peek);
    Some(())
}

impl Queued for FromInternet {
    type Cache = Cache;

    fn forget(cache: &mut Cache) {
        cache.routing = Ipv4Routing::default();
        cache.sources.clear();
        cache.destinations.clear();
    }

    #[inline(always)]
    fn handle_all(
        path: &Path<'_>,
        _: &mut Cache,
        mut packets: impl Iterator<Item = (SkBuff, Self, Lookup)>,
    ) {
        let mut transmitter = Transmitter::new(path);
        while let Some((skb, ifindex)) = forward_run(path, &mut transmitter, &mut packets) {
            give_back(path, skb, ifindex);
        }
        transmitter.finish();
    }
}

/// Forwards packets up to the first that needs the general path, which is returned with its interface.
///
/// Not inlined, so that the planner's stack and its hold on the route cache are gone by then.
#[inline(never)]
fn forward_run(
    path: &Path<'_>,
    transmitter: &mut Transmitter<'_>,
    packets: &mut impl Iterator<Item = (SkBuff, FromInternet, Lookup)>,
) -> Option<(SkBuff, u32)> {
    let mut planner = Planner::new(path);
    for (skb, queued, lookup) in packets {
        if let Some(skb) = forward(&mut planner, transmitter, skb, queued.mtu, lookup) {
            return Some((skb, queued.ifindex));
        }
    }
    None
}

/// A next hop on `fast-access`, and the MTU of the route to it.
#[derive(Clone, Copy)]
struct Egress<'a> {
    next_hop: NextHop<'a>,
    mtu: u32,
}

/// Finds the next hops of a run of packets.
pub(in crate::datapath) struct Planner<'a> {
    path: &'a Path<'a>,
    routes: Routes<'a>,
    recent: Recent<Egress<'a>>,
}

impl<'a> Planner<'a> {
    #[inline(always)]
    pub(in crate::datapath) fn new(path: &'a Path<'a>) -> Self {
        Self {
            path,
            routes: Routes::open(path),
            recent: Recent::new(),
        }
    }

    /// The outer header and the next hop of a packet that may pass, if the fast path may forward it.
    #[inline(always)]
    pub(in crate::datapath) fn plan(
        &mut self,
        candidate: &Candidate,
        delivery: &Delivery<'_>,
        mark: u32,
    ) -> Option<(ipv6::Header, NextHop<'a>)> {
        let path = self.path;
        let outer = tunnel::header(path, delivery.holder, delivery.tunnel, &candidate.packet);
        let hop = self.routes.cached(&outer);
        let egress = match hop.and_then(|hop| self.recent.get(hop)) {
            Some(&egress) => egress,
            None => self.find_egress(&outer, hop, mark)?,
        };
        let fits = |mtu| candidate.fits(ipv6::inner_mtu(mtu).into());
        (fits(ipv6::MIN_MTU)
            || fits(tunnel::mtu(
                path,
                egress.mtu,
                delivery.holder,
                outer.destination,
            )))
        .then_some((outer, egress.next_hop))
    }

    #[inline(never)]
    fn find_egress(
        &mut self,
        outer: &ipv6::Header,
        hop: Option<Hop>,
        mark: u32,
    ) -> Option<Egress<'a>> {
        let cached = hop.and_then(|hop| Route::of_hop(self.path.device, hop));
        let hop = hop.filter(|_| cached.as_ref().is_some_and(Route::has_gateway));
        let route = cached.or_else(|| self.routes.look_up(self.path, outer, mark))?;
        self.path
            .aftr
            .interfaces
            .fast_access
            .contains(route.interface())
            .then_some(())?;
        let egress = Egress {
            next_hop: route.next_hop(outer.destination)?,
            mtu: route.mtu(),
        };
        if let Some(hop) = hop {
            self.recent.put(hop, egress);
        }
        Some(egress)
    }
}

/// Forwards a packet, or returns it for the general path.
#[inline(always)]
fn forward(
    planner: &mut Planner<'_>,
    transmitter: &mut Transmitter<'_>,
    mut skb: SkBuff,
    mtu: u32,
    lookup: Lookup,
) -> Option<SkBuff> {
    let Some(candidate) = candidate(&mut skb, 0)
        .filter(|candidate| candidate.fits(mtu) && !skb.has_tunnel_offloads())
    else {
        return Some(skb);
    };
    let (cx, packet) = (&planner.path.context(), &candidate.packet);
    let Some(row) = (packet.destination()).and_then(|end| cx.table.stateless_owner(lookup, end))
    else {
        return forward_translated(planner, transmitter, skb, &candidate, lookup);
    };
    let Some(tunnel) = fast::downstream(cx, &candidate, row) else {
        return Some(skb);
    };
    let delivery = Delivery {
        holder: Holder::Row(row),
        tunnel,
        inside: None,
    };
    deliver(planner, transmitter, skb, &candidate, &delivery)
}

/// Forwards a packet of the NAT's established flows, or returns it for the general path.
///
/// Not inlined, so that the loop stays small for stateless rows.
#[inline(never)]
fn forward_translated(
    planner: &mut Planner<'_>,
    transmitter: &mut Transmitter<'_>,
    skb: SkBuff,
    candidate: &Candidate,
    lookup: Lookup,
) -> Option<SkBuff> {
    match fast::downstream_translated(&planner.path.context(), candidate, lookup) {
        Some(delivery) => deliver(planner, transmitter, skb, candidate, &delivery),
        None => Some(skb),
    }
}

/// Sends a packet that may pass to its B4, or returns it for the general path.
#[inline(always)]
fn deliver(
    planner: &mut Planner<'_>,
    transmitter: &mut Transmitter<'_>,
    mut skb: SkBuff,
    candidate: &Candidate,
    delivery: &Delivery<'_>,
) -> Option<SkBuff> {
    let mut packet = candidate.packet;
    let Some((outer, next_hop)) = planner.plan(candidate, delivery, skb.mark()) else {
        return Some(skb);
    };
    if packet.ip.total_len < skb.size()
        && (skb.trim(packet.ip.total_len).is_err() || skb.has_stray_checksum())
    {
        return Some(skb);
    }

    let traffic = packet.traffic(skb.segments());
    if !transmitter.path.is_within_rate(delivery.holder, traffic) {
        return Some(skb);
    }
    let mut edited = transmitter.pass_through_router(&mut skb, &packet, packet.ip.tos);
    if let (Ok(()), Some(inside)) = (edited, delivery.inside) {
        edited = buffer::translate(&mut skb, &mut packet, End::Destination, inside);
    }
    let sent = match edited {
        Ok(()) => {
            let header = outer.to_bytes(packet.ip.total_len);
            (next_hop.send(&header, skb, ipv4::HEADER_LEN)).map_err(Reason::from)
        }
        failure => failure,
    };
    (transmitter.tally).count(
        transmitter.path,
        Direction::Downstream,
        delivery.holder,
        traffic,
        sent,
    );
    None
}
