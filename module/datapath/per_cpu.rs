// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the datapath keeps for each CPU.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::batch::{wait_for, CpuBatches, Queued};
use super::fast::{FromAccess, FromInternet};
use super::intercept::Tunnelled;
use super::routed::Routed;
use super::Path;
use crate::device::Aftr;
use crate::engine::counters::Direction;
use crate::engine::routes::accepted::AcceptedAddresses;
use crate::engine::routes::next_hops::RouteCache;
use crate::platform::{cpus, NoMemory, Vec};
use crate::sys::net::Device;
use crate::sys::route6::Hop;
use crate::sys::try_lock::TryLock;

/// The fast path remembers as many public addresses as a /14 has, which serve 16 million rows.
const PUBLIC_PREFIX_LEN: u32 = 14;

/// The fast path remembers hosts of the Internet in 1,024 different /26s.
const REMOTE_PREFIX_LEN: u32 = 16;

/// Each CPU's batches and routes, by the CPU's number.
pub struct PerCpu {
    pub(super) upstream: Vec<CpuBatches<Tunnelled, FromAccess>>,
    pub(super) downstream: Vec<CpuBatches<Routed, FromInternet>>,
    pub(super) routes: Vec<TryLock<RouteCache<Hop>>>,
    has_fast_caches: AtomicBool,
}

fn for_each_cpu<T>(make: impl Fn() -> Result<T, NoMemory>) -> Result<Vec<T>, NoMemory> {
    let mut values = Vec::with_capacity(cpus())?;
    (0..cpus()).try_for_each(|_| values.push(make()?))?;
    Ok(values)
}

impl PerCpu {
    /// Empty batches and caches.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            upstream: for_each_cpu(CpuBatches::new)?,
            downstream: for_each_cpu(CpuBatches::new)?,
            routes: for_each_cpu(|| RouteCache::new().map(TryLock::new))?,
            has_fast_caches: AtomicBool::new(false),
        })
    }

    /// Handles the waiting packets of a CPU, and tells whether that was possible.
    pub(super) fn flush(&self, aftr: &Aftr, device: &Device<'_>, cpu: usize) -> bool {
        let path = |direction| Path::new(aftr, device, direction);
        // Upstream comes first, since packets between subscribers go on downstream.
        let upstream = self
            .upstream
            .get(cpu)
            .map_or(true, |locked| locked.flush(&path(Direction::Upstream)));
        let downstream = self
            .downstream
            .get(cpu)
            .map_or(true, |locked| locked.flush(&path(Direction::Downstream)));
        upstream && downstream
    }

    /// Forgets all packets and routes, which must not follow the device into another namespace.
    pub(super) fn clear(&self) {
        self.upstream.iter().for_each(CpuBatches::clear);
        self.downstream.iter().for_each(CpuBatches::clear);
        self.routes
            .iter()
            .for_each(|routes| wait_for(routes, RouteCache::clear));
    }

    /// Allocates the fast path's sets of accepted addresses, which a device without the fast path
    /// is spared.
    pub fn allocate_fast_caches(&self) -> Result<(), NoMemory> {
        // While this holds a CPU's batches, new packets overtake the waiting ones. So it is done
        // only once.
        if !self.has_fast_caches.load(Relaxed) {
            allocate(
                &self.upstream,
                |cache| &mut cache.sources,
                PUBLIC_PREFIX_LEN,
            )?;
            allocate(
                &self.downstream,
                |cache| &mut cache.destinations,
                PUBLIC_PREFIX_LEN,
            )?;
            allocate(
                &self.downstream,
                |cache| &mut cache.sources,
                REMOTE_PREFIX_LEN,
            )?;
            self.has_fast_caches.store(true, Relaxed);
        }
        Ok(())
    }
}

fn allocate<General: Queued, Fast: Queued>(
    per_cpu: &[CpuBatches<General, Fast>],
    set_in: impl Fn(&mut Fast::Cache) -> &mut AcceptedAddresses,
    prefix_len: u32,
) -> Result<(), NoMemory> {
    for locked in per_cpu {
        let mut set = AcceptedAddresses::with_room_for(prefix_len)?;
        locked.with_fast_cache(|cache| core::mem::swap(set_in(cache), &mut set));
    }
    Ok(())
}
