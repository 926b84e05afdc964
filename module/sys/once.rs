// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A value that the packet path allocates at its first use.

use core::marker::PhantomData;
use core::ptr;
use core::sync::atomic::{AtomicPtr, Ordering};

use kernel::prelude::KBox;

/// A box that is set once, and read without a lock.
///
/// # Invariants
///
/// The pointer is null, or came from [`KBox::into_raw`] and never changes again.
pub struct OnceBox<T: Send + Sync>(AtomicPtr<T>, PhantomData<KBox<T>>);

impl<T: Send + Sync> OnceBox<T> {
    /// A cell without a value.
    pub fn empty() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    /// The value, if it has been set.
    pub fn get(&self) -> Option<&T> {
        // SAFETY: By the invariant, the value lives as long as the cell. The load pairs with the
        // exchange in `offer`, so the value is initialised.
        unsafe { self.0.load(Ordering::Acquire).as_ref() }
    }

    /// Sets the value, unless another CPU has been quicker.
    pub fn offer(&self, value: KBox<T>) {
        let new = KBox::into_raw(value);
        let (success, failure) = (Ordering::Release, Ordering::Relaxed);
        if self
            .0
            .compare_exchange(ptr::null_mut(), new, success, failure)
            .is_err()
        {
            // SAFETY: The pointer came from `into_raw` above, and was not published.
            drop(unsafe { KBox::from_raw(new) });
        }
    }
}

impl<T: Send + Sync> Drop for OnceBox<T> {
    fn drop(&mut self) {
        let value = *self.0.get_mut();
        if !value.is_null() {
            // SAFETY: By the invariant the box is ours, and readers borrow the cell.
            drop(unsafe { KBox::from_raw(value) });
        }
    }
}
