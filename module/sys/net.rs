// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Network namespaces and devices.
//!
//! C header: `include/linux/netdevice.h`

use kernel::types::Opaque;

use super::bindings as c;
use super::interface::Interface;
use super::link::PerCpu;
use super::rcu::ReadGuard;
use super::receive::List;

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

    /// The interface that has this index.
    #[inline(always)]
    pub fn interface<'a>(&self, ifindex: u32, _: &'a ReadGuard) -> Option<Interface<'a>> {
        // SAFETY: The namespace is valid, and a device is freed a grace period after it leaves the index.
        unsafe { Interface::new(c::dev_get_by_index_rcu(self.as_raw(), ifindex as i32)) }
    }

    /// Whether the namespace has IPsec policy of any direction, or blocks what has none.
    #[inline(always)]
    pub fn has_ipsec(&self) -> bool {
        // SAFETY: The namespace is valid.
        unsafe { c::xfrm_has_policies(self.as_raw()) }
    }

    /// Whether the firewall may track IPv4 connections. Tracking always switches reassembly on.
    pub fn may_track_ipv4(&self) -> bool {
        // SAFETY: The namespace is valid.
        unsafe { c::nf_has_defrag_ipv4(self.as_raw()) }
    }

    /// Whether IPv4's forwarding sets a packet's priority from its DS field.
    pub fn updates_priority(&self) -> bool {
        // SAFETY: The namespace is valid.
        unsafe { c::ip_fwd_updates_priority(self.as_raw()) }
    }

    /// Whether IPsec policy may apply to what the host sends.
    pub fn has_outbound_ipsec(&self) -> bool {
        // SAFETY: The namespace is valid.
        unsafe { c::xfrm_has_out_policies(self.as_raw()) }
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
/// The device and its namespace stay valid while the guard is held, and `per_cpu` is the device's.
/// `has_softirqs_off` is set only if they are.
pub struct Device<'a> {
    raw: *mut c::net_device,
    guard: &'a ReadGuard,
    pub(super) per_cpu: &'a PerCpu,
    pub(super) has_softirqs_off: bool,
    /// Where received packets gather, within `receive_together`.
    pub(super) received: Option<&'a List>,
}

impl<'a> Device<'a> {
    /// # Safety
    ///
    /// The device and its namespace must stay valid while the guard is held, and `per_cpu` must be
    /// the device's.
    pub(super) unsafe fn new(
        raw: *mut c::net_device,
        guard: &'a ReadGuard,
        per_cpu: &'a PerCpu,
    ) -> Self {
        Self {
            raw,
            guard,
            per_cpu,
            has_softirqs_off: false,
            received: None,
        }
    }

    pub(super) fn receiving_into(&self, list: &'a List) -> Self {
        Self {
            received: Some(list),
            ..*self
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

    /// Whether softirqs are known to be off.
    #[inline(always)]
    pub fn has_softirqs_off(&self) -> bool {
        self.has_softirqs_off
    }

    /// The device as an interface.
    #[inline(always)]
    pub fn interface(&self) -> Interface<'a> {
        // SAFETY: By the invariant.
        unsafe { Interface::from_raw(self.raw) }
    }

    /// Whether RPS or RFS spreads what the device receives over other CPUs.
    #[inline(always)]
    pub fn has_rps(&self) -> bool {
        // SAFETY: By the invariant.
        cfg!(CONFIG_RPS) && unsafe { c::netif_has_rps(self.raw) }
    }

    /// Has `Link::poll` called for a CPU once the poll in progress has ended, and tells whether it has.
    /// With threaded NAPI it has not, since later packets would overtake the thread's.
    #[inline(always)]
    pub fn poll_soon(&self, cpu: usize) -> bool {
        // SAFETY: By the invariant.
        let is_inline = !unsafe { c::netif_is_threaded(self.raw) };
        is_inline
            .then(|| self.per_cpu.pollers.schedule(cpu))
            .is_some()
    }
}
