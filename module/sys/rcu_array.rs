// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Arrays that the packet path allocates and frees, and that readers reach without a lock.
//!
//! C header: `include/linux/rcupdate.h`

use core::marker::PhantomData;
use core::mem::offset_of;
use core::ptr::{self, addr_of, addr_of_mut};
use core::sync::atomic::{AtomicPtr, Ordering};

use kernel::alloc::{AllocError, Flags};
use kernel::prelude::KBox;
use kernel::types::Opaque;

use super::bindings as c;
use super::rcu::ReadGuard;

#[repr(C)]
struct Allocation<T, const N: usize> {
    items: [T; N],
    head: Opaque<c::callback_head>,
}

/// A cell that is empty, or holds `N` items. Dropping an item must not sleep if the cell is ever
/// cleared, or if the item is fresh from `make`.
///
/// # Invariants
///
/// The pointer is null, or came from [`KBox::into_raw`] and has its items initialised. The box is
/// dropped only with the cell, or a grace period after the pointer was taken out.
pub struct RcuArray<T, const N: usize>(AtomicPtr<Allocation<T, N>>, PhantomData<KBox<T>>);

impl<T, const N: usize> Default for RcuArray<T, N> {
    fn default() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }
}

impl<T: Send + Sync + 'static, const N: usize> RcuArray<T, N> {
    /// The items.
    pub fn get<'a>(&'a self, _: &'a ReadGuard) -> Option<&'a [T; N]> {
        let raw = self.0.load(Ordering::Acquire);
        // SAFETY: By the invariant, the items outlive both borrows. The load pairs with the exchange
        // in `fill_with_flags`, so they are initialised.
        (!raw.is_null()).then(|| unsafe { &*addr_of!((*raw).items) })
    }

    /// Fills the cell if it is empty, and tells whether it was. The items are made in place, since
    /// the array may be too large for the stack.
    pub fn fill_with_flags(
        &self,
        flags: Flags,
        mut make: impl FnMut() -> T,
    ) -> Result<bool, AllocError> {
        let raw = KBox::into_raw(KBox::<Allocation<T, N>>::new_uninit(flags)?);
        let raw = raw.cast::<Allocation<T, N>>();
        for index in 0..N {
            // SAFETY: The allocation is ours, and has room for `N` items.
            unsafe {
                addr_of_mut!((*raw).items)
                    .cast::<T>()
                    .add(index)
                    .write(make())
            };
        }
        let (success, failure) = (Ordering::Release, Ordering::Relaxed);
        // INVARIANT: The items are initialised, and `head` needs no value.
        let exchanged = self
            .0
            .compare_exchange(ptr::null_mut(), raw, success, failure);
        if exchanged.is_err() {
            // SAFETY: The pointer came from `into_raw` above, and was not published.
            drop(unsafe { KBox::from_raw(raw) });
        }
        Ok(exchanged.is_ok())
    }

    /// Empties the cell, without waiting for its readers.
    pub fn clear(&self) {
        let raw = self.0.swap(ptr::null_mut(), Ordering::AcqRel);
        if !raw.is_null() {
            // SAFETY: The swap hands the box to this call alone. Readers borrow only the items, and
            // the module's `CallbackBarrier` keeps the callback's code until it has run.
            unsafe { c::call_rcu(addr_of_mut!((*raw).head).cast(), Some(free::<T, N>)) };
        }
    }
}

impl<T, const N: usize> Drop for RcuArray<T, N> {
    fn drop(&mut self) {
        let raw = *self.0.get_mut();
        if !raw.is_null() {
            // SAFETY: By the invariant the box is ours, and readers borrow the cell.
            drop(unsafe { KBox::from_raw(raw) });
        }
    }
}

/// # Safety
///
/// Only RCU may call this, with the head that [`RcuArray::clear`] gave it.
unsafe extern "C" fn free<T, const N: usize>(head: *mut c::callback_head) {
    let offset = offset_of!(Allocation<T, N>, head);
    // SAFETY: By the function's contract, the head lies in a box whose readers have finished.
    drop(unsafe { KBox::from_raw(head.byte_sub(offset).cast::<Allocation<T, N>>()) });
}

/// When dropped, waits for the callbacks of all cells that were cleared. The module drops this last.
pub struct CallbackBarrier;

impl Drop for CallbackBarrier {
    fn drop(&mut self) {
        // SAFETY: Has no preconditions.
        unsafe { c::rcu_barrier() }
    }
}
