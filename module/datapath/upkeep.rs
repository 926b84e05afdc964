// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a device does by the clock.

use core::sync::atomic::Ordering;

use super::DIRECTIONS;
use crate::device::Aftr;
use crate::engine::nat::{Resize, Walk};
use crate::environment::DeviceHandle;
use crate::platform::{relax, ReadGuard};
use crate::sys::memory::charging;
use crate::sys::net::Origin;
use crate::sys::sched::{coarse_now, seconds};
use crate::sys::ticker::Tick;

/// The walk through all mappings is spread over this many ticks.
const TICKS_PER_WALK: u32 = 4;

/// The most steps in one call. A step holds the CPU briefly, but a resize also allocates its table and
/// sleeps for a grace period.
const STEPS_PER_CALL: usize = 256;

/// The work that is spread over several calls.
#[derive(Default)]
pub struct Upkeep {
    walk: Walk,
    /// The part of the walk that this tick has yet to finish.
    part: Option<u32>,
    resize: Resize,
    is_resizing: bool,
}

impl Tick for Aftr {
    const PAUSE: u32 = 500;
    type Memory = Upkeep;

    fn tick(&self, origin: Origin<'_>, upkeep: &mut Upkeep) -> bool {
        let handle = DeviceHandle { aftr: self, origin };
        if upkeep.part.is_none() && !upkeep.is_resizing {
            begin_tick(handle);
            (upkeep.part, upkeep.is_resizing) = (Some(upkeep.walk.part(TICKS_PER_WALK)), true);
        }
        for _ in 0..STEPS_PER_CALL {
            if upkeep.is_resizing {
                let memory_cgroup = self.memory_cgroup.hold();
                upkeep.is_resizing = charging(memory_cgroup.as_deref(), || {
                    self.nat.resize(&mut upkeep.resize)
                });
            } else if upkeep.part == Some(upkeep.walk.part(TICKS_PER_WALK)) {
                handle.with_context(|cx| upkeep.walk.expire(cx));
            } else {
                upkeep.part = None;
                if upkeep.walk.is_done() {
                    upkeep.walk = Walk::default();
                }
                return false;
            }
            relax();
        }
        true
    }
}

/// Does all that is due with each tick, besides the NAT's steps.
fn begin_tick(handle: DeviceHandle<'_>) {
    let (aftr, settings) = (handle.aftr, handle.aftr.current_settings());
    for direction in DIRECTIONS {
        aftr.reassembler(direction)
            .expire(coarse_now(), &settings, |loss| {
                aftr.count_loss(aftr.table.read(&ReadGuard::new()), direction, loss);
            });
    }
    aftr.table.review_busy_rows();
    aftr.path_mtus.sweep(seconds());
    if aftr.must_announce_table.swap(false, Ordering::Acquire) {
        handle.announce_table();
    }
}
