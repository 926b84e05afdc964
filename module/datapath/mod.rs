// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Carries out the engine's verdicts on packets.
//!
//! The kernel calls the methods of [`Link`] below. Each makes a [`Path`], which holds all that a packet
//! is handled with, and starts one of these journeys:
//!
//! | From | Through | To |
//! |---|---|---|
//! | IPv6 prerouting | `intercept`, a `batch`, `upstream` | IPv4 routing |
//! | IPv4 routing | `routed`, a `batch`, `downstream`, `tunnel` | IPv6 output |
//! | An interface's ingress | `fast`, a `batch` | The next hop's neighbour |
//!
//! The first two are the *general path*, which can handle any packet. On its way, a packet may turn
//! aside to `fragments`, `alg`, `answer`, `requests` or `tunnel_error`. The *fast path* handles only
//! ordinary TCP and UDP, and gives all else back to the general path.
//!
//! All that handles a packet runs in an RCU read-side section, and never sleeps.

mod alg;
mod answer;
mod batch;
mod buffer;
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

use kernel::error::Result;
use kernel::sync::Arc;

use crate::device::Aftr;
use crate::engine::counters::{Direction, Traffic};
use crate::engine::nat::Walk;
use crate::environment::DeviceHandle;
use crate::sys::ingress::Wiring;
use crate::sys::link::{Link, LinkStats};
use crate::sys::net::{Device, Origin};
use crate::sys::netfilter::Incoming;
use crate::sys::skb::SkBuff;
use path::Path;

pub use fast::has_obstacle;
pub use per_cpu::PerCpu;
pub use trace::KernelNetwork;

const DIRECTIONS: [Direction; 2] = [Direction::Upstream, Direction::Downstream];

impl Link for Aftr {
    const KIND: &'static CStr = c"sdaftr";

    fn new() -> Result<Arc<Self>> {
        Self::create()
    }

    fn transmit(&self, device: &Device<'_>, skb: SkBuff) {
        routed::accept(&Path::new(self, device, Direction::Downstream), skb);
    }

    fn intercept(&self, device: &Device<'_>, packet: Incoming<'_>) {
        intercept::intercept(&Path::new(self, device, Direction::Upstream), packet);
    }

    fn preview(&self, device: &Device<'_>, mut packet: Incoming<'_>) {
        if intercept::reassembles(&Path::new(self, device, Direction::Upstream), &mut packet) {
            packet.untrack();
        }
    }

    fn arrive_from_access(&self, device: &Device<'_>, packet: Incoming<'_>) {
        fast::upstream::arrive(&Path::new(self, device, Direction::Upstream), packet);
    }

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
