// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a decision is made with, and whom it is about.

use core::net::{Ipv4Addr, Ipv6Addr};

use crate::engine::collections::rate_limit::{Instant, SECOND};
use crate::engine::counters::Event;
use crate::engine::nat::{Nat, Notice};
use crate::engine::prefix::Prefix;
use crate::engine::settings::{Mode, Settings};
use crate::engine::table::{Reader, RowRef};

/// The clock, and the ways to report. These are called under locks, and must not sleep.
pub trait Environment {
    /// The time.
    fn now(&self) -> Instant;
    /// Its whole seconds, which may be cheaper to get.
    fn seconds(&self) -> u32 {
        (self.now() / SECOND) as u32
    }
    /// Counts an event.
    fn count(&self, event: Event);
    /// Tells the operator of a change.
    fn notify(&self, notice: &Notice);
}

/// One device, during a read-side section.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    /// The rows.
    pub table: Reader<'a>,
    /// The options.
    pub settings: &'a Settings,
    /// All that is not stateless.
    pub nat: &'a Nat,
    /// The rest of the world.
    pub environment: &'a dyn Environment,
    /// Whether the packet is only described, so that it may change nothing.
    pub dry_run: bool,
}

impl<'a> Context<'a> {
    /// The subscriber to whom a B4 belongs, by its first row if it has any.
    #[inline(always)]
    pub fn identify(&self, b4: Ipv6Addr) -> Option<Holder<'a>> {
        if let Some(row) = self.nat.b4_cache.locate(self.table, b4) {
            return Some(Holder::Row(row));
        }
        let prefix = Prefix::new(b4, self.settings.subscriber_mask);
        let is_allowed = self.nat.allowed.contains(b4, self.table.guard());
        (is_allowed && self.table.first_row_in(prefix).is_none()).then_some(Holder::Pool(prefix))
    }

    /// Whether the table still has this row. A packet can hold one that has just been replaced.
    pub fn is_current(&self, row: RowRef<'_>) -> bool {
        let owner = self.table.owner(row.ipv4(), row.ports().shape().first());
        owner.is_some_and(|owner| owner.id() == row.id())
    }

    /// Whether the operator has shut this B4 out.
    #[inline(always)]
    pub fn is_blocked(&self, b4: Ipv6Addr) -> bool {
        self.nat.blocked.contains(b4, self.table.guard())
    }

    /// Whether traffic with this host of the Internet is never translated.
    #[inline(always)]
    pub fn is_exempt(&self, remote: Ipv4Addr) -> bool {
        self.nat.exempt.contains_ipv4(remote, self.table.guard())
    }

    /// Whether the address belongs to the pool.
    #[inline(always)]
    pub fn is_pooled(&self, address: Ipv4Addr) -> bool {
        self.nat.pool.contains(address, self.table.guard())
    }

    /// Whether the address belongs to the table or to the pool.
    pub fn is_shared_out(&self, address: Ipv4Addr) -> bool {
        self.table.has_address(address) || self.is_pooled(address)
    }
}

/// What gives a subscriber its ports.
#[derive(Clone, Copy)]
pub enum Holder<'a> {
    /// This row.
    Row(RowRef<'a>),
    /// The pool, which knows the subscriber by this prefix.
    Pool(Prefix),
}

impl<'a> Holder<'a> {
    /// The prefix to which state and limits belong.
    #[inline(always)]
    pub fn subscriber(self) -> Prefix {
        match self {
            Self::Row(row) => row.subscriber(),
            Self::Pool(prefix) => prefix,
        }
    }

    /// The row, if it is one.
    pub fn row(self) -> Option<RowRef<'a>> {
        match self {
            Self::Row(row) => Some(row),
            Self::Pool(_) => None,
        }
    }

    /// The B4's address until another is learned.
    #[inline(always)]
    pub fn configured_b4(self) -> Option<Ipv6Addr> {
        self.row()?.configured_b4()
    }

    /// Our end of the tunnel.
    #[inline(always)]
    pub fn aftr(self, settings: &Settings) -> Option<Ipv6Addr> {
        self.row().and_then(RowRef::aftr).or(settings.local)
    }

    /// Whether packets may be translated into these ports.
    #[inline(always)]
    pub fn translates(self, settings: &Settings) -> bool {
        self.row().map_or(true, |row| {
            row.mode().unwrap_or(settings.mode) == Mode::Compat
        })
    }
}
