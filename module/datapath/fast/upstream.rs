// SPDX-License-Identifier: GPL-2.0 OR MIT

//! From the ingress of `fast-access` to a neighbour on `fast-internet`.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::{candidate, give_back, is_open, Ipv4Routing, Lifetime, Transmitter};
use crate::datapath::batch::{CpuBatches, Peek, Queued};
use crate::datapath::intercept::inspect;
use crate::datapath::upstream::edit_header;
use crate::datapath::{buffer, vrf, Path};
use crate::engine::counters::{Direction, Reason};
use crate::engine::nat::Holder;
use crate::engine::packet::ipv6::{self, Content};
use crate::engine::packet::rewrite::{swap_source, End, PORTS_END};
use crate::engine::packet::{ipv4, Packet, View};
use crate::engine::routes::accepted::AcceptedAddresses;
use crate::engine::table::Lookup;
use crate::engine::verdict::fast::{self, Candidate, Rewrite};
use crate::engine::verdict::upstream::try_to_translate;
use crate::sys::netfilter::Incoming;
use crate::sys::route4::{self, Key, NextHop};
use crate::sys::skb::{Readable, SkBuff};

/// A tunnel packet for one of the device's addresses.
pub(in crate::datapath) struct FromAccess {
    /// The interface that the packet came from.
    ifindex: u32,
    /// Where the inner IPv4 packet starts, unless the tunnel packet is a fragment.
    offset: Option<u16>,
    /// The inner packet's destination, unchecked.
    destination: Option<Ipv4Addr>,
}

/// What one CPU remembers about upstream packets.
#[derive(Default)]
pub(in crate::datapath) struct Cache {
    routing: Ipv4Routing,
    /// The public addresses that the kernel has accepted as sources.
    pub(in crate::datapath) sources: AcceptedAddresses,
    /// An interface of the underlay from which this batch has a packet.
    admitted: Option<u32>,
}

/// Takes the tunnel packets for the device's addresses.
#[inline(always)]
pub(in crate::datapath) fn arrive(path: &Path<'_>, mut incoming: Incoming<'_>) -> Option<()> {
    incoming.has_head(ipv6::HEADER_LEN).then_some(())?;
    let outer = ipv6::Header::parse(View::new(incoming.head(), incoming.size())).ok()?;
    path.table
        .terminates(outer.destination, &path.settings.local)
        .then_some(())?;
    let offset = match outer.next_header {
        ipv4::IPIP => Some(ipv6::HEADER_LEN as u16),
        _ => match inspect(path, &mut incoming)? {
            (_, Ok(Content::Ipv4(offset))) => offset.try_into().ok(),
            (_, Ok(Content::Fragment(..))) => None,
            _ => return None,
        },
    };
    let mut locked = CpuBatches::enter(&path.aftr.per_cpu.upstream, path)?;
    let (batch, interface) = (&mut locked.batches.fast, incoming.interface());
    if batch.is_empty() {
        is_open(path.device, Direction::Upstream).then(|| batch.cache.admitted = None)?;
    }
    if batch.cache.admitted != Some(interface.ifindex()) {
        interface.has_ipv6().then_some(())?;
        match vrf::is_in_underlay(path, interface) {
            true => batch.cache.admitted = Some(interface.ifindex()),
            false => vrf::is_leaked_to(path, interface, outer.tunnel()).then_some(())?,
        }
    }
    let inner = offset.and_then(|offset| incoming.head().get(offset.into()..));
    let peek = Peek::upstream(inner.unwrap_or_default(), outer.source);
    let destination = inner.and_then(ipv4::peek_at_destination);
    let queued = FromAccess {
        ifindex: interface.ifindex(),
        offset,
        destination,
    };
    batch.add(path, locked.cpu, incoming.steal(), queued, peek);
    Some(())
}

impl Queued for FromAccess {
    type Cache = Cache;

    /// In a full routing table, each look-up misses the CPU's cache several times. In one short
    /// loop some of those misses overlap, which saves a twelfth of the time although each look-up
    /// is then repeated.
    #[inline(always)]
    fn prefetch<'a>(path: &Path<'_>, packets: impl Iterator<Item = &'a Self>) {
        let mut destinations = packets.filter_map(|packet| packet.destination);
        if let Some(mut last) = destinations
            .next()
            .filter(|_| path.device.interface().vrf().is_none())
        {
            route4::prefetch(
                path.device,
                destinations.filter(|&next| core::mem::replace(&mut last, next) != next),
            );
        }
    }

    fn forget(cache: &mut Cache) {
        cache.routing = Ipv4Routing::default();
        cache.sources.clear();
    }

    #[inline(always)]
    fn handle_all(
        path: &Path<'_>,
        cache: &mut Cache,
        mut packets: impl Iterator<Item = (SkBuff, Self, Lookup)>,
    ) {
        cache.routing.refresh(path.device);
        let (mut planner, mut transmitter) = (Planner::new(path, cache), Transmitter::new(path));
        while let Some((skb, ifindex)) = forward_run(&mut planner, &mut transmitter, &mut packets) {
            give_back(path, skb, ifindex);
        }
        transmitter.finish();
    }
}

/// Forwards packets up to the first that needs the general path, which is returned with its interface.
///
/// Not inlined, so that its stack frame is gone by then.
#[inline(never)]
fn forward_run(
    planner: &mut Planner<'_>,
    transmitter: &mut Transmitter<'_>,
    packets: &mut impl Iterator<Item = (SkBuff, FromAccess, Lookup)>,
) -> Option<(SkBuff, u32)> {
    for (skb, queued, lookup) in packets {
        let left = match queued.offset {
            Some(offset) => forward(planner, transmitter, skb, offset, lookup),
            None => Some(skb),
        };
        if let Some(skb) = left {
            return Some((skb, queued.ifindex));
        }
    }
    None
}

/// A next hop on `fast-internet`, and the MTU of the route to it.
#[derive(Clone, Copy)]
struct Egress<'a> {
    next_hop: NextHop<'a>,
    mtu: u32,
}

/// Finds the next hops of a batch of packets.
pub(in crate::datapath) struct Planner<'a> {
    path: &'a Path<'a>,
    cache: &'a mut Cache,
    /// The last destination and DSCP, with their next hop. The kernel takes the same hint within a
    /// list.
    hint: Option<(Ipv4Addr, u8, Egress<'a>)>,
    accepts_any_source: bool,
}

impl<'a> Planner<'a> {
    pub(in crate::datapath) fn new(path: &'a Path<'a>, cache: &'a mut Cache) -> Self {
        Self {
            path,
            cache,
            hint: None,
            accepts_any_source: path.device.interface().accepts_any_source(),
        }
    }

    /// The next hop of a packet that may pass and that leaves with this DS field, if the fast path may
    /// forward it. `public` is the source that the NAT will give it. The buffer has the packet's IPv4 header at `offset`.
    #[inline(always)]
    pub(in crate::datapath) fn plan(
        &mut self,
        candidate: &Candidate,
        (public, tos): (Option<SocketAddrV4>, u8),
        skb: &mut SkBuff,
        offset: u16,
    ) -> Option<NextHop<'a>> {
        let key = Key {
            source: public.map_or(candidate.packet.ip.source, |public| *public.ip()),
            destination: candidate.packet.ip.destination,
            tos,
        };
        let egress = match (self.hinted_egress(key), public) {
            (Some(egress), _) => egress,
            (None, None) => self.find_egress(skb, offset, key)?,
            (None, Some(public)) => self.find_egress_from(public, skb, offset, key)?,
        };
        candidate.fits(egress.mtu).then_some(egress.next_hop)
    }

    #[inline(always)]
    fn hinted_egress(&self, key: Key) -> Option<Egress<'a>> {
        let (.., egress) = self.hint.filter(|&(destination, dscp, _)| {
            (destination, dscp) == (key.destination, key.tos >> 2)
        })?;
        if self.accepts_any_source {
            return Some(egress);
        }
        let under = self.cache.routing.route_inputs(
            egress.next_hop.interface().ifindex(),
            key.tos,
            Lifetime::Second,
        )?;
        self.cache.sources.get(under, key.source).map(|_| egress)
    }

    /// Finds the next hop of a packet as if it came from `public`, and leaves the packet as it was. ECMP and
    /// rules read the buffer, and must see what they would on the general path.
    #[inline(never)]
    fn find_egress_from(
        &mut self,
        public: SocketAddrV4,
        skb: &mut SkBuff,
        offset: u16,
        key: Key,
    ) -> Option<Egress<'a>> {
        let swap = |skb: &mut SkBuff, source| {
            let headers = skb
                .writable(usize::from(offset).wrapping_add(PORTS_END))
                .ok()?;
            Some(swap_source(headers.last_chunk_mut()?, source))
        };
        let own = swap(skb, public)?;
        let egress = self.find_egress(skb, offset, key);
        swap(skb, own).and(egress)
    }

    #[inline(never)]
    fn find_egress(&mut self, skb: &mut SkBuff, offset: u16, key: Key) -> Option<Egress<'a>> {
        let path = self.path;
        let next_hop = NextHop::of_inner(path.device, skb, offset, key)?;
        let (interface, egress) = (
            next_hop.interface(),
            Egress {
                next_hop,
                mtu: next_hop.route.mtu(),
            },
        );
        path.aftr
            .interfaces
            .fast_internet
            .contains(interface)
            .then_some(())?;
        if interface.vrf() != path.device.interface().vrf() {
            return (!vrf::would_leak(path, key.source, key.destination)).then_some(egress);
        }
        let under = self
            .cache
            .routing
            .route_inputs(interface.ifindex(), key.tos, Lifetime::Second);
        if let Some(under) = under.filter(|_| !next_hop.route.is_one_of_many) {
            self.cache.sources.add(under, key.source, 0);
            self.hint = Some((key.destination, key.tos >> 2, egress));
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
    offset: u16,
    lookup: Lookup,
) -> Option<SkBuff> {
    let Some(candidate) = candidate(&mut skb, offset.into()) else {
        return Some(skb);
    };
    if skb.has_unfinished_checksum_within(offset.into()) {
        return Some(skb);
    }
    let packet = &candidate.packet;
    let is_unpadded = ipv6::plain_len(skb.head()) == Some(skb.size())
        && packet.ip.total_len.wrapping_add(offset.into()) == skb.size();
    let (true, Ok(outer)) = (
        is_unpadded,
        ipv6::Header::parse(View::new(skb.head(), skb.size())),
    ) else {
        return Some(skb);
    };
    let cx = &planner.path.context();
    let Some(row) = (packet.source()).and_then(|end| cx.table.stateless_owner(lookup, end)) else {
        return forward_translated(
            planner,
            transmitter,
            skb,
            offset,
            (&outer, &candidate),
            lookup,
        );
    };
    let Some(rewrite) = fast::upstream(cx, &outer, &candidate, row) else {
        return Some(skb);
    };
    let Some(next_hop) = planner.plan(&candidate, (None, rewrite.tos), &mut skb, offset) else {
        return Some(skb);
    };

    let traffic = packet.traffic(skb.segments());
    if !transmitter.path.is_within_rate(Holder::Row(row), traffic) {
        return Some(skb);
    }
    let sent = match skb.decapsulate_at_ingress(offset) {
        Ok(()) => send(transmitter, skb, packet, rewrite, next_hop),
        Err(error) => Err(error.into()),
    };
    (transmitter.tally).count(
        transmitter.path,
        Direction::Upstream,
        Holder::Row(row),
        traffic,
        sent,
    );
    None
}

/// Forwards a packet of the NAT, or returns it for the general path.
///
/// Not inlined, so that the loop stays small for stateless rows.
#[inline(never)]
fn forward_translated(
    planner: &mut Planner<'_>,
    transmitter: &mut Transmitter<'_>,
    mut skb: SkBuff,
    offset: u16,
    (outer, candidate): (&ipv6::Header, &Candidate),
    lookup: Lookup,
) -> Option<SkBuff> {
    let cx = &planner.path.context();
    let path = planner.path;
    let under_the_lock =
        || path.charged(|| try_to_translate(cx, outer.tunnel(), &candidate.packet));
    let Some((rewrite, to)) =
        fast::upstream_translated(cx, outer, candidate, lookup, under_the_lock)
    else {
        return Some(skb);
    };
    let Some(next_hop) = planner.plan(candidate, (Some(to.source), rewrite.tos), &mut skb, offset)
    else {
        return Some(skb);
    };

    let (mut packet, traffic) = (candidate.packet, candidate.packet.traffic(skb.segments()));
    if !path.is_within_rate(to.holder, traffic) {
        return Some(skb);
    }
    let translated = (skb.decapsulate_at_ingress(offset).map_err(Reason::from))
        .and_then(|()| buffer::translate(&mut skb, &mut packet, End::Source, to.source));
    let sent = match translated {
        Ok(()) => send(transmitter, skb, &packet, rewrite, next_hop),
        failure => failure,
    };
    (transmitter.tally).count(
        transmitter.path,
        Direction::Upstream,
        to.holder,
        traffic,
        sent,
    );
    None
}

/// Finishes the header of a decapsulated packet, and sends it.
#[inline(always)]
fn send(
    transmitter: &Transmitter<'_>,
    mut skb: SkBuff,
    packet: &Packet,
    rewrite: Rewrite,
    next_hop: NextHop<'_>,
) -> Result<(), Reason> {
    edit_header(
        transmitter.path,
        &mut skb,
        packet,
        rewrite.tos,
        rewrite.identifiers,
    )?;
    transmitter.pass_through_router(&mut skb, packet, rewrite.tos)?;
    Ok(next_hop.send(skb)?)
}
