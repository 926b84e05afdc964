// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The NAT's coarse time.

/// Whole seconds on a clock that never goes back.
pub type Seconds = u32;

/// The time at boot. Restored state was last used before that, so the clock cannot start at 0.
pub const CLOCK_START: Seconds = 1 << 30;

/// Whether `period` seconds have surely passed, though both times are rounded down.
pub fn has_lapsed(since: Seconds, period: u32, now: Seconds) -> bool {
    now.saturating_sub(since) > period
}
