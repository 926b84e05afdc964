// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Work that a CPU does as soon as the driver's poll in progress has ended.
//!
//! C header: `include/linux/netdevice.h`

use core::ffi::c_int;
use core::mem::offset_of;

use kernel::alloc::AllocError;
use kernel::prelude::*;
use kernel::types::Opaque;

use super::link::{enter, Link};
use super::rcu::ReadGuard;
use super::{bindings as c, percpu};

/// Whether the caller runs inside a NAPI poll, which may have more packets to come.
#[inline(always)]
pub fn is_polling() -> bool {
    // SAFETY: Has no preconditions.
    unsafe { c::in_napi_poll() }
}

#[repr(align(64))]
struct Poller {
    napi: Opaque<c::napi_struct>,
    /// The CPU whose work this is. Another runs the poller after CPU hotplug, or in a NAPI thread.
    cpu: usize,
}

/// A device's NAPI instance for each CPU.
///
/// # Invariants
///
/// The instances stay in place. They are enabled until [`Pollers::stop`], and then never run.
pub(super) struct Pollers(KVVec<Poller>);

impl Pollers {
    /// # Safety
    ///
    /// `dev` must be a device of kind `T`, and the caller its `ndo_init`. Its `ndo_uninit` must
    /// call [`Pollers::stop`].
    pub(super) unsafe fn start<T: Link>(dev: *mut c::net_device) -> Result<Self, AllocError> {
        let mut pollers = KVVec::with_capacity(percpu::cpus(), GFP_KERNEL_ACCOUNT)?;
        for cpu in 0..percpu::cpus() {
            let napi = Opaque::new(c::napi_struct::default());
            pollers.push(Poller { napi, cpu }, GFP_KERNEL_ACCOUNT)?;
        }
        for napi in pollers.iter().map(|poller| poller.napi.get()) {
            // SAFETY: By the function's contract. The instance is zeroed, and the vector is final.
            unsafe {
                c::napi_set_no_busy_poll(napi);
                c::netif_napi_add(dev, napi, Some(poll::<T>));
                c::napi_enable(napi);
            }
        }
        // INVARIANT: Just enabled.
        Ok(Self(pollers))
    }

    /// Schedules a call of [`Link::poll`] for a CPU.
    #[inline(always)]
    pub(super) fn schedule(&self, cpu: usize) {
        if let Some(poller) = self.0.get(cpu) {
            // SAFETY: By the invariant, the instance is valid. A disabled one ignores the call.
            unsafe { c::napi_schedule(poller.napi.get()) };
        }
    }

    /// Waits for the pollers, and takes them from their device.
    ///
    /// # Safety
    ///
    /// Only the device's `ndo_uninit` may call this.
    pub(super) unsafe fn stop(&self) {
        for napi in self.0.iter().map(|poller| poller.napi.get()) {
            // SAFETY: By the invariant and the function's contract, the instance is enabled. Only
            // busy polling and netpoll would need a grace period before it is freed, and both are off.
            unsafe {
                c::napi_disable(napi);
                c::netif_napi_unlist(napi);
            }
        }
    }
}

/// # Safety
///
/// Only the core may call this, for an instance of the [`Pollers`] of a device of kind `T`.
unsafe extern "C" fn poll<T: Link>(napi: *mut c::napi_struct, budget: c_int) -> c_int {
    let guard = ReadGuard::new();
    // SAFETY: By the function's contract. `ndo_uninit` waits for this call, and a namespace is
    // freed no sooner than a grace period after the device has left it.
    let ((state, mut device), cpu) = unsafe {
        let poller = napi.byte_sub(offset_of!(Poller, napi)).cast::<Poller>();
        (enter::<T>((*napi).dev, &guard), (*poller).cpu)
    };
    // INVARIANT: The core polls with softirqs off.
    device.has_softirqs_off = true;
    if !state.poll(&device, cpu) {
        // A poller that has used its whole budget is called again.
        return budget;
    }
    // SAFETY: We are the instance's poll function. The drivers have counted these packets as work.
    unsafe { c::napi_complete_done(napi, 0) };
    0
}
