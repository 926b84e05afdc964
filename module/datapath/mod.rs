// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Carries out the engine's verdicts on packets.
//!
//! Everything here runs in a read-side section, and never sleeps.

#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

mod answer;
mod downstream;
mod fragments;
mod path;
mod tunnel;
mod tunnel_error;
mod upstream;

use core::ffi::CStr;

use kernel::error::Result;
use kernel::sync::Arc;

use crate::device::Aftr;
use crate::engine::counters::{Direction, Reason, Traffic};
use crate::engine::packet::{ipv4, Fault, Packet, View};
use crate::platform::{NoMemory, ReadGuard};
use crate::sys::link::{Link, LinkStats};
use crate::sys::net::Device;
use crate::sys::netfilter::Incoming;
use crate::sys::sched::coarse_now;
use crate::sys::skb::{Readable, SkBuff};
use crate::sys::ticker::Tick;
use path::Path;

const DIRECTIONS: [Direction; 2] = [Direction::Upstream, Direction::Downstream];

impl Link for Aftr {
    const KIND: &'static CStr = c"sdaftr";

    fn new() -> Result<Arc<Self>> {
        Self::create()
    }

    fn transmit(&self, device: &Device<'_>, skb: SkBuff) {
        if let Some(path) = Path::new(self, device, Direction::Downstream) {
            downstream::transmit(&path, skb);
        }
    }

    fn intercept(&self, device: &Device<'_>, packet: Incoming<'_>) {
        if let Some(path) = Path::new(self, device, Direction::Upstream) {
            upstream::intercept(&path, packet);
        }
    }

    fn preview(&self, device: &Device<'_>, mut packet: Incoming<'_>) {
        let path = Path::new(self, device, Direction::Upstream);
        if path.is_some_and(|path| upstream::reassembles(&path, &mut packet)) {
            packet.untrack();
        }
    }

    fn stats(&self) -> [LinkStats; 2] {
        DIRECTIONS.map(|direction| {
            let Traffic { packets, bytes } = self.stats.traffic(direction);
            let drops = self.stats.drops(direction).map(|(_, count)| count);
            LinkStats {
                packets,
                bytes,
                dropped: drops.fold(0, u64::wrapping_add),
            }
        })
    }
}

impl Tick for Aftr {
    const PAUSE: u32 = 500;

    fn tick(&self) {
        let settings = self.current_settings();
        for direction in DIRECTIONS {
            self.reassembler(direction)
                .expire(coarse_now(), &settings, |loss| {
                    self.count_loss(self.table.read(&ReadGuard::new()), direction, loss);
                });
        }
    }
}

impl From<NoMemory> for Reason {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

/// Runs a parser, and makes contiguous just the bytes that it asks for.
fn parse<T>(
    packet: &mut impl Readable,
    parser: impl Fn(View<'_>) -> Result<T, Fault>,
) -> Result<T, Reason> {
    loop {
        match parser(View::new(packet.head(), packet.size())) {
            Ok(parsed) => return Ok(parsed),
            // Each round lengthens the head, so this ends.
            Err(Fault::Short(len)) if len > packet.head().len() => packet.pull(len)?,
            Err(_) => return Err(Reason::Malformed),
        }
    }
}

/// Parses an IPv4 packet, and cuts off any padding after it.
fn parse_ipv4(skb: &mut SkBuff) -> Result<Packet, Reason> {
    let aggregate = skb.is_aggregate();
    let packet = parse(skb, |view| Packet::parse(view, aggregate))?;
    skb.trim(packet.ip.total_len)?;
    Ok(packet)
}

/// Checks the checksum of an ICMP message, whose content we are about to trust.
fn verify_icmp(skb: &SkBuff, packet: &Packet) -> Result<(), Reason> {
    let sum = (packet.ip.protocol == ipv4::ICMP).then(|| skb.sum_from(packet.ip.header_len));
    match sum.flatten() {
        None | Some(0xffff) => Ok(()),
        Some(_) => Err(Reason::BadChecksum),
    }
}
