// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reports of packets that found no row, for the daemon that adds rows on demand.

use core::net::{Ipv4Addr, Ipv6Addr};

use crate::engine::collections::rate_limit::{Limiter, SECOND};
use crate::engine::collections::repeats::Repeats;
use crate::engine::nat::Context;
use crate::engine::packet::Packet;
use crate::engine::prefix::bits_of;
use crate::platform::NoMemory;

/// The most reports a second in each direction.
const RATE: u32 = 1000;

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
    recent: Repeats,
    upstream: Limiter,
    downstream: Limiter,
}

impl MissLimits {
    /// Limits that have seen no miss yet.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            recent: Repeats::new()?,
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
        (self.recent).is_due(words, now / SECOND, || limiter.allow(now, RATE))
    }
}
