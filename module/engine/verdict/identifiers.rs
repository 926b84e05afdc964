// SPDX-License-Identifier: GPL-2.0 OR MIT

//! IPv4 identifiers for packets from shared addresses.
//!
//! Two subscribers of one address may pick the same identifier, and the receiver would mix their
//! fragments. So a packet that may be fragmented gets one from its sender's port set (RFC 7597,
//! section 8.3.3), which no neighbour can have, on this node or any other.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::engine::packet::ipv4;
use crate::engine::ports::PortSet;
use crate::platform::{random, NoMemory, Vec};

/// Every IPv4 host takes a packet of this size, so links that fragment it are all but extinct.
pub const SAFE_SIZE: u16 = 576;

const COUNTERS: usize = 1024;

/// Whether a packet from this port set needs a new identifier, should it exceed [`SAFE_SIZE`].
pub fn may_collide(ip: &ipv4::Header, ports: PortSet) -> bool {
    !ip.dont_fragment && !ports.is_whole_address()
}

/// The counters that pick the identifiers. Rows share them by a hash.
pub struct Identifiers {
    counters: Vec<AtomicU32>,
    multiplier: u64,
}

impl Identifiers {
    /// Counters that start at random.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            counters: Vec::from_fn(COUNTERS, || AtomicU32::new(random() as u32))?,
            multiplier: random() | 1,
        })
    }

    /// The next identifier for a packet from this port set. Identifiers go through the whole set in
    /// order.
    pub fn next(&self, ip: &ipv4::Header, ports: PortSet) -> u16 {
        let shape = ports.shape();
        let row = (u64::from(u32::from(ip.source)) << 16) | u64::from(shape.first());
        let counter = self
            .counters
            .get((row.wrapping_mul(self.multiplier) >> 48) as usize % COUNTERS);
        shape.nth(counter.map_or(0, |counter| counter.fetch_add(1, Relaxed)))
    }
}
