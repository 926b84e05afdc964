// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the engine reports to: the clock, the counters and the listeners.

use crate::device::Aftr;
use crate::engine::context::{Context, Environment};
use crate::engine::counters::Event;
use crate::engine::nat::Walk;
use crate::engine::netlink::attr::Writer;
use crate::engine::netlink::{nat, Attr};
use crate::engine::notice::Notice;
use crate::engine::rate::Instant;
use crate::platform::{relax, ReadGuard};
use crate::sys::net::Origin;
use crate::sys::{genl, sched};

/// A device, and where it is.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    /// The device's state.
    pub aftr: &'a Aftr,
    /// Its namespace and index.
    pub origin: Origin<'a>,
}

impl Site<'_> {
    /// Runs `f`, which must not sleep, in a read-side section of its own.
    pub fn with_context<R>(&self, f: impl FnOnce(&Context<'_>) -> R) -> R {
        let guard = ReadGuard::new();
        f(&Context {
            table: self.aftr.table.read(&guard),
            settings: self.aftr.settings(&guard),
            nat: &self.aftr.nat,
            environment: self,
        })
    }

    /// Takes a walk through all the state, and lets other tasks run between its steps.
    pub fn walk(&self, mut step: impl FnMut(&mut Walk, &Context<'_>)) {
        let mut walk = Walk::default();
        while !walk.is_done() {
            self.with_context(|cx| step(&mut walk, cx));
            relax();
        }
    }
}

impl Environment for Site<'_> {
    fn now(&self) -> Instant {
        sched::coarse_now()
    }

    fn count(&self, event: Event) {
        self.aftr.stats.count_event(event);
    }

    fn notify(&self, notice: &Notice) {
        if let Some(event) = notice.event() {
            self.count(event);
        }
        genl::notify(
            self.origin.net,
            nat::command_of(notice).number(),
            |buffer| {
                Writer::fill(buffer, |writer| {
                    writer.put(Attr::Ifindex, self.origin.ifindex)?;
                    writer.put(Attr::Time, sched::wall_clock())?;
                    nat::write_notice(writer, notice)
                })
            },
        );
    }
}
