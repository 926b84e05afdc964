// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Data for each CPU. On the host, each thread stands for a CPU.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::{NoMemory, Vec};

const CPUS: usize = 4;

/// One more than the highest number that a CPU can have.
pub fn cpus() -> usize {
    CPUS
}

/// The number of the running CPU. Threads get the numbers in turn.
pub fn this_cpu() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local! {
        static CPU: usize = THREADS.fetch_add(1, Relaxed) % CPUS;
    }
    CPU.with(|&cpu| cpu)
}

#[repr(align(128))]
struct OfOneCpu<const N: usize>([AtomicU64; N]);

/// `N` counters that CPUs update without sharing a cache line.
pub struct Counters<const N: usize>(Vec<OfOneCpu<N>>);

impl<const N: usize> Counters<N> {
    /// Counters that start at zero.
    pub fn new() -> Result<Self, NoMemory> {
        Vec::from_fn(CPUS, || OfOneCpu([const { AtomicU64::new(0) }; N])).map(Self)
    }

    /// Adds to a counter.
    pub fn add(&self, index: usize, value: u64) {
        self.0[this_cpu()].0[index].fetch_add(value, Relaxed);
    }

    /// The total of a counter over all CPUs.
    pub fn sum(&self, index: usize) -> u64 {
        let counts = self.0.iter().map(|cpu| cpu.0[index].load(Relaxed));
        counts.fold(0, u64::wrapping_add)
    }
}
