// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the engine needs from its surroundings, made from the standard library.
//!
//! `module/platform.rs` provides the same items in the kernel.

mod memory;
mod percpu;
mod rcu;
mod rcu_array;

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, PoisonError};

pub use memory::{
    fail_allocation, fill_once, new_arc, prefetch, Arc, AtomicVec, NoMemory, OnceBox, Vec,
};
pub use percpu::{cpus, this_cpu, Counters};
pub use rcu::{Block, GracePeriod, RcuArc, RcuSlice, ReadGuard, Retired};
pub use rcu_array::RcuArray;

/// Lets other tasks run. The host preempts by itself.
pub fn relax() {}

/// Nanoseconds since 1970.
pub fn wall_clock() -> u64 {
    std::time::UNIX_EPOCH
        .elapsed()
        .map_or(0, |time| time.as_nanos() as u64)
}

thread_local! {
    static RANDOM: Cell<u64> = Cell::new(HashKey::random().hash(&[]));
}

/// For tests: makes this thread's random numbers repeatable.
pub fn seed_random(seed: u64) {
    RANDOM.set(seed);
}

/// A random number. No packet reaches the host's engine, so SplitMix64 is enough.
pub fn random() -> u64 {
    RANDOM.set(RANDOM.get().wrapping_add(0x9e37_79b9_7f4a_7c15));
    let mix = |x: u64, shift: u32, factor: u64| (x ^ (x >> shift)).wrapping_mul(factor);
    let mixed = mix(
        mix(RANDOM.get(), 30, 0xbf58_476d_1ce4_e5b9),
        27,
        0x94d0_49bb_1331_11eb,
    );
    mixed ^ (mixed >> 31)
}

/// A random number of half the size, and in the kernel half the cost.
pub fn random_u32() -> u32 {
    random() as u32
}

/// The secret of a hash that outsiders cannot make collide.
pub struct HashKey(RandomState);

impl HashKey {
    /// A new secret.
    pub fn random() -> Self {
        Self(RandomState::new())
    }

    /// Hashes some bytes.
    pub fn hash(&self, bytes: &[u8]) -> u64 {
        self.0.hash_one(bytes)
    }
}

/// The length of an array over which a hash spreads subscribers.
///
/// A fuzzer makes a device for each input, and its few subscribers should collide.
pub const fn spread(len: usize) -> usize {
    match cfg!(fuzzing) {
        true => len / 128,
        false => len,
    }
}

/// Values that each have a lock, which the packet path may take.
pub struct LockArray<T>(Vec<Padded<T>>);

/// The kernel allocates each lock by itself, so none shares a cache line.
#[repr(align(64))]
struct Padded<T>(Mutex<T>);

/// A lock for each CPU, which may be taken under those of a [`LockArray`].
pub type CpuLockArray<T> = LockArray<T>;

/// Locks that may be taken under both other kinds.
pub type InnerLockArray<T> = LockArray<T>;

impl<T> LockArray<T> {
    /// Makes `len` values.
    pub fn new(len: usize, mut make: impl FnMut() -> T) -> Result<Self, NoMemory> {
        Vec::from_fn(len, || Padded(Mutex::new(make()))).map(Self)
    }

    /// Runs `f`, which must not sleep, under the lock of one value.
    pub fn with<R>(&self, index: usize, f: impl FnOnce(&mut T) -> R) -> Option<R> {
        let locked = self.0.get(index)?.0.lock();
        Some(f(&mut locked.unwrap_or_else(PoisonError::into_inner)))
    }
}
