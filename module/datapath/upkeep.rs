// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a device does by the clock.

use core::sync::atomic::Ordering;

use super::DIRECTIONS;
use crate::device::Aftr;
use crate::engine::nat::Walk;
use crate::environment::DeviceHandle;
use crate::platform::{relax, ReadGuard};
use crate::sys::net::Origin;
use crate::sys::sched::{coarse_now, seconds};
use crate::sys::ticker::Tick;

/// The walk through all mappings is spread over this many ticks.
const TICKS_PER_WALK: u32 = 4;

impl Tick for Aftr {
    const PAUSE: u32 = 500;
    type Memory = Walk;

    fn tick(&self, origin: Origin<'_>, walk: &mut Walk) {
        let settings = self.current_settings();
        for direction in DIRECTIONS {
            self.reassembler(direction)
                .expire(coarse_now(), &settings, |loss| {
                    self.count_loss(self.table.read(&ReadGuard::new()), direction, loss);
                });
        }

        self.table.review_busy_rows();
        self.path_mtus.sweep(seconds());

        let (handle, part) = (
            DeviceHandle { aftr: self, origin },
            walk.part(TICKS_PER_WALK),
        );
        if self.must_announce_table.swap(false, Ordering::Acquire) {
            handle.announce_table();
        }
        while walk.part(TICKS_PER_WALK) == part {
            handle.with_context(|cx| walk.expire(cx));
            relax();
        }
        if walk.is_done() {
            *walk = Walk::default();
        }
    }
}
