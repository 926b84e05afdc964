// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The IPv6 routes of tunnel packets.
//!
//! C header: `include/net/ip6_route.h`

mod hops;
mod send;
pub mod tables;

use core::net::Ipv6Addr;
use core::ptr::{self, addr_of_mut, NonNull};
use core::sync::atomic::{fence, Ordering};

use kernel::error::from_err_ptr;

use super::bindings as c;
use super::interface::{Interface, Neighbour};
use super::net::{Device, Net};

pub use hops::{forget_hops, generation, Hop};
pub(super) use hops::{note_link_change, Hops};
pub use send::{NextHop, SendError};

/// Whether the kernel has started IPv6. With `ipv6.disable=1`, a look-up would crash.
pub(super) fn is_available() -> bool {
    // SAFETY: Has no preconditions.
    unsafe { c::ipv6_mod_enabled() }
}

/// What selects the route of a tunnel packet, besides its destination.
pub struct Flow {
    /// The outer source.
    pub source: Ipv6Addr,
    /// The traffic class and the flow label, as in the header's first word.
    pub class_and_label: u32,
    /// The firewall mark.
    pub mark: u32,
    /// The hash by which ECMP picks a next hop.
    pub multipath_hash: u32,
    /// The index of the VRF or interface by which the packet is to leave, if it has one.
    pub underlay: Option<u32>,
}

impl Flow {
    fn key(&self, destination: Ipv6Addr) -> c::flowi6 {
        c::flowi6 {
            saddr: in6_addr(self.source),
            daddr: in6_addr(destination),
            flowlabel: self.class_and_label.to_be(),
            mp_hash: self.multipath_hash,
            __fl_common: c::flowi_common {
                flowic_oif: self.underlay.unwrap_or(0) as i32,
                flowic_mark: self.mark,
                flowic_proto: c::IPPROTO_IPIP as u8,
                ..Default::default()
            },
            ..Default::default()
        }
    }
}

/// A route that a device's packets take.
///
/// # Invariants
///
/// The IPv6 `dst_entry` stays valid during the read-side section that `from` proves. If
/// `is_counted`, this value owns a reference to it.
pub struct Route<'a> {
    is_counted: bool,
    interface: Interface<'a>,
    dst: NonNull<c::dst_entry>,
    from: &'a Device<'a>,
}

fn in6_addr(address: Ipv6Addr) -> c::in6_addr {
    let mut raw = c::in6_addr::default();
    raw.in6_u.u6_addr8 = address.octets();
    raw
}

impl<'a> Route<'a> {
    /// # Safety
    ///
    /// The invariants must hold.
    #[inline(always)]
    unsafe fn new(from: &'a Device<'a>, dst: NonNull<c::dst_entry>, is_counted: bool) -> Self {
        // SAFETY: By the function's contract. An entry always has a device, which RCU keeps.
        let interface = unsafe { Interface::from_raw(c::dst_dev(dst.as_ptr())) };
        Self {
            is_counted,
            interface,
            dst,
            from,
        }
    }

    /// Looks up the route in the device's namespace, with its policy rules and IPsec.
    ///
    /// Where the underlay has no route, the result may be another interface's.
    pub fn look_up(from: &'a Device<'a>, destination: Ipv6Addr, flow: &Flow) -> Option<Self> {
        // The tables must be read after their generation.
        fence(Ordering::Acquire);
        let mut key = c::flowi::default();
        key.u.ip6 = flow.key(destination);
        let (net, flags) = (
            from.net().as_raw(),
            flow.underlay.map_or(0, |_| c::RT6_LOOKUP_F_IFACE),
        );
        // SAFETY: The namespace and the key are valid, and the sockets may be null. The first look-up
        // always gives a reference, which the second takes over. If that succeeds, it gives us one.
        unsafe {
            let dst =
                c::ip6_route_output_flags(net, ptr::null(), addr_of_mut!(key.u.ip6), flags as i32);
            if (*dst).error != 0 {
                c::dst_release(dst);
                return None;
            }
            let dst = from_err_ptr(c::xfrm_lookup_route(net, dst, &key)).ok()?;
            Some(Self::new(from, NonNull::new(dst)?, true))
        }
    }

    /// Looks up the route in one table, without rules or IPsec.
    pub fn look_up_in(
        from: &'a Device<'a>,
        table: u32,
        destination: Ipv6Addr,
        flow: &Flow,
    ) -> Option<Self> {
        let (net, mut key) = (from.net().as_raw(), flow.key(destination));
        // SAFETY: The namespace and the key are valid, and the device proves the read-side section that
        // keeps the table. The look-up always gives a reference, and a route starts with its entry.
        unsafe {
            let table = NonNull::new(c::fib6_get_table(net, table))?;
            let route = c::ip6_pol_route(
                net,
                table.as_ptr(),
                0,
                &mut key,
                ptr::null(),
                c::RT6_LOOKUP_F_HAS_SADDR as i32,
            );
            Some(Self::new(from, NonNull::new(route)?.cast(), true))
                .filter(|route| (*route.dst.as_ptr()).error == 0)
        }
    }

    /// The interface to which the route leads.
    #[inline(always)]
    pub fn interface(&self) -> Interface<'a> {
        self.interface
    }

    /// Whether the kernel has let go of the route, which then discards its packets.
    #[inline(always)]
    pub fn is_dead(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe {
            ptr::addr_of!((*self.dst.as_ptr()).obsolete).read_volatile()
                == c::DST_OBSOLETE_DEAD as i16
        }
    }

    /// Whether the route's next hop is the same for all its destinations.
    #[inline(always)]
    pub fn has_gateway(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { c::rt6_flags(self.dst.as_ptr()) & c::RTF_GATEWAY != 0 }
    }

    /// Whether the route has a gateway that does not answer, or has yet to.
    #[inline(always)]
    pub fn has_silent_gateway(&self) -> bool {
        // SAFETY: By the invariant, and the read-side section keeps the neighbour.
        unsafe {
            self.has_gateway()
                && NonNull::new(self.look_up_neighbour(Ipv6Addr::UNSPECIFIED))
                    .is_some_and(|gateway| !c::neigh_is_valid(gateway.as_ptr()))
        }
    }

    /// The next hop toward a destination, if the route sends packets there as they are.
    #[inline(always)]
    pub fn next_hop(&self, destination: Ipv6Addr) -> Option<NextHop<'a>> {
        let dst = self.dst.as_ptr();
        // SAFETY: By the invariant, and the read-side section keeps the neighbour.
        unsafe {
            let is_plain = (*dst).lwtstate.is_null()
                && c::rt6_flags(dst) & (c::RTF_PCPU | c::RTF_LOCAL | c::RTF_ANYCAST) == c::RTF_PCPU;
            is_plain
                .then(|| Neighbour::new(self.look_up_neighbour(destination), false))?
                .map(NextHop)
        }
    }

    #[inline(always)]
    fn look_up_neighbour(&self, destination: Ipv6Addr) -> *mut c::neighbour {
        // SAFETY: By the invariant.
        unsafe {
            c::rt6_neigh_lookup(
                self.dst.as_ptr(),
                self.interface.as_raw(),
                &in6_addr(destination),
            )
        }
    }

    /// The largest IPv6 packet that the route carries.
    pub fn mtu(&self) -> u32 {
        // SAFETY: By the invariant.
        unsafe { c::dst_mtu(self.dst.as_ptr()) }
    }

    /// Whether the route leads back into the device.
    #[inline(always)]
    pub fn is_circular(&self) -> bool {
        self.interface == self.from.interface()
    }
}

impl Clone for Route<'_> {
    #[inline(always)]
    fn clone(&self) -> Self {
        if self.is_counted {
            // INVARIANT: This takes another reference.
            // SAFETY: By the invariant, we hold one.
            unsafe { c::dst_hold(self.dst.as_ptr()) };
        }
        Self { ..*self }
    }
}

impl Drop for Route<'_> {
    fn drop(&mut self) {
        if self.is_counted {
            // SAFETY: By the invariant, the reference is ours.
            unsafe { c::dst_release(self.dst.as_ptr()) }
        }
    }
}

/// The seconds for which a learned path MTU holds: `net.ipv6.route.mtu_expires`.
pub fn mtu_lifetime(net: &Net) -> u32 {
    // SAFETY: The namespace is valid.
    u32::try_from(unsafe { c::ip6_rt_mtu_expires(net.as_raw()) }).unwrap_or(0) / c::HZ
}
