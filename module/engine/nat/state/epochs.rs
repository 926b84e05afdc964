// SPDX-License-Identifier: GPL-2.0 OR MIT

//! When each subscriber last lost a lease early. PCP's epoch tells the clients of that (RFC 6887,
//! section 8.5).

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::engine::collections::hash_table::hash;
use crate::engine::nat::session::{Seconds, CLOCK_START};
use crate::engine::prefix::Prefix;
use crate::platform::{random, spread, NoMemory, Vec};

/// Subscribers share the slots by a hash. One that is told of another's loss only renews its leases
/// early.
const SLOTS: usize = spread(8192);

/// The times of the losses. They are kept apart, since they must outlive the subscribers' state.
pub struct Epochs {
    losses: Vec<AtomicU32>,
    secret: u64,
}

impl Epochs {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            losses: Vec::from_fn(SLOTS, AtomicU32::default)?,
            secret: random(),
        })
    }

    pub(super) fn note_loss(&self, subscriber: Prefix, now: Seconds) {
        self.slot(subscriber)
            .inspect(|slot| slot.store(now, Relaxed));
    }

    /// The seconds from boot to a subscriber's last loss, or 0 if it has had none.
    pub fn last_loss(&self, subscriber: Prefix) -> u32 {
        let time = self.slot(subscriber).map_or(0, |slot| slot.load(Relaxed));
        time.saturating_sub(CLOCK_START)
    }

    fn slot(&self, subscriber: Prefix) -> Option<&AtomicU32> {
        self.losses
            .get(hash(&subscriber, self.secret) as usize % SLOTS)
    }
}
