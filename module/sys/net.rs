// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Network namespaces and devices.
//!
//! C header: `include/linux/netdevice.h`

use kernel::types::Opaque;

use super::rcu::ReadGuard;
use super::skb::SkBuff;
use super::{bindings as c, route6, sched};

/// A network namespace.
#[repr(transparent)]
pub struct Net(Opaque<c::net>);

impl Net {
    /// # Safety
    ///
    /// `net` must stay valid for `'a`.
    pub(super) unsafe fn from_raw<'a>(net: *mut c::net) -> &'a Self {
        // SAFETY: By the function's contract, and the type is transparent.
        unsafe { &*net.cast() }
    }

    pub(super) fn as_raw(&self) -> *mut c::net {
        self.0.get()
    }

    /// Whether its root may be somebody without privileges on the host.
    pub fn has_tenant(&self) -> bool {
        // SAFETY: The namespace is valid.
        !unsafe { c::net_has_init_user_ns(self.as_raw()) }
    }
}

/// Where a device is.
#[derive(Clone, Copy)]
pub struct Origin<'a> {
    /// Its namespace.
    pub net: &'a Net,
    /// Its index there.
    pub ifindex: u32,
}

impl Origin<'_> {
    /// # Safety
    ///
    /// `dev` must be valid, and its namespace must stay valid while the result is used.
    pub(super) unsafe fn of(dev: *mut c::net_device) -> Self {
        // SAFETY: By the function's contract.
        let (net, ifindex) = unsafe { (Net::from_raw(c::dev_net(dev)), (*dev).ifindex as u32) };
        Self { net, ifindex }
    }
}

/// One of our devices, while it handles a packet.
///
/// # Invariants
///
/// The device and its namespace stay valid while the guard is held. If there are `routes`, they
/// are the device's, and softirqs are off.
pub struct Device<'a> {
    raw: *mut c::net_device,
    guard: &'a ReadGuard,
    pub(super) routes: Option<&'a route6::Cache>,
}

impl<'a> Device<'a> {
    /// # Safety
    ///
    /// The device and its namespace must stay valid while the guard is held.
    pub(super) unsafe fn new(raw: *mut c::net_device, guard: &'a ReadGuard) -> Self {
        Self {
            raw,
            guard,
            routes: None,
        }
    }

    pub(super) fn as_raw(&self) -> *mut c::net_device {
        self.raw
    }

    /// The read-side section in which the packet is handled.
    pub fn guard(&self) -> &'a ReadGuard {
        self.guard
    }

    /// Where the device is.
    pub fn origin(&self) -> Origin<'a> {
        // SAFETY: By the invariant.
        unsafe { Origin::of(self.raw) }
    }

    /// The device's namespace.
    pub fn net(&self) -> &'a Net {
        self.origin().net
    }

    /// Whether the device is up.
    pub fn is_running(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { c::netif_running(self.raw) }
    }

    /// The kernel's count of nested transmissions on this CPU. A tunnel adds up to two.
    pub fn transmit_depth(&self) -> i32 {
        // SAFETY: Has no preconditions.
        unsafe { c::dev_recursion_level() }
    }

    /// Hands a decapsulated packet to the stack, as received on this device.
    #[inline(always)]
    pub fn receive(&self, skb: SkBuff) {
        let skb = skb.into_raw();
        // A hook can run with softirqs on, when a queue reinjects its packet.
        // SAFETY: The buffer is ours to give away, and the device outlives the call. If RPS
        // queues the buffer, unregistering the device flushes it.
        sched::without_bh(|| unsafe {
            c::skb_set_dev(skb, self.raw);
            c::skb_reset_mac_header(skb);
            c::skb_reset_network_header(skb);
            c::netif_receive_skb(skb);
        });
    }
}
