// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The IPv6 routes toward B4s, from the running CPU's cache or from the kernel.

use core::net::Ipv6Addr;

use super::{vrf, Path};
use crate::engine::packet::ipv6;
use crate::engine::routes::next_hops::{FlowGroup, RouteCache};
use crate::platform::this_cpu;
use crate::sys::route6::tables::{bits_examined, rules, DEFAULT_TABLES};
use crate::sys::route6::{self, Flow, Hop, Route};
use crate::sys::try_lock::{Guard, TryLock};

const RECENT_HOPS: usize = 8;

/// The running CPU's routes, as of the moment at which this value was made.
pub(super) struct Routes<'a> {
    /// The underlay's interface index (or 0) in the high half, and the kernel's routing generation
    /// in the low half. A change of either makes the cache stale.
    generation: u64,
    cpu: usize,
    /// `None` for a packet that comes back to the device while the cache is in use.
    cache: Option<Guard<'a, RouteCache<Hop>>>,
}

impl<'a> Routes<'a> {
    #[inline(always)]
    pub(super) fn open(path: &Path<'a>) -> Self {
        let (underlay, cpu) = (path.aftr.interfaces.underlay().unwrap_or(0), this_cpu());
        Self {
            generation: (u64::from(underlay) << 32)
                | u64::from(route6::generation(path.device.net())),
            cpu,
            cache: path
                .aftr
                .per_cpu
                .routes
                .get(cpu)
                .and_then(TryLock::try_lock),
        }
    }

    /// The next hop that an earlier look-up has found for packets with such a header.
    #[inline(always)]
    pub(super) fn cached(&self, outer: &ipv6::Header) -> Option<Hop> {
        let group = FlowGroup::of(outer.flow_label);
        self.cache
            .as_ref()?
            .get(self.generation, outer.destination, group)
            .copied()
    }

    /// Asks the kernel, and offers its answer to the cache.
    #[inline(never)]
    pub(super) fn look_up(
        &mut self,
        path: &Path<'a>,
        outer: &ipv6::Header,
        mark: u32,
    ) -> Option<Route<'a>> {
        let (b4, group) = (outer.destination, FlowGroup::of(outer.flow_label));
        let flow = Flow {
            source: outer.source,
            class_and_label: (u32::from(outer.traffic_class) << 20) | outer.flow_label,
            mark,
            multipath_hash: group.multipath_hash(),
            underlay: Some((self.generation >> 32) as u32).filter(|&ifindex| ifindex != 0),
        };
        let route = Route::look_up(path.device, b4, &flow)?;
        vrf::is_of_underlay(path, b4, &flow, &route).then_some(())?;
        if let Some(cache) = &mut self.cache {
            if cache.renew(self.generation) {
                route6::forget_hops(path.device, self.cpu);
            }
            cache.offer(
                b4,
                group,
                || route.keep(self.cpu),
                || extent(path, b4, flow.underlay),
            );
        }
        Some(route)
    }
}

/// What a run of packets has found out about its latest next hops. ECMP seldom has more than fit
/// here.
pub(super) struct Recent<T>([Option<(Hop, T)>; RECENT_HOPS]);

impl<T> Recent<T> {
    #[inline(always)]
    pub(super) fn new() -> Self {
        Self(core::array::from_fn(|_| None))
    }

    #[inline(always)]
    pub(super) fn get(&self, hop: Hop) -> Option<&T> {
        let (known, value) = self.0.get(hop.number() % RECENT_HOPS)?.as_ref()?;
        (*known == hop).then_some(value)
    }

    pub(super) fn put(&mut self, hop: Hop, value: T) {
        if let Some(place) = self.0.get_mut(hop.number() % RECENT_HOPS) {
            *place = Some((hop, value));
        }
    }
}

/// The route of a tunnel packet. `mark` gives the packet's firewall mark.
#[inline(always)]
pub(super) fn find<'a>(
    path: &Path<'a>,
    outer: &ipv6::Header,
    mark: impl FnOnce() -> u32,
) -> Option<Route<'a>> {
    let mut routes = Routes::open(path);
    match routes.cached(outer).and_then(|hop| live_route(path, hop)) {
        Some(route) => Some(route),
        None => routes.look_up(path, outer, mark()),
    }
}

/// The route of a cached hop, if the kernel would still pick it.
#[inline(always)]
pub(super) fn live_route<'a>(path: &Path<'a>, hop: Hop) -> Option<Route<'a>> {
    // The kernel prefers gateways that answer, and no event says that one has stopped.
    Route::of_hop(path.device, hop).filter(|route| !route.has_silent_gateway())
}

/// The length of a prefix around a B4 whose addresses are all routed alike, from any source and
/// with any traffic class and mark.
fn extent(path: &Path<'_>, b4: Ipv6Addr, underlay: Option<u32>) -> Option<u8> {
    let device = path.device;
    if device.net().has_outbound_ipsec() {
        return None;
    }
    let widen = |len: u32, table| Some(len.max(bits_examined(device, table, b4)?));
    let mut len = DEFAULT_TABLES.into_iter().try_fold(0, widen)?;
    let vrf_table = underlay.and_then(|ifindex| path.interface(ifindex)?.vrf_table());
    for rule in rules(device).filter(|rule| !rule.spares_tunnels) {
        match rule.table.or(vrf_table) {
            None => {}
            Some(_) if rule.tells_flows_apart => return None,
            Some(table) => len = widen(len, table)?,
        }
    }
    len.try_into().ok()
}
