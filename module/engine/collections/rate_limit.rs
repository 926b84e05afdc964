// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Rate limits that fit in one word.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Nanoseconds on a clock that never goes back.
pub type Instant = u64;

/// One second of an [`Instant`].
pub const SECOND: u64 = 1_000_000_000;

/// A limiter that has been idle allows a burst of this much time's worth of events.
const BURST: u64 = 5 * SECOND;

/// A token bucket, kept as the time until which earlier events have used up the allowance.
#[derive(Default)]
pub struct Limiter(AtomicU64);

impl Clone for Limiter {
    fn clone(&self) -> Self {
        Self(self.0.load(Relaxed).into())
    }
}

impl Limiter {
    /// Whether one more event fits in `per_second`. If so, the event is counted.
    pub fn allow(&self, now: Instant, per_second: u32) -> bool {
        let Some(cost) = SECOND.checked_div(per_second.into()) else {
            return false;
        };
        let book = |used_until: u64| {
            let used_until = used_until.max(now).saturating_add(cost);
            (used_until <= now.saturating_add(BURST)).then_some(used_until)
        };
        self.0.fetch_update(Relaxed, Relaxed, book).is_ok()
    }

    /// Tells what [`Self::allow`] would, and counts nothing.
    pub fn would_allow(&self, now: Instant, per_second: u32) -> bool {
        self.clone().allow(now, per_second)
    }
}
