// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a node of a pair knows of its partner.
//!
//! The two daemons take turns. In each *round* one of them exports its state, and the other imports
//! that. A round begins only after the partner has answered the last one, so a round of changes also
//! confirms all that earlier rounds have sent.

use core::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use crate::engine::nat::session::{has_lapsed, Seconds, Selection, REFRESH_SECONDS};

/// The partner is out of touch when no round has begun for this long.
const TOUCH_SECONDS: u32 = 3;

/// The rounds of one device. Only commands write them.
#[derive(Default)]
pub struct Partner {
    round: AtomicU32,
    round_began: AtomicU32,
    /// A bit for each second of [`REFRESH_SECONDS`] that has begun since the round before this one.
    refreshed: AtomicU32,
    is_active: AtomicBool,
    /// Whether the next round, and whether the present one, sends all state.
    next_sends_all: AtomicBool,
    sends_all: AtomicBool,
}

impl Partner {
    /// Begins a round. `is_active` says whether the partner has traffic.
    pub fn begin_round(&self, is_active: bool, now: Seconds) {
        let last = self.round_began.swap(now, Relaxed);
        let seconds = (last..now).rev().take(REFRESH_SECONDS as usize);
        let refreshed = seconds.fold(0, |bits, second| bits | (1 << (second % REFRESH_SECONDS)));
        self.refreshed.store(refreshed, Relaxed);
        self.is_active.store(is_active, Relaxed);
        (self.sends_all).store(self.next_sends_all.swap(false, Relaxed), Relaxed);
        self.round.fetch_add(1, Relaxed);
    }

    /// Has the next round send all state, and not only the changes.
    pub fn resend_all(&self) {
        self.next_sends_all.store(true, Relaxed);
    }

    /// The number of the present round.
    pub fn round(&self) -> u32 {
        self.round.load(Relaxed)
    }

    /// What this round of changes sends of a shard. Now and then that is all the node's own mappings, so
    /// that the partner's timers do not run out.
    pub(in crate::engine::nat) fn selection(&self, shard: u32) -> Selection {
        match self.refreshed.load(Relaxed) & (1 << (shard % REFRESH_SECONDS)) {
            _ if self.sends_all.load(Relaxed) => Selection::All,
            0 => Selection::Changed,
            _ => Selection::Own,
        }
    }

    /// Whether rounds are going on.
    pub fn is_in_touch(&self, now: Seconds) -> bool {
        !has_lapsed(self.round_began.load(Relaxed), TOUCH_SECONDS, now)
    }

    /// Whether the partner may have flows of which this node has yet to hear.
    pub fn is_active(&self, now: Seconds) -> bool {
        self.is_active.load(Relaxed) && self.is_in_touch(now)
    }
}
