// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Counters that CPUs update without sharing a cache line.

use core::ptr::NonNull;

use kernel::alloc::AllocError;

use super::bindings as c;

/// One more than the highest number that a CPU can have.
pub fn cpus() -> usize {
    // SAFETY: Has no preconditions.
    unsafe { c::nr_cpu_ids() as usize }
}

/// The number of the running CPU. A caller that can be preempted may have left it already.
pub fn this_cpu() -> usize {
    // SAFETY: Has no preconditions.
    unsafe { c::raw_smp_processor_id() as usize }
}

/// The CPUs that have per-CPU data.
fn possible_cpus() -> impl Iterator<Item = u32> {
    let cpus = 0..cpus() as u32;
    // SAFETY: The CPU's number is below `nr_cpu_ids`.
    cpus.filter(|&cpu| unsafe { c::cpu_possible(cpu) })
}

/// `N` counters.
///
/// # Invariants
///
/// The pointer is a per-CPU allocation of `N` words, which this value owns.
pub struct Counters<const N: usize>(NonNull<u64>);

// SAFETY: Any task may free a per-CPU allocation.
unsafe impl<const N: usize> Send for Counters<N> {}
// SAFETY: Each CPU writes only its own copy, with an operation that interrupts cannot split.
unsafe impl<const N: usize> Sync for Counters<N> {}

impl<const N: usize> Counters<N> {
    /// Counters that start at zero.
    pub fn new() -> Result<Self, AllocError> {
        // SAFETY: Has no preconditions.
        let words = unsafe { c::alloc_percpu_u64(N) };
        // INVARIANT: Just allocated.
        NonNull::new(words).map(Self).ok_or(AllocError)
    }

    /// Adds to a counter.
    pub fn add(&self, index: usize, value: u64) {
        if index < N {
            // SAFETY: By the invariant, the word is inside the allocation.
            unsafe { c::this_cpu_add(self.0.as_ptr(), index, value) }
        }
    }

    /// The total of a counter over all CPUs.
    pub fn sum(&self, index: usize) -> u64 {
        possible_cpus()
            .filter(|_| index < N)
            // SAFETY: By the invariant, every possible CPU has this word.
            .map(|cpu| unsafe { c::per_cpu_read(self.0.as_ptr(), index, cpu) })
            .fold(0, u64::wrapping_add)
    }
}

impl<const N: usize> Drop for Counters<N> {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the allocation is ours.
        unsafe { c::free_percpu(self.0.as_ptr()) }
    }
}
