// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Fetches the mappings of a batch of packets together.
//!
//! Among millions of mappings, each step toward one misses the CPU's cache. As with the table's
//! look-ups, a batch takes each step for all its packets in one short loop, so that their misses overlap.

use core::net::{Ipv6Addr, SocketAddrV4};

use crate::engine::address;
use crate::engine::counters::Direction;
use crate::engine::nat::session::store::{FlowHash, SlotId};
use crate::engine::nat::state::{Context, Nat};
use crate::engine::packet::Protocol;
use crate::engine::table::Lookup;

/// How far the way to one packet's mapping has come.
#[derive(Clone, Copy, Default)]
pub struct MappingPrefetch {
    hash: Option<FlowHash>,
    slot: Option<SlotId>,
}

impl MappingPrefetch {
    /// The start for a packet whose subscriber has this end. An upstream packet has come from a B4.
    pub fn new(nat: &Nat, b4: Option<Ipv6Addr>, protocol: Protocol, end: SocketAddrV4) -> Self {
        let hash = match b4 {
            Some(b4) => nat.store.outbound_hash(b4, protocol, end),
            None => nat.store.inbound_hash(protocol, end),
        };
        Self {
            hash: Some(hash),
            slot: None,
        }
    }
}

/// Runs the `lookups`, brings the packets' mappings into the CPU's cache with the rows or blocks that have
/// their ports, and resets `prefetches`. The look-up of a translated upstream packet becomes one for its
/// public end.
#[inline(never)]
pub fn prefetch_mappings(
    cx: &Context<'_>,
    direction: Direction,
    prefetches: &mut [MappingPrefetch],
    lookups: &mut [Lookup],
) {
    let (store, guard) = (&*cx.nat.store, cx.table.guard());
    let may_have_row = |lookup: &Lookup| {
        let end = lookup.end_without_row();
        direction == Direction::Downstream || !end.is_some_and(|end| address::is_private(*end.ip()))
    };
    // A private source is seldom an address of the table, so a batch of only those is spared this.
    let has_run = lookups.iter().any(may_have_row);
    if has_run {
        cx.table.look_up(lookups);
    }
    let mut has_any = false;
    for (prefetch, lookup) in prefetches.iter_mut().zip(lookups.iter()) {
        // A source in another subscriber's row can be translated too, but that is rare.
        let is_stateless = (cx.table.row_found(*lookup)).is_some_and(|row| !row.has_state());
        prefetch.hash = prefetch.hash.filter(|_| !is_stateless);
        if let Some(hash) = prefetch.hash {
            store.prefetch_hint(hash, guard);
            has_any = true;
        }
    }
    if !has_any && has_run {
        return;
    }
    for prefetch in prefetches.iter_mut() {
        prefetch.slot = prefetch
            .hash
            .take()
            .and_then(|hash| store.hint(hash, guard));
        (prefetch.slot).inspect(|&id| store.prefetch_link_to(id, guard));
    }
    for prefetch in prefetches.iter() {
        (prefetch.slot.and_then(|id| store.slot(id, guard))).inspect(|slot| slot.prefetch());
    }
    if direction == Direction::Upstream {
        for (prefetch, lookup) in prefetches.iter().zip(lookups.iter_mut()) {
            if let Some(slot) = prefetch.slot.and_then(|id| store.slot(id, guard)) {
                *lookup = Lookup::new(Some(slot.peek_at_public_end()));
            }
        }
        cx.table.look_up(lookups);
    }
    for (prefetch, lookup) in prefetches.iter_mut().zip(lookups.iter()) {
        if let Some(end) = prefetch.slot.take().and(lookup.end_without_row()) {
            cx.nat.pool.prefetch_block(end, guard);
        }
    }
}
