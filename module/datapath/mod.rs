// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Carries out the engine's verdicts on packets.
//!
//! On the general path, `intercept` and `upstream` bring packets out of the tunnel, and `routed` and
//! `downstream` send them into it. `fast` does both for ordinary packets, without crossing IP.
//!
//! All that handles a packet runs in a read-side section, and never sleeps.

mod alg;
mod answer;
mod batch;
mod downstream;
mod fast;
mod fragments;
mod intercept;
mod path;
mod per_cpu;
mod requests;
mod routed;
mod routes;
mod trace;
mod tunnel;
mod tunnel_error;
mod upkeep;
mod upstream;
mod vrf;

use core::ffi::CStr;
use core::net::SocketAddrV4;

use kernel::error::Result;
use kernel::sync::Arc;

use crate::device::Aftr;
use crate::engine::counters::{Direction, Reason, Traffic};
use crate::engine::nat::Walk;
use crate::engine::packet::rewrite::{self, End};
use crate::engine::packet::{ipv4, Fault, Packet, View};
use crate::environment::DeviceHandle;
use crate::sys::ingress::Wiring;
use crate::sys::link::{Link, LinkStats};
use crate::sys::net::{Device, Origin};
use crate::sys::netfilter::Incoming;
use crate::sys::skb::{Readable, SkBuff};
use path::Path;

pub use fast::has_obstacle;
pub use per_cpu::PerCpu;
pub use trace::Surroundings;

const DIRECTIONS: [Direction; 2] = [Direction::Upstream, Direction::Downstream];

impl Link for Aftr {
    const KIND: &'static CStr = c"sdaftr";

    fn new() -> Result<Arc<Self>> {
        Self::create()
    }

    #[inline(always)]
    fn transmit(&self, device: &Device<'_>, skb: SkBuff) {
        routed::accept(&Path::new(self, device, Direction::Downstream), skb);
    }

    #[inline(always)]
    fn intercept(&self, device: &Device<'_>, packet: Incoming<'_>) {
        intercept::intercept(&Path::new(self, device, Direction::Upstream), packet);
    }

    #[inline(always)]
    fn preview(&self, device: &Device<'_>, mut packet: Incoming<'_>) {
        if intercept::reassembles(&Path::new(self, device, Direction::Upstream), &mut packet) {
            packet.untrack();
        }
    }

    #[inline(always)]
    fn arrive_from_access(&self, device: &Device<'_>, packet: Incoming<'_>) {
        fast::upstream::arrive(&Path::new(self, device, Direction::Upstream), packet);
    }

    #[inline(always)]
    fn arrive_from_internet(&self, device: &Device<'_>, packet: Incoming<'_>) {
        fast::downstream::arrive(&Path::new(self, device, Direction::Downstream), packet);
    }

    fn poll(&self, device: &Device<'_>, cpu: usize) -> bool {
        self.per_cpu.flush(self, device, cpu)
    }

    fn rewire(&self, wiring: &mut Wiring<'_>) {
        self.interfaces.follow(wiring);
    }

    fn enter(&self, origin: Origin<'_>) -> Result {
        self.charge_to_current(origin.net)?;
        if self.table.rows() != 0 {
            DeviceHandle { aftr: self, origin }.announce_table();
        }
        Ok(())
    }

    fn leave(&self, origin: Origin<'_>) {
        let handle = DeviceHandle { aftr: self, origin };
        self.per_cpu.clear();
        self.interfaces.unbind();
        // The namespace's log must not have blocks that never end.
        if self.nat.pool.blocks() != 0 {
            handle.walk(Walk::release_blocks);
        }
        handle.announce_departure();
        self.memory_cgroup.replace(None);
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

/// Runs a step. For plain packets it is inlined. Others may go on to an ALG, which needs much of the
/// stack, so their steps give theirs back.
#[inline(always)]
fn step<const IS_PLAIN: bool, R>(f: impl FnOnce() -> R) -> R {
    #[inline(never)]
    fn apart<R>(f: impl FnOnce() -> R) -> R {
        f()
    }
    match IS_PLAIN {
        true => f(),
        false => apart(f),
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
    (!skb.has_stray_checksum())
        .then_some(packet)
        .ok_or(Reason::Malformed)
}

/// Checks the checksum of an ICMP message, whose content we are about to trust.
#[inline(always)]
fn verify_icmp(skb: &SkBuff, packet: &Packet) -> Result<(), Reason> {
    let sum = (packet.ip.protocol == ipv4::ICMP).then(|| skb.sum_from(packet.ip.header_len));
    match sum.flatten() {
        None | Some(0xffff) => Ok(()),
        Some(_) => Err(Reason::BadChecksum),
    }
}

/// The same for TCP or UDP.
fn verify_transport(skb: &SkBuff, packet: &Packet) -> Result<(), Reason> {
    let sum = skb.sum_from(packet.ip.header_len);
    match sum.map(|sum| packet.ip.pseudo_header().and_word(sum).finish()) {
        None | Some(0) => Ok(()),
        Some(_) => Err(Reason::BadChecksum),
    }
}

/// Gives an end of the packet another address and port. Of `packet`, only `ip` follows.
#[inline(always)]
fn translate(
    skb: &mut SkBuff,
    packet: &mut Packet,
    end: End,
    to: SocketAddrV4,
) -> Result<(), Reason> {
    let finished = skb.has_finished_checksum_at(packet.ip.header_len);
    skb.forget_sum();
    rewrite::translate(
        skb.writable(rewrite::reach(packet))?,
        packet,
        end,
        to,
        finished,
    )
}
