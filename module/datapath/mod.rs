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
mod tunnel;
mod upstream;

use core::ffi::CStr;

use kernel::error::Result;
use kernel::sync::Arc;

use crate::device::Aftr;
use crate::engine::counters::{Direction, Reason, Traffic};
use crate::engine::packet::{Fault, Packet, View};
use crate::engine::settings::Settings;
use crate::engine::table::{Entry, Reader};
use crate::platform::NoMemory;
use crate::sys::link::{Link, LinkStats};
use crate::sys::net::Device;
use crate::sys::netfilter::Incoming;
use crate::sys::skb::{Readable, SkBuff};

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

    fn stats(&self) -> [LinkStats; 2] {
        [Direction::Upstream, Direction::Downstream].map(|direction| {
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

/// What one packet is handled with.
struct Path<'a> {
    aftr: &'a Aftr,
    device: &'a Device<'a>,
    settings: &'a Settings,
    table: Reader<'a>,
    direction: Direction,
}

impl<'a> Path<'a> {
    fn new(aftr: &'a Aftr, device: &'a Device<'a>, direction: Direction) -> Option<Self> {
        Some(Self {
            aftr,
            device,
            settings: aftr.settings.get(device.guard())?,
            table: aftr.table.read(device.guard()),
            direction,
        })
    }

    fn count_forwarded(&self, row: Entry<'_>, traffic: Traffic) {
        self.aftr.stats.count(self.direction, traffic);
        row.count(self.direction, traffic);
    }

    #[cold]
    fn count_drops(&self, reason: Reason, row: Option<Entry<'_>>, packets: u64) {
        self.aftr.stats.count_drops(self.direction, reason, packets);
        if let Some(row) = row {
            row.count_drops(packets);
        }
    }

    /// Drops a packet, and charges it to the row if there is one.
    #[cold]
    fn discard(&self, skb: SkBuff, reason: Reason, row: Option<Entry<'_>>) {
        self.count_drops(reason, row, skb.segments().into());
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
