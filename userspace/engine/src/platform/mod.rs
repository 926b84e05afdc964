// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the engine needs from its surroundings, made from the standard library.
//!
//! `module/platform.rs` provides the same items in the kernel.

mod memory;
mod rcu;

use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, PoisonError};

pub use memory::{fail_allocation, new_arc, Arc, AtomicVec, NoMemory, Vec};
pub use rcu::{Block, GracePeriod, RcuArc, RcuSlice, ReadGuard, Retired};

/// Lets other tasks run. The host preempts by itself.
pub fn relax() {}

/// A number that outsiders cannot predict.
pub fn random() -> u64 {
    HashKey::random().hash(&[])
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

/// Values that each have a lock, which the packet path may take.
pub struct LockArray<T>(Vec<Mutex<T>>);

impl<T> LockArray<T> {
    /// Makes `len` values.
    pub fn new(len: usize, mut make: impl FnMut() -> T) -> Result<Self, NoMemory> {
        Vec::from_fn(len, || Mutex::new(make())).map(Self)
    }

    /// Runs `f`, which must not sleep, under the lock of one value.
    pub fn with<R>(&self, index: usize, f: impl FnOnce(&mut T) -> R) -> Option<R> {
        let locked = self.0.get(index)?.lock();
        Some(f(&mut locked.unwrap_or_else(PoisonError::into_inner)))
    }
}
