// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Follows devices as they enter and leave namespaces.
//!
//! C header: `include/linux/netdevice.h`

use core::cell::Cell;
use core::ffi::{c_int, c_void};
use core::mem::offset_of;
use core::ptr::NonNull;

use kernel::error::{from_result, Result};

use super::{private, state_of, with_wiring, Link, Registered};
use crate::sys::net::Origin;
use crate::sys::netfilter::Hook;
use crate::sys::ticker::Ticker;
use crate::sys::{bindings as c, route6};

/// Gives a device its hooks and its ticker, unless it has them.
///
/// # Safety
///
/// `dev` must be of kind `T` and in a namespace, and the caller must hold RTNL.
pub(super) unsafe fn attach<T: Link>(dev: *mut c::net_device) -> Result {
    // SAFETY: By the function's contract and the invariant of `Private`.
    let (attachment, state) = unsafe { (&mut (*private::<T>(dev)).attachment, state_of::<T>(dev)) };
    if attachment.is_none() {
        // SAFETY: `detach` drops both when the device is unregistered or moved.
        let attached = unsafe {
            (
                Hook::register::<T>(dev)?,
                Ticker::start(state.clone(), dev)?,
            )
        };
        // SAFETY: By the function's contract.
        state.enter(unsafe { Origin::of(dev) })?;
        *attachment = Some(attached);
        // SAFETY: By the function's contract.
        unsafe { with_wiring(dev, T::rewire) };
    }
    Ok(())
}

/// # Safety
///
/// `dev` must be of kind `T`, and the caller must be handling its `NETDEV_UNREGISTER`.
unsafe fn detach<T: Link>(dev: *mut c::net_device) {
    // SAFETY: By the function's contract and the invariant of `Private`.
    unsafe {
        let private = private::<T>(dev);
        (*private).ingress.clear();
        // The event comes again while references keep the device, even beyond the end of its
        // namespace.
        if (*private).attachment.take().map(drop).is_some() {
            // A grace period has passed since the device stopped running, so no hop is added.
            (*private).per_cpu.assume_init_ref().hops.clear();
            state_of::<T>(dev).leave(Origin::of(dev));
        }
    }
}

impl Registered {
    /// The pointers that chain the list of devices. The last one is null.
    ///
    /// # Safety
    ///
    /// The kind must be `T`, and the caller must hold RTNL while it uses the result.
    unsafe fn chain<T: Link>(&self) -> impl Iterator<Item = &Cell<*mut c::net_device>> {
        core::iter::successors(Some(&self.devices), |link| {
            // SAFETY: By the invariant, a listed device is valid.
            NonNull::new(link.get()).map(|dev| unsafe { &(*private::<T>(dev.as_ptr())).next })
        })
    }

    /// Handles an event of one of the kind's devices.
    ///
    /// # Safety
    ///
    /// The kind must be `T`, and the caller must be handling this event of `dev`.
    unsafe fn follow_own<T: Link>(&self, event: u32, dev: *mut c::net_device) -> Result {
        // SAFETY: By the function's contract, since device events come under RTNL.
        unsafe {
            let next = &(*private::<T>(dev)).next;
            let link = || self.chain::<T>().find(|link| link.get() == dev);
            // INVARIANT: The two events mark a device's time in a namespace.
            match event {
                c::NETDEV_REGISTER => {
                    next.set(self.devices.replace(dev));
                    attach::<T>(dev)?;
                }
                c::NETDEV_UNREGISTER => {
                    link().inspect(|link| link.set(next.get()));
                    detach::<T>(dev);
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Lets the kind's devices follow an interface that comes, goes or gets another name.
    ///
    /// # Safety
    ///
    /// As for [`Registered::follow_own`].
    unsafe fn follow_interface<T: Link>(&self, event: u32, interface: *mut c::net_device) {
        // SAFETY: By the function's contract, the invariant, and that of `Private`.
        unsafe {
            let devices = self
                .chain::<T>()
                .map(Cell::get)
                .filter(|dev| !dev.is_null());
            for dev in devices.filter(|&dev| c::dev_net(dev) == c::dev_net(interface)) {
                if event == c::NETDEV_UNREGISTER {
                    (*private::<T>(dev)).ingress.release(interface);
                }
                with_wiring(dev, T::rewire);
            }
        }
    }
}

/// # Safety
///
/// Only the chain of device notifiers may call this, with the block of a [`Registered`] for `T`.
pub(super) unsafe extern "C" fn notify<T: Link>(
    block: *mut c::notifier_block,
    event: usize,
    info: *mut c_void,
) -> c_int {
    // SAFETY: By the function's contract. The chain passes a valid device, under RTNL.
    unsafe {
        let registered = &*block
            .byte_sub(offset_of!(Registered, notifier))
            .cast::<Registered>();
        let (event, dev) = (event as u32, c::netdev_notifier_info_to_dev(info));
        let mut status = 0;
        if (*dev).rtnl_link_ops == registered.ops.get() {
            status = from_result(|| registered.follow_own::<T>(event, dev).map(|()| 0));
        }
        match event {
            // IPv6 registered its notifier before ours, so it has marked its routes by now.
            c::NETDEV_UP | c::NETDEV_DOWN | c::NETDEV_CHANGE | c::NETDEV_CHANGEUPPER => {
                route6::note_link_change()
            }
            c::NETDEV_REGISTER | c::NETDEV_UNREGISTER | c::NETDEV_CHANGENAME => {
                registered.follow_interface::<T>(event, dev)
            }
            _ => {}
        }
        c::notifier_from_errno(status)
    }
}
