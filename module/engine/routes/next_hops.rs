// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The next hops toward B4s, by prefix and flow.
//!
//! A cache by destination would always miss among millions of B4s, but those lie in few prefixes.
//! Each flow belongs to one of [`FLOW_GROUPS`] groups, and the kernel is asked once for each prefix
//! and group. So the cache follows ECMP of any kind without knowing how the kernel picks a next hop.

use core::net::Ipv6Addr;

use crate::engine::prefix::{bits_of, Bits, Prefix};
use crate::platform::{NoMemory, Vec};

/// ECMP spreads this many groups of flows, so the weights of next hops are kept to one part in 64.
pub const FLOW_GROUPS: usize = 64;

const MAX_PREFIXES: usize = 128;
const MAX_HOPS: usize = 128;

/// The number of a next hop that has not been looked up.
const UNKNOWN: u8 = u8::MAX;

/// After so many routes that could not be cached, no more are tried until the next generation.
const MAX_FAILURES: u32 = 64;

/// Flows that take the same next hop toward a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowGroup(u8);

impl FlowGroup {
    /// The group of the flow with this label.
    #[inline(always)]
    pub fn of(flow_label: u32) -> Self {
        Self((flow_label as usize % FLOW_GROUPS) as u8)
    }

    /// The group's hash for the kernel's ECMP: 31 bits, and never 0.
    ///
    /// The groups' hashes are evenly spaced, as hash-threshold ECMP needs. They differ by an odd
    /// number, so that they also fall evenly on the buckets of a resilient next-hop group.
    pub fn multipath_hash(self) -> u32 {
        const SPACING: u32 = (1 << 31) / FLOW_GROUPS as u32 + 1;
        u32::from(self.0)
            .wrapping_mul(SPACING)
            .wrapping_add(SPACING / 2)
    }
}

#[derive(Clone, Copy)]
struct Entry {
    first: Bits,
    last: Bits,
    /// For each group of flows, the place of its next hop.
    hops: [u8; FLOW_GROUPS],
}

impl Entry {
    fn new(prefix: Prefix) -> Self {
        Self {
            first: prefix.first(),
            last: prefix.last(),
            hops: [UNKNOWN; FLOW_GROUPS],
        }
    }
}

/// One CPU's next hops, of any type `H`.
pub struct RouteCache<H> {
    generation: u64,
    /// The prefixes, in the order of their addresses. Only the first `len` are in use.
    entries: Vec<Entry>,
    len: usize,
    hops: Vec<Option<H>>,
    failures: u32,
}

impl<H: PartialEq> RouteCache<H> {
    /// An empty cache.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            generation: 0,
            entries: Vec::from_fn(MAX_PREFIXES, || Entry::new(Prefix::default()))?,
            len: 0,
            hops: Vec::from_fn(MAX_HOPS, || None)?,
            failures: 0,
        })
    }

    /// The next hop of a flow. `generation` must change whenever routing does.
    #[inline(always)]
    pub fn get(&self, generation: u64, b4: Ipv6Addr, group: FlowGroup) -> Option<&H> {
        let entry = self.entries.get(self.search(b4).ok()?)?;
        let hop = *entry.hops.get(usize::from(group.0))?;
        let hop = self.hops.get(usize::from(hop))?.as_ref();
        hop.filter(|_| generation == self.generation)
    }

    /// Moves the cache to `generation`. If that is a new one, empties the cache and returns true.
    pub fn renew(&mut self, generation: u64) -> bool {
        let is_new = core::mem::replace(&mut self.generation, generation) != generation;
        if is_new {
            self.clear();
        }
        is_new
    }

    /// Remembers the result of a look-up that began in the cache's generation, if there is room.
    ///
    /// `hop` gives that result, unless it must not be cached. `extent` gives the length of a prefix
    /// around `b4` whose addresses are all routed alike.
    pub fn offer(
        &mut self,
        b4: Ipv6Addr,
        group: FlowGroup,
        hop: impl FnOnce() -> Option<H>,
        extent: impl FnOnce() -> Option<u8>,
    ) {
        if self.failures < MAX_FAILURES && self.insert(b4, group, hop, extent).is_none() {
            self.failures = self.failures.saturating_add(1);
        }
    }

    /// Forgets all prefixes and next hops.
    pub fn clear(&mut self) {
        (self.len, self.failures) = (0, 0);
        self.hops.fill_with(|| None);
    }

    /// Where the entry that holds an address is, or else where it belongs.
    #[inline(always)]
    fn search(&self, address: Ipv6Addr) -> Result<usize, usize> {
        let (address, entries) = (
            bits_of(address),
            self.entries.get(..self.len).unwrap_or_default(),
        );
        let place = entries.partition_point(|entry| entry.last < address);
        match entries.get(place) {
            Some(entry) if entry.first <= address => Ok(place),
            _ => Err(place),
        }
    }

    fn insert(
        &mut self,
        b4: Ipv6Addr,
        group: FlowGroup,
        hop: impl FnOnce() -> Option<H>,
        extent: impl FnOnce() -> Option<u8>,
    ) -> Option<()> {
        let place = match self.search(b4) {
            Ok(place) => place,
            // A full cache does not count toward `MAX_FAILURES`, since the prefixes that it has
            // must still be able to learn the next hops of further flow groups.
            Err(_) if self.len == MAX_PREFIXES => return Some(()),
            Err(place) => {
                let mut moved = Entry::new(Prefix::new(b4, extent()?));
                for entry in self.entries.get_mut(place..=self.len)? {
                    core::mem::swap(entry, &mut moved);
                }
                self.len = self.len.saturating_add(1);
                place
            }
        };
        let hop = hop()?;
        let is_usable = |known: &Option<H>| known.as_ref().map_or(true, |known| *known == hop);
        let number = self.hops.iter().position(is_usable)?;
        *self.hops.get_mut(number)? = Some(hop);
        *self
            .entries
            .get_mut(place)?
            .hops
            .get_mut(usize::from(group.0))? = number as u8;
        Some(())
    }
}
