// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reports of packets that found no row, for the daemon that adds rows on demand.

use core::net::{Ipv4Addr, Ipv6Addr};
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::engine::collections::rate_limit::{Limiter, SECOND};
use crate::engine::nat::Context;
use crate::engine::packet::Packet;
use crate::engine::prefix::bits_of;
use crate::platform::{random, NoMemory, Vec};

/// The most reports a second in each direction.
const RATE: u32 = 1000;

const SLOT_BITS: u32 = 10;

/// What a packet wanted a row for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Miss {
    /// The B4 that sent the packet.
    B4(Ipv6Addr),
    /// The address and port that the packet was for.
    Port(Ipv4Addr, u16),
}

impl Miss {
    /// The miss of a packet from a B4 without a row, if the operator wants it reported.
    pub fn upstream(cx: &Context<'_>, b4: Ipv6Addr) -> Option<Self> {
        let is_listed = cx.nat.dynamic_ipv6.contains(b4, cx.table.guard());
        (is_listed && !cx.is_blocked(b4)).then_some(Self::B4(b4))
    }

    /// The miss of a packet for a port without an owner, if the operator wants it reported.
    pub fn downstream(cx: &Context<'_>, packet: &Packet) -> Option<Self> {
        let (address, port) = (packet.ip.destination, packet.payload.destination_port()?);
        let is_listed = cx.nat.dynamic_ipv4.contains_ipv4(address, cx.table.guard());
        is_listed.then_some(Self::Port(address, port))
    }
}

/// Keeps a flood of misses from drowning the others.
pub struct MissLimits {
    /// Keyed hashes of recent misses, each with its second.
    recent: Vec<AtomicU64>,
    multiplier: u64,
    upstream: Limiter,
    downstream: Limiter,
}

impl MissLimits {
    /// Limits that have seen no miss yet.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            recent: Vec::from_fn(1 << SLOT_BITS, AtomicU64::default)?,
            multiplier: random() | 1,
            upstream: Limiter::default(),
            downstream: Limiter::default(),
        })
    }

    /// Whether to report the miss. A miss that repeats is reported once a second.
    pub fn allow(&self, miss: Miss, now: u64) -> bool {
        let (words, limiter) = match miss {
            Miss::B4(b4) => (bits_of(b4), &self.upstream),
            Miss::Port(ipv4, port) => ([u32::from(ipv4).into(), port.into()], &self.downstream),
        };
        let hash = words.iter().fold(0u64, |hash, word| {
            (hash.rotate_left(32) ^ word).wrapping_mul(self.multiplier)
        });
        let mark = hash ^ (now / SECOND);
        let Some(slot) = self.recent.get((hash >> (u64::BITS - SLOT_BITS)) as usize) else {
            return false;
        };
        let is_due = slot.load(Relaxed) != mark && limiter.allow(now, RATE);
        if is_due {
            slot.store(mark, Relaxed);
        }
        is_due
    }
}
