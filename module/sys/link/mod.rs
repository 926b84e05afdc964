// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A kind of link: a layer 3 tunnel device that `ip link add` can make.
//!
//! C header: `include/net/rtnetlink.h`

mod notifier;
mod operations;

use core::cell::Cell;
use core::ffi::CStr;
use core::marker::PhantomData;
use core::mem::{size_of, MaybeUninit};
use core::ptr::{self, addr_of_mut, NonNull};

use kernel::error::{to_result, Result};
use kernel::prelude::{KBox, GFP_KERNEL};
use kernel::sync::Arc;
use kernel::types::Opaque;

use super::bindings as c;
use super::ingress::{IngressHooks, Wiring};
use super::napi::Pollers;
use super::net::{Device, Net, Origin};
use super::netfilter::{Hook, Incoming};
use super::rcu::ReadGuard;
use super::route6::{self, Hops};
use super::skb::SkBuff;
use super::ticker::{Tick, Ticker};

/// One direction of what `ip -s link` shows.
pub struct LinkStats {
    /// Packets passed on.
    pub packets: u64,
    /// The bytes of the packets passed on.
    pub bytes: u64,
    /// Packets dropped.
    pub dropped: u64,
}

/// The state and behaviour of one device.
pub trait Link: Tick + Sized {
    /// The name after `ip link add type`.
    const KIND: &'static CStr;

    /// The state of a new device. It may outlive the device.
    fn new() -> Result<Arc<Self>>;

    /// Handles a packet that was routed to the device.
    fn transmit(&self, device: &Device<'_>, skb: SkBuff);

    /// Sees each IPv6 packet that enters the namespace, even while the device is down.
    fn intercept(&self, device: &Device<'_>, packet: Incoming<'_>);

    /// Sees each of those packets earlier, before connection tracking can reassemble it.
    fn preview(&self, device: &Device<'_>, packet: Incoming<'_>);

    /// Sees each IPv6 packet for the host at a hook of its [`Wiring`], before IPv6 has checked it.
    fn arrive_from_access(&self, device: &Device<'_>, packet: Incoming<'_>);

    /// Sees each IPv4 packet for the host at a hook of its [`Wiring`], before IPv4 has checked it.
    fn arrive_from_internet(&self, device: &Device<'_>, packet: Incoming<'_>);

    /// Does the work that [`Device::poll_soon`] has asked for, and tells whether it is done.
    fn poll(&self, device: &Device<'_>, cpu: usize) -> bool;

    /// Learns that the interfaces around the device, or their names, may have changed.
    fn rewire(&self, wiring: &mut Wiring<'_>);

    /// Learns that the running task has made the device in a namespace, or moved it there.
    fn enter(&self, origin: Origin<'_>) -> Result;

    /// Learns that the device leaves its namespace, or ends. It gets no more packets there.
    fn leave(&self, origin: Origin<'_>);

    /// What was received, and what was transmitted.
    fn stats(&self) -> [LinkStats; 2];
}

/// What a device keeps for each CPU.
pub(super) struct PerCpu {
    pub(super) hops: Hops,
    pub(super) pollers: Pollers,
}

/// The private area of a device.
///
/// # Invariants
///
/// `state` and `per_cpu` are set from `ndo_init` to `priv_destructor`, and stay in place meanwhile.
/// The other fields are used only under RTNL. `attachment` is set only while the device is
/// registered in a namespace, and `ingress` has hooks only while `attachment` is set.
struct Private<T: Link> {
    state: MaybeUninit<Arc<T>>,
    per_cpu: MaybeUninit<PerCpu>,
    attachment: Option<(Hook, Ticker<T>)>,
    ingress: IngressHooks,
    /// The next device in the list of [`Registered`].
    next: Cell<*mut c::net_device>,
}

/// # Safety
///
/// `dev` must be a valid device of kind `T`.
unsafe fn private<T: Link>(dev: *mut c::net_device) -> *mut Private<T> {
    // SAFETY: By the function's contract.
    unsafe { c::netdev_priv(dev) }.cast()
}

/// # Safety
///
/// `dev` must be a device of kind `T` that stays between `ndo_init` and its destructor for `'a`.
unsafe fn state_of<'a, T: Link>(dev: *mut c::net_device) -> &'a Arc<T> {
    // SAFETY: By the function's contract and the invariant of `Private`.
    unsafe { (*private::<T>(dev)).state.assume_init_ref() }
}

/// A device's state, and the device as its packets see it.
///
/// # Safety
///
/// `dev` must be a device of kind `T`. While the guard is held, the device must stay between
/// `ndo_init` and its destructor, and its namespace must stay valid.
#[inline(always)]
pub(super) unsafe fn enter<T: Link>(
    dev: *mut c::net_device,
    guard: &ReadGuard,
) -> (&T, Device<'_>) {
    // SAFETY: By the function's contract and the invariant of `Private`.
    unsafe {
        let private = private::<T>(dev);
        let device = Device::new(dev, guard, (*private).per_cpu.assume_init_ref());
        ((*private).state.assume_init_ref(), device)
    }
}

/// Runs `f` on the wiring of a device, unless the device is in no namespace.
///
/// # Safety
///
/// `dev` must be a device of kind `T` that has its state, and the caller must hold RTNL.
unsafe fn with_wiring<T: Link, R>(
    dev: *mut c::net_device,
    f: impl FnOnce(&T, &mut Wiring<'_>) -> R,
) -> Option<R> {
    // SAFETY: By the function's contract and the invariant of `Private`. A wiring causes no device
    // event, so nothing else borrows the hooks meanwhile.
    unsafe {
        let private = private::<T>(dev);
        (*private).attachment.as_ref()?;
        let mut wiring = Wiring::new::<T>(dev, &mut *addr_of_mut!((*private).ingress));
        Some(f(state_of::<T>(dev), &mut wiring))
    }
}

/// # Invariants
///
/// `devices` is used only under RTNL, and lists the kind's devices that are in a namespace.
struct Registered {
    ops: Opaque<c::rtnl_link_ops>,
    notifier: Opaque<c::notifier_block>,
    devices: Cell<*mut c::net_device>,
}

/// Offers the link kind. Dropping it deletes every device of the kind.
///
/// # Invariants
///
/// Both structures are registered.
pub struct LinkKind<T: Link>(KBox<Registered>, PhantomData<T>);

// SAFETY: Any task may unregister the structures.
unsafe impl<T: Link> Send for LinkKind<T> {}
// SAFETY: A shared reference only yields the address of the operations.
unsafe impl<T: Link> Sync for LinkKind<T> {}

impl<T: Link> LinkKind<T> {
    /// Registers the kind.
    pub fn register() -> Result<Self> {
        if !route6::is_available() {
            kernel::pr_err!("IPv6 is disabled\n");
            return Err(super::errno::no_such_family());
        }
        let registered = Registered {
            ops: Opaque::new(c::rtnl_link_ops {
                kind: T::KIND.to_bytes_with_nul().as_ptr(),
                priv_size: size_of::<Private<T>>(),
                setup: Some(operations::setup::<T>),
                ..Default::default()
            }),
            notifier: Opaque::new(c::notifier_block {
                notifier_call: Some(notifier::notify::<T>),
                ..Default::default()
            }),
            devices: Cell::new(ptr::null_mut()),
        };
        let registered = KBox::new(registered, GFP_KERNEL)?;
        // The notifier comes first and goes last, so that it sees every device come and go.
        // SAFETY: The box keeps the notifier in place until it is unregistered.
        to_result(unsafe { c::register_netdevice_notifier(registered.notifier.get()) })?;
        // SAFETY: The box keeps the operations in place until they are unregistered.
        if let Err(error) = to_result(unsafe { c::rtnl_link_register(registered.ops.get()) }) {
            // SAFETY: Registered above.
            unsafe { c::unregister_netdevice_notifier(registered.notifier.get()) };
            return Err(error);
        }
        // INVARIANT: Just registered.
        Ok(Self(registered, PhantomData))
    }

    /// The device of this kind with the lowest index from `start` on, and that index.
    ///
    /// The state does not pin the device, so a long command never delays its deletion.
    pub fn find_from(&self, net: &Net, mut start: u32) -> Option<(u32, Arc<T>)> {
        let _guard = ReadGuard::new();
        loop {
            // SAFETY: The namespace is valid, and its index of devices may be read under RCU.
            let dev = NonNull::new(unsafe { c::netdev_find_from(net.as_raw(), start as usize) })?;
            let dev = dev.as_ptr();
            // SAFETY: A device is freed no sooner than a grace period after it leaves the index.
            let (ifindex, ops) = unsafe { ((*dev).ifindex as u32, (*dev).rtnl_link_ops) };
            if ops == self.0.ops.get() {
                // SAFETY: It is ours, and its destructor too waits for that grace period.
                return Some((ifindex, unsafe { state_of::<T>(dev) }.clone()));
            }
            start = start.max(ifindex).checked_add(1)?;
        }
    }

    /// Runs `f`, which must not sleep, on the device of this kind that has the index.
    pub fn with_device<R>(
        &self,
        net: &Net,
        ifindex: u32,
        f: impl FnOnce(&T, &Device<'_>) -> R,
    ) -> Option<R> {
        let guard = ReadGuard::new();
        let dev = net.interface(ifindex, &guard)?.as_raw();
        // SAFETY: A device that was in the index is destroyed, or leaves its namespace, only after
        // the read-side section.
        let (state, device) = unsafe { self.owns(dev).then(|| enter::<T>(dev, &guard)) }?;
        Some(f(state, &device))
    }

    /// Runs `f` under RTNL on the wiring of the device of this kind that has the index.
    pub fn rewire<R>(
        &self,
        net: &Net,
        ifindex: u32,
        f: impl FnOnce(&T, &mut Wiring<'_>) -> R,
    ) -> Option<R> {
        // SAFETY: RTNL keeps the namespace's devices registered, and is released below.
        unsafe {
            c::rtnl_lock();
            let dev = c::__dev_get_by_index(net.as_raw(), ifindex as i32);
            let result = (!dev.is_null() && self.owns(dev)).then(|| with_wiring(dev, f));
            c::rtnl_unlock();
            result.flatten()
        }
    }

    /// # Safety
    ///
    /// `dev` must be valid.
    unsafe fn owns(&self, dev: *mut c::net_device) -> bool {
        // SAFETY: By the function's contract.
        unsafe { (*dev).rtnl_link_ops == self.0.ops.get() }
    }
}

impl<T: Link> Drop for LinkKind<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The first call returns after the devices' destructors.
        unsafe {
            c::rtnl_link_unregister(self.0.ops.get());
            c::unregister_netdevice_notifier(self.0.notifier.get());
        }
    }
}
