// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the engine needs from its surroundings, in the kernel.
//!
//! `userspace/engine/src/platform` provides the same items on the host.

use core::ops::{Deref, DerefMut};

use kernel::alloc::allocator::KVmalloc;
use kernel::alloc::{kvec, Flags};
use kernel::prelude::{
    InPlaceInit, KBox, KVVec, KVec, Pin, __GFP_NOWARN, GFP_ATOMIC, GFP_KERNEL, GFP_KERNEL_ACCOUNT,
    GFP_NOWAIT,
};
use kernel::sync::{new_spinlock, SpinLock};

use crate::sys::memory::is_charging;
use crate::sys::sched::without_bh;

pub use kernel::alloc::AllocError as NoMemory;
pub use kernel::sync::Arc;

pub use crate::sys::memory::prefetch;
pub use crate::sys::once::OnceBox;
pub use crate::sys::percpu::{cpus, this_cpu, Counters};
pub use crate::sys::random::{random, random_u32, HashKey};
pub use crate::sys::rcu::{Block, GracePeriod, RcuArc, RcuSlice, ReadGuard, Retired};
pub use crate::sys::rcu_array::RcuArray;
pub use crate::sys::sched::{cond_resched as relax, wall_clock};

/// The flags for allocations that may sleep. The calling task is charged, and a failure is reported
/// to it and not logged. While `charging` names a cgroup, an allocation fails at its limit, since waiting
/// there would call that cgroup's OOM killer.
fn flags() -> Flags {
    let charged = GFP_KERNEL_ACCOUNT | __GFP_NOWARN;
    match is_charging() {
        true => GFP_NOWAIT | (charged & !GFP_KERNEL),
        false => charged,
    }
}

/// The flags for the packet path. `GFP_ATOMIC` may exceed a cgroup's limit, so it is not used while
/// one is charged.
fn atomic_flags() -> Flags {
    match is_charging() {
        true => flags(),
        false => GFP_ATOMIC | __GFP_NOWARN,
    }
}

/// The length of an array over which a hash spreads subscribers.
pub const fn spread(len: usize) -> usize {
    len
}

/// Moves a value to shared memory.
pub fn new_arc<T>(value: T) -> Result<Arc<T>, NoMemory> {
    Arc::new(value, flags())
}

/// Gives an empty cell this value. This never sleeps, and may fail.
pub fn fill_once<T: Send + Sync>(cell: &OnceBox<T>, value: T) -> Result<(), NoMemory> {
    KBox::new(value, atomic_flags()).map(|value| cell.offer(value))
}

impl<T: Send + Sync + 'static, const N: usize> RcuArray<T, N> {
    /// Fills the cell if it is empty, and tells whether it was. This never sleeps, and may fail.
    pub fn fill(&self, make: impl FnMut() -> T) -> Result<bool, NoMemory> {
        self.fill_with_flags(atomic_flags(), make)
    }
}

/// A vector. Growing it may sleep or fail.
pub struct Vec<T>(KVVec<T>);

impl<T> Vec<T> {
    /// An empty vector with room for `capacity` items.
    pub fn with_capacity(capacity: usize) -> Result<Self, NoMemory> {
        KVVec::with_capacity(capacity, flags()).map(Self)
    }

    /// Makes room for `additional` more items.
    pub fn reserve(&mut self, additional: usize) -> Result<(), NoMemory> {
        self.0.reserve(additional, flags())
    }

    /// Appends an item.
    pub fn push(&mut self, item: T) -> Result<(), NoMemory> {
        // Finding the flags takes longer than an append that needs no allocation.
        let is_full = self.0.len() == self.0.capacity();
        self.0
            .push(item, if is_full { flags() } else { GFP_NOWAIT })
    }
}

/// Makes a wrapper of a vector start empty, and lend its items.
macro_rules! slice_wrapper {
    ($wrapper:ident) => {
        impl<T> Default for $wrapper<T> {
            fn default() -> Self {
                Self(kernel::alloc::Vec::new())
            }
        }

        impl<T> Deref for $wrapper<T> {
            type Target = [T];

            fn deref(&self) -> &[T] {
                &self.0
            }
        }

        impl<T> DerefMut for $wrapper<T> {
            fn deref_mut(&mut self) -> &mut [T] {
                &mut self.0
            }
        }
    };
}

slice_wrapper!(Vec);

impl<T> IntoIterator for Vec<T> {
    type Item = T;
    type IntoIter = kvec::IntoIter<T, KVmalloc>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}

/// A vector that the packet path may grow. Growing it never sleeps, and may fail.
pub struct AtomicVec<T>(KVec<T>);

impl<T> AtomicVec<T> {
    /// An empty vector with room for `capacity` items.
    pub fn with_capacity(capacity: usize) -> Result<Self, NoMemory> {
        KVec::with_capacity(capacity, atomic_flags()).map(Self)
    }

    /// Appends an item.
    pub fn push(&mut self, item: T) -> Result<(), NoMemory> {
        self.0.push(item, atomic_flags())
    }
}

slice_wrapper!(AtomicVec);

/// Values that each have a lock, which the packet path may take. A lock nests only in locks of a
/// lower level.
pub struct Locks<T, const LEVEL: u8>(Vec<Pin<KBox<SpinLock<T>>>>);

/// Locks that are taken under no other.
pub type LockArray<T> = Locks<T, 0>;

/// A lock for each CPU, which may be taken under those of a [`LockArray`].
pub type CpuLockArray<T> = Locks<T, 1>;

/// Locks that may be taken under both other kinds.
pub type InnerLockArray<T> = Locks<T, 2>;

impl<T: Unpin, const LEVEL: u8> Locks<T, LEVEL> {
    /// Makes `len` values.
    pub fn new(len: usize, mut make: impl FnMut() -> T) -> Result<Self, NoMemory> {
        let mut locks = Vec::with_capacity(len)?;
        for _ in 0..len {
            // Lockdep has a class for each use of the macro.
            let lock = match LEVEL {
                0 => KBox::pin_init(new_spinlock!(make(), "sdaftr outer"), flags()),
                1 => KBox::pin_init(new_spinlock!(make(), "sdaftr cpu"), flags()),
                _ => KBox::pin_init(new_spinlock!(make(), "sdaftr inner"), flags()),
            };
            locks.push(lock.map_err(|_| NoMemory)?)?;
        }
        Ok(Self(locks))
    }

    /// Runs `f`, which must not sleep, under the lock of one value.
    #[inline(always)]
    pub fn with<R>(&self, index: usize, f: impl FnOnce(&mut T) -> R) -> Option<R> {
        let lock = self.0.get(index)?;
        Some(without_bh(
            #[inline(always)]
            || f(&mut lock.lock()),
        ))
    }
}
