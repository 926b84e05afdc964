// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The fast path: from an interface's ingress straight to the next hop's neighbour.
//!
//! A hook on each listed interface takes all packets of the device into a batch, ordinary or not,
//! so that none can overtake another. In `upstream` and `downstream`, a `Planner` then judges each
//! packet and finds its next hop, and the `Transmitter` does what a router does to it. A packet
//! that the fast path cannot forward goes back to its interface, unchanged and in its turn.
//!
//! The steps for each packet are `inline(always)`, so that they form one loop over the batch.
//! Natively, that raises the packet rate by a fifth. The engine's steps that they call count in that figure.

pub(super) mod downstream;
pub(super) mod upstream;

use super::path::Tally;
use super::Path;
use crate::datapath::buffer::parse;
use crate::device::Aftr;
use crate::engine::counters::{Direction, Reason};
use crate::engine::packet::{ipv4, Packet};
use crate::engine::routes::accepted::RouteInputs;
use crate::engine::settings::interfaces::Obstacle;
use crate::engine::verdict::fast::Candidate;
use crate::sys::interface::Interface;
use crate::sys::net::Device;
use crate::sys::skb::{Readable, SkBuff};
use crate::sys::{route4, sched};

pub(super) use downstream::FromInternet;
pub(super) use upstream::FromAccess;

/// Whether an obstacle keeps packets of the device from the fast path.
pub fn has_obstacle(aftr: &Aftr, device: &Device<'_>, obstacle: Obstacle) -> bool {
    match obstacle {
        Obstacle::Ipsec => device.net().has_ipsec(),
        Obstacle::Rps => device.has_rps(),
        Obstacle::UpperDevice => {
            let listed = aftr
                .interfaces
                .fast_access
                .iter()
                .chain(aftr.interfaces.fast_internet.iter());
            listed
                .filter_map(|ifindex| device.net().interface(ifindex, device.guard()))
                .any(Interface::has_rx_handler)
        }
    }
}

/// Whether the fast path takes packets of this direction at present.
pub(super) fn is_open(device: &Device<'_>, direction: Direction) -> bool {
    device.is_running()
        && !device.net().has_ipsec()
        && (direction == Direction::Downstream || !device.has_rps())
}

/// How long an accepted address is remembered. Some sysctls change routing without a signal.
#[derive(Clone, Copy)]
enum Lifetime {
    /// For a source, which a new `rp_filter` must stop soon.
    Second = 0,
    /// For a destination. A large table has too many to look each up every second.
    SixteenSeconds = 4,
}

/// What one CPU knows of IPv4's routing, as of the start of its batch.
#[derive(Default)]
pub(super) struct Ipv4Routing {
    generation: Option<u32>,
    seconds: u32,
    is_by_address_alone: bool,
}

impl Ipv4Routing {
    fn refresh(&mut self, device: &Device<'_>) {
        let generation = Some(route4::generation(device));
        if core::mem::replace(&mut self.generation, generation) != generation {
            self.is_by_address_alone = !route4::rules_tell_flows_apart(device);
        }
        self.seconds = sched::seconds();
    }

    /// What the kernel's verdict on one address depends on. `None` if rules make it depend on the
    /// other address too.
    #[inline(always)]
    fn route_inputs(&self, ifindex: u32, tos: u8, lifetime: Lifetime) -> Option<RouteInputs> {
        let generation = self.generation.filter(|_| self.is_by_address_alone)?;
        Some(RouteInputs {
            generation: generation.wrapping_add(self.seconds >> lifetime as u32),
            ifindex,
            tos,
        })
    }
}

/// Parses the IPv4 packet at `offset`, if it is plain TCP or UDP.
#[inline(always)]
fn candidate(skb: &mut SkBuff, offset: usize) -> Option<Candidate> {
    const MAX_HEADERS_LEN: usize = ipv4::HEADER_LEN + 60;
    let segment_size = skb.plain_segment_size()?;
    if skb.head().len() < skb.size().min(offset.wrapping_add(MAX_HEADERS_LEN)) {
        pull_headers(skb, offset)?;
    }
    let packet = Packet::parse_padded(skb.head().get(offset..)?, skb.size().checked_sub(offset)?)?;
    Some(Candidate {
        packet,
        segment_size,
    })
}

/// Makes the headers at `offset` contiguous, and none of the payload.
#[inline(never)]
fn pull_headers(skb: &mut SkBuff, offset: usize) -> Option<()> {
    let is_aggregate = skb.is_aggregate();
    parse(skb, |view| Packet::parse(view.skip(offset)?, is_aggregate))
        .ok()
        .map(drop)
}

/// The steps that end the fast path in both directions, for the packets of one batch.
struct Transmitter<'a> {
    path: &'a Path<'a>,
    updates_priority: bool,
    tally: Tally,
}

impl<'a> Transmitter<'a> {
    fn new(path: &'a Path<'a>) -> Self {
        Self {
            path,
            updates_priority: path.device.net().updates_priority(),
            tally: Tally::default(),
        }
    }

    /// Does to a packet with this DS field what a router on its way does.
    #[inline(always)]
    fn pass_through_router(
        &self,
        skb: &mut SkBuff,
        packet: &Packet,
        tos: u8,
    ) -> Result<(), Reason> {
        skb.note_forwarding(self.updates_priority.then_some(tos));
        let header = skb.writable(ipv4::HEADER_LEN)?.first_chunk_mut();
        ipv4::decrease_ttl(header.ok_or(Reason::Malformed)?);
        self.path.clamp_mss(skb, packet)
    }

    /// Adds the batch to the device's counters.
    fn finish(self) {
        self.path
            .aftr
            .stats
            .count_fast(self.path.direction, self.tally.0);
    }
}

/// Gives a packet to the general path, by the interface that it came from.
#[inline(never)]
fn give_back(path: &Path<'_>, skb: SkBuff, ifindex: u32) {
    match path.interface(ifindex) {
        Some(interface) => interface.give_back(skb),
        None => path.discard(skb, Reason::DeviceDown, None),
    }
}
