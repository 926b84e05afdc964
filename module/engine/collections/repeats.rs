// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a report that every packet of a flood would cause from drowning the other reports.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::hash_table::mix;
use crate::platform::{random, NoMemory, Vec};

const SLOT_BITS: u32 = 10;

/// The subjects of recent reports. Two subjects can displace each other, and are then reported more often.
pub struct Repeats {
    /// Keyed hashes of the subjects, each with its period.
    recent: Vec<AtomicU64>,
    secret: u64,
}

impl Repeats {
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            recent: Vec::from_fn(1 << SLOT_BITS, AtomicU64::default)?,
            secret: random(),
        })
    }

    /// Whether to report a subject: the period with this number has had no such report, and `allow` agrees.
    pub fn is_due(
        &self,
        subject: impl IntoIterator<Item = u64>,
        period: u64,
        allow: impl FnOnce() -> bool,
    ) -> bool {
        let hash = mix(subject, self.secret);
        let Some(slot) = self.recent.get((hash >> (u64::BITS - SLOT_BITS)) as usize) else {
            return false;
        };
        let is_due = slot.load(Relaxed) != hash ^ period && allow();
        if is_due {
            slot.store(hash ^ period, Relaxed);
        }
        is_due
    }
}
