// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Allocations that can fail, as the kernel's do.

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::OnceLock;

use super::ReadGuard;

pub use std::sync::Arc;

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoMemory;

thread_local! {
    static UNTIL_FAILURE: Cell<Option<usize>> = const { Cell::new(None) };
}

/// For tests: makes one allocation of this thread fail, after `successes` more.
///
/// Returns what was left of the previous setting.
pub fn fail_allocation(successes: Option<usize>) -> Option<usize> {
    UNTIL_FAILURE.replace(successes)
}

/// Stands for an allocation that may sleep.
pub(super) fn allocate() -> Result<(), NoMemory> {
    debug_assert!(
        !ReadGuard::is_held(),
        "the kernel would sleep under RCU here"
    );
    allocate_atomically()
}

pub(super) fn allocate_atomically() -> Result<(), NoMemory> {
    let left = UNTIL_FAILURE.get();
    UNTIL_FAILURE.set(left.and_then(|left| left.checked_sub(1)));
    match left {
        Some(0) => Err(NoMemory),
        _ => Ok(()),
    }
}

/// Moves a value to shared memory.
pub fn new_arc<T>(value: T) -> Result<Arc<T>, NoMemory> {
    allocate().map(|()| Arc::new(value))
}

/// Stands for the kernel's hint to the CPU's cache, which safe code cannot give.
pub fn prefetch<T>(_: &T) {}

/// A value that is set once, and read without a lock.
pub struct OnceBox<T>(OnceLock<T>);

impl<T> OnceBox<T> {
    /// A cell without a value.
    pub fn empty() -> Self {
        Self(OnceLock::new())
    }

    /// The value, if it has been set.
    pub fn get(&self) -> Option<&T> {
        self.0.get()
    }
}

/// Gives an empty cell this value. That never sleeps, and may fail.
pub fn fill_once<T>(cell: &OnceBox<T>, value: T) -> Result<(), NoMemory> {
    allocate_atomically().map(|()| drop(cell.0.set(value)))
}

/// A vector. Growing it may fail, and may sleep unless it is atomic.
pub struct FallibleVec<T, const ATOMIC: bool>(std::vec::Vec<T>);

/// A vector that the packet path may grow.
pub type AtomicVec<T> = FallibleVec<T, true>;

/// A vector for code that may sleep.
pub type Vec<T> = FallibleVec<T, false>;

impl<T, const ATOMIC: bool> FallibleVec<T, ATOMIC> {
    /// An empty vector with room for `capacity` items.
    pub fn with_capacity(capacity: usize) -> Result<Self, NoMemory> {
        let mut vec = Self::default();
        vec.reserve(capacity).map(|()| vec)
    }

    /// Makes room for `additional` more items.
    pub fn reserve(&mut self, additional: usize) -> Result<(), NoMemory> {
        if self.0.capacity() - self.0.len() < additional {
            if ATOMIC {
                allocate_atomically()
            } else {
                allocate()
            }?;
        }
        self.0.try_reserve(additional).map_err(|_| NoMemory)
    }

    /// Appends an item.
    pub fn push(&mut self, item: T) -> Result<(), NoMemory> {
        self.reserve(1).map(|()| self.0.push(item))
    }
}

impl<T, const ATOMIC: bool> Default for FallibleVec<T, ATOMIC> {
    fn default() -> Self {
        Self(std::vec::Vec::new())
    }
}

impl<T, const ATOMIC: bool> Deref for FallibleVec<T, ATOMIC> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T, const ATOMIC: bool> DerefMut for FallibleVec<T, ATOMIC> {
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.0
    }
}

impl<T> IntoIterator for Vec<T> {
    type Item = T;
    type IntoIter = std::vec::IntoIter<T>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}
