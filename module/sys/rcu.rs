// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Values that readers reach without a lock.
//!
//! As everywhere in kernel Rust, types do not prove that a caller may sleep. Replacing or
//! dropping a cell may, so neither is allowed under a [`ReadGuard`].

use core::marker::PhantomData;
use core::mem::{size_of, ManuallyDrop};
use core::ptr::{self, addr_of, addr_of_mut};
use core::sync::atomic::{AtomicPtr, Ordering};

use kernel::alloc::AllocError;
use kernel::sync::Arc;

use super::{bindings as c, memory, sched};

/// Proof of an RCU read-side section.
///
/// # Invariants
///
/// This task holds `rcu_read_lock`.
pub struct ReadGuard(PhantomData<*mut ()>);

impl ReadGuard {
    /// Starts a section.
    pub fn new() -> Self {
        // SAFETY: Has no preconditions.
        unsafe { c::rcu_read_lock() };
        // INVARIANT: Just taken, and the guard cannot leave this task.
        Self(PhantomData)
    }

    /// Stands for the section in which netfilter calls a hook.
    ///
    /// # Safety
    ///
    /// The caller must be in a read-side section that outlasts the result, which it must not drop.
    #[inline(always)]
    pub(super) unsafe fn assume() -> core::mem::ManuallyDrop<Self> {
        core::mem::ManuallyDrop::new(Self(PhantomData))
    }
}

impl Drop for ReadGuard {
    fn drop(&mut self) {
        // SAFETY: By the invariant, this task holds the lock.
        unsafe { c::rcu_read_unlock() }
    }
}

/// Passes when the readers that were active at its start have finished.
pub struct GracePeriod(usize);

impl GracePeriod {
    /// Starts one.
    pub fn start() -> Self {
        // SAFETY: Has no preconditions.
        Self(unsafe { c::start_poll_synchronize_rcu() })
    }

    /// Whether it has passed.
    pub fn has_passed(&self) -> bool {
        // SAFETY: The cookie came from `start_poll_synchronize_rcu`.
        unsafe { c::poll_state_synchronize_rcu(self.0) }
    }

    fn wait(&self) {
        // SAFETY: The cookie came from `start_poll_synchronize_rcu`.
        unsafe { c::cond_synchronize_rcu(self.0) }
    }
}

/// A value that was taken out of an [`RcuArc`]. Dropping it waits for its readers.
pub struct Retired<T> {
    grace: GracePeriod,
    _value: Arc<T>,
}

impl<T> Drop for Retired<T> {
    fn drop(&mut self) {
        self.grace.wait();
    }
}

/// A shared value.
///
/// # Invariants
///
/// The pointer is null or came from [`Arc::into_raw`]. That reference is given up only when
/// the cell is dropped, or a grace period after the pointer was replaced.
pub struct RcuArc<T>(AtomicPtr<T>, PhantomData<Arc<T>>);

impl<T> RcuArc<T> {
    /// A cell without a value.
    pub fn empty() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    /// The value.
    pub fn get<'a>(&'a self, _: &'a ReadGuard) -> Option<&'a T> {
        // SAFETY: By the invariant, the value outlives both borrows. The load pairs with the
        // swap in `replace`, so the value is initialised.
        unsafe { self.0.load(Ordering::Acquire).as_ref() }
    }

    /// The value, for a caller that may sleep.
    pub fn hold(&self) -> Option<Arc<T>> {
        let _guard = ReadGuard::new();
        // SAFETY: By the invariant, the cell's reference lasts while the guard does.
        // `ManuallyDrop` leaves that reference with the cell.
        let borrowed = ManuallyDrop::new(unsafe { Self::adopt(self.0.load(Ordering::Acquire)) });
        (*borrowed).clone()
    }

    /// Publishes another value.
    pub fn replace(&self, value: Option<Arc<T>>) -> Option<Retired<T>> {
        let new = value.map_or(ptr::null(), Arc::into_raw).cast_mut();
        // SAFETY: The swap hands the cell's reference to this call alone.
        let old = unsafe { Self::adopt(self.0.swap(new, Ordering::AcqRel)) }?;
        // INVARIANT: `Retired` waits before it lets go of the reference.
        Some(Retired {
            grace: GracePeriod::start(),
            _value: old,
        })
    }

    /// # Safety
    ///
    /// `raw` must be null, or a reference from [`Arc::into_raw`] that is still counted.
    unsafe fn adopt(raw: *mut T) -> Option<Arc<T>> {
        // SAFETY: By the function's contract.
        (!raw.is_null()).then(|| unsafe { Arc::from_raw(raw) })
    }
}

impl<T> Drop for RcuArc<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant the reference is ours, and readers borrow the cell.
        drop(unsafe { Self::adopt(*self.0.get_mut()) });
    }
}

#[repr(C)]
struct Header<T> {
    len: usize,
    items: [T; 0],
}

/// The next contents of an [`RcuSlice`].
pub struct Block<T>(RcuSlice<T>);

impl<T: Copy> Block<T> {
    /// Copies the items.
    pub fn new(items: &[T]) -> Result<Self, AllocError> {
        if items.is_empty() {
            return Ok(Self(RcuSlice::empty()));
        }
        let size = size_of::<Header<T>>().saturating_add(core::mem::size_of_val(items));
        // SAFETY: Has no preconditions.
        let header = unsafe { c::kvmalloc_account(size) }.cast::<Header<T>>();
        if header.is_null() {
            return Err(AllocError);
        }
        // SAFETY: The allocation has room for the header and the items. Its size is a multiple
        // of their alignment, to which `kvmalloc` therefore aligns it.
        unsafe {
            addr_of_mut!((*header).len).write(items.len());
            let first = addr_of_mut!((*header).items).cast::<T>();
            first.copy_from_nonoverlapping(items.as_ptr(), items.len());
        }
        // INVARIANT: Allocated and filled above.
        Ok(Self(RcuSlice(AtomicPtr::new(header), PhantomData)))
    }
}

/// A slice in one allocation, which is replaced without waiting for its readers.
///
/// # Invariants
///
/// The pointer is null, or a `kvmalloc` allocation of a header and `len` items that never
/// change. It is freed only when the cell is dropped, or a grace period after it was replaced.
pub struct RcuSlice<T>(AtomicPtr<Header<T>>, PhantomData<Arc<T>>);

impl<T: Copy> RcuSlice<T> {
    /// A cell without items.
    pub fn empty() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    /// The items.
    pub fn get<'a>(&'a self, _: &'a ReadGuard) -> &'a [T] {
        let header = self.0.load(Ordering::Acquire);
        if header.is_null() {
            return &[];
        }
        // SAFETY: By the invariant, the items outlive both borrows. The load pairs with the
        // swap in `replace`, so they are initialised.
        unsafe { core::slice::from_raw_parts(addr_of!((*header).items).cast(), (*header).len) }
    }

    /// Starts to bring the length and the first items into the CPU's cache.
    pub fn prefetch(&self, _: &ReadGuard) {
        // SAFETY: As in `get`. Making the reference reads nothing.
        unsafe { self.0.load(Ordering::Acquire).as_ref() }.map(memory::prefetch);
    }

    /// Publishes other items.
    pub fn replace(&self, mut block: Block<T>) {
        let new = core::mem::replace(block.0 .0.get_mut(), ptr::null_mut());
        let old = self.0.swap(new, Ordering::AcqRel);
        // SAFETY: The swap hands the allocation to this call alone. The macro accepts null, and
        // `T: Copy` leaves nothing to drop.
        unsafe { c::kvfree_rcu_mightsleep(old.cast()) }
    }
}

impl<T> Drop for RcuSlice<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant the allocation is ours or null, and readers borrow the cell.
        unsafe { c::kvfree(self.0.get_mut().cast()) };
        // An index drops millions of these in a row.
        sched::cond_resched();
    }
}
