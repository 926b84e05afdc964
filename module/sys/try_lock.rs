// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A lock that is never waited for.

use core::cell::UnsafeCell;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicBool, Ordering};

/// Guards data that one CPU uses nearly always, and that its holder may reach again through the
/// network stack. A spinlock cannot tell such a caller that it is held: without `CONFIG_SMP`,
/// `spin_trylock` always succeeds.
///
/// # Invariants
///
/// `value` is used only by the caller who has set `is_held`, until that caller clears it.
#[repr(align(64))]
pub struct TryLock<T> {
    is_held: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: By the invariant, one holder at a time has the value.
unsafe impl<T: Send> Sync for TryLock<T> {}

impl<T> TryLock<T> {
    /// An open lock around a value.
    pub fn new(value: T) -> Self {
        Self {
            is_held: AtomicBool::new(false),
            value: UnsafeCell::new(value),
        }
    }

    /// Takes the lock, unless somebody has it.
    #[inline(always)]
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        // INVARIANT: The swap makes us the one holder, and pairs with the last holder's store.
        (!self.is_held.swap(true, Ordering::Acquire)).then(|| Guard(self, PhantomData))
    }
}

/// # Invariants
///
/// This value is the holder of the lock.
pub struct Guard<'a, T>(&'a TryLock<T>, PhantomData<&'a mut T>);

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: By the invariant.
        unsafe { &*self.0.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: By the invariant.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.is_held.store(false, Ordering::Release);
    }
}
