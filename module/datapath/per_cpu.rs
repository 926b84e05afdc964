// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the datapath keeps for each CPU.

use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::batch::{wait_for, Lane, Waiting};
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
    pub(super) upstream: Vec<Lane<Tunnelled, FromAccess>>,
    pub(super) downstream: Vec<Lane<Routed, FromInternet>>,
    pub(super) routes: Vec<TryLock<RouteCache<Hop>>>,
    is_equipped: AtomicBool,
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
            upstream: for_each_cpu(Lane::new)?,
            downstream: for_each_cpu(Lane::new)?,
            routes: for_each_cpu(|| RouteCache::new().map(TryLock::new))?,
            is_equipped: AtomicBool::new(false),
        })
    }

    /// Handles the waiting packets of a CPU, and tells whether that was possible.
    pub(super) fn flush(&self, aftr: &Aftr, device: &Device<'_>, cpu: usize) -> bool {
        let path = |direction| Path::new(aftr, device, direction);
        // Upstream comes first, since packets between subscribers go on downstream.
        let upstream = self
            .upstream
            .get(cpu)
            .map_or(true, |lane| lane.flush(&path(Direction::Upstream)));
        let downstream = self
            .downstream
            .get(cpu)
            .map_or(true, |lane| lane.flush(&path(Direction::Downstream)));
        upstream && downstream
    }

    /// Forgets all packets and routes, which must not follow the device into another namespace.
    pub(super) fn clear(&self) {
        self.upstream.iter().for_each(Lane::clear);
        self.downstream.iter().for_each(Lane::clear);
        self.routes
            .iter()
            .for_each(|routes| wait_for(routes, RouteCache::clear));
    }

    /// Gives the fast path its sets of addresses, which a device without it is spared.
    pub fn equip_fast_path(&self) -> Result<(), NoMemory> {
        // While this holds a lane, new packets overtake those in it. So it is done only once.
        if !self.is_equipped.load(Relaxed) {
            equip(
                &self.upstream,
                |memory| &mut memory.sources,
                PUBLIC_PREFIX_LEN,
            )?;
            equip(
                &self.downstream,
                |memory| &mut memory.destinations,
                PUBLIC_PREFIX_LEN,
            )?;
            equip(
                &self.downstream,
                |memory| &mut memory.sources,
                REMOTE_PREFIX_LEN,
            )?;
            self.is_equipped.store(true, Relaxed);
        }
        Ok(())
    }
}

fn equip<General: Waiting, Fast: Waiting>(
    lanes: &[Lane<General, Fast>],
    set_in: impl Fn(&mut Fast::Memory) -> &mut AcceptedAddresses,
    prefix_len: u32,
) -> Result<(), NoMemory> {
    for lane in lanes {
        let mut set = AcceptedAddresses::with_room_for(prefix_len)?;
        lane.with_fast_memory(|memory| core::mem::swap(set_in(memory), &mut set));
    }
    Ok(())
}
