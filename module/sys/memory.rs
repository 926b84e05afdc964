// SPDX-License-Identifier: GPL-2.0 OR MIT

//! How much memory there is, and who is charged for it.
//!
//! C header: `include/linux/memcontrol.h`

use super::bindings as c;

/// The kernel's estimate of the bytes that it can allocate without swapping or killing.
pub fn available() -> usize {
    // SAFETY: Has no preconditions.
    unsafe { c::available_memory() }
}

/// Starts to bring a value's first cache line into the CPU's cache.
#[inline(always)]
pub fn prefetch<T>(value: &T) {
    let address = core::ptr::from_ref(value);
    // The kernel's `prefetch` does nothing in User-Mode Linux.
    #[cfg(target_arch = "x86_64")]
    // SAFETY: The instruction changes no state that a program can see.
    unsafe {
        core::arch::asm!("prefetcht0 [{}]", in(reg) address, options(nostack, preserves_flags, readonly));
    }
    #[cfg(not(target_arch = "x86_64"))]
    // SAFETY: Has no preconditions.
    unsafe {
        c::prefetch(address.cast());
    }
}

/// A memory cgroup.
///
/// # Invariants
///
/// This value owns a reference to the cgroup. The pointer is null if the kernel has none.
pub struct MemoryCgroup(*mut c::mem_cgroup);

// SAFETY: Any task may put the reference.
unsafe impl Send for MemoryCgroup {}
// SAFETY: Any number of CPUs may charge one cgroup.
unsafe impl Sync for MemoryCgroup {}

impl MemoryCgroup {
    /// The cgroup of the running task.
    pub fn current() -> Self {
        // INVARIANT: The call takes a reference.
        // SAFETY: Has no preconditions.
        Self(unsafe { c::get_current_memcg() })
    }
}

impl Drop for MemoryCgroup {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The call accepts null.
        unsafe { c::mem_cgroup_put(self.0) }
    }
}

/// Runs `f`. If there is a cgroup, it is charged for the accounted allocations of `f`.
#[inline(always)]
pub fn charging<R>(memory_cgroup: Option<&MemoryCgroup>, f: impl FnOnce() -> R) -> R {
    // SAFETY: The borrow keeps the cgroup until the scope has ended below.
    let outer = memory_cgroup.map(|memory_cgroup| unsafe { c::set_active_memcg(memory_cgroup.0) });
    let result = f();
    if let Some(outer) = outer {
        // SAFETY: This is null, or the cgroup of a scope around ours.
        unsafe { c::set_active_memcg(outer) };
    }
    result
}

/// Whether [`charging`] is charging a cgroup at present.
pub fn is_charging() -> bool {
    // SAFETY: Has no preconditions.
    unsafe { c::has_active_memcg() }
}
