// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Time and scheduling.

use core::marker::PhantomData;

use super::bindings as c;

/// Lets other tasks run. The caller must be allowed to sleep.
pub fn cond_resched() {
    // SAFETY: Has no preconditions.
    unsafe { c::cond_resched() }
}

/// Nanoseconds since boot, as of the last tick.
pub fn coarse_now() -> u64 {
    // SAFETY: Has no preconditions.
    unsafe { c::ktime_get_coarse_ns() }
}

/// The whole seconds of [`coarse_now`].
pub fn seconds() -> u32 {
    // SAFETY: Has no preconditions.
    unsafe { c::ktime_get_seconds() as u32 }
}

/// Nanoseconds since 1970, in UTC.
pub fn wall_clock() -> u64 {
    // SAFETY: Has no preconditions.
    unsafe { c::ktime_get_real_ns() }
}

/// Holds off softirqs on this CPU until it is dropped. Its holder must not sleep.
pub struct SoftirqsOff(PhantomData<*mut ()>);

impl SoftirqsOff {
    /// Starts to hold them off.
    #[inline(always)]
    pub fn new() -> Self {
        // SAFETY: The module has no code that runs in, or masks, hard interrupts.
        unsafe { c::local_bh_disable() };
        Self(PhantomData)
    }
}

impl Drop for SoftirqsOff {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: Pairs with the call in `new`, by the same task.
        unsafe { c::local_bh_enable() };
    }
}

/// Runs `f`, which must not sleep, with softirqs held off on this CPU.
#[inline(always)]
pub fn without_bh<R>(f: impl FnOnce() -> R) -> R {
    let _softirqs_off = SoftirqsOff::new();
    f()
}
