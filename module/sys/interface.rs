// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Network interfaces of any kind, and their neighbours.
//!
//! C headers: `include/net/l3mdev.h`, `include/net/neighbour.h`

use core::marker::PhantomData;
use core::ptr::NonNull;

use kernel::alloc::AllocError;
use kernel::error::from_err_ptr;

use super::bindings as c;
use super::skb::{allocated, SkBuff};

/// An interface.
///
/// # Invariants
///
/// The pointer is valid for `'a`, during which the task holds RTNL or is in a read-side section.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Interface<'a>(NonNull<c::net_device>, PhantomData<&'a ()>);

impl Interface<'_> {
    /// # Safety
    ///
    /// `raw` must be null, or else the invariants must hold.
    #[inline(always)]
    pub(super) unsafe fn new(raw: *mut c::net_device) -> Option<Self> {
        NonNull::new(raw).map(|raw| Self(raw, PhantomData))
    }

    /// # Safety
    ///
    /// The invariants must hold.
    #[inline(always)]
    pub(super) unsafe fn from_raw(raw: *mut c::net_device) -> Self {
        // SAFETY: By the function's contract.
        Self(unsafe { NonNull::new_unchecked(raw) }, PhantomData)
    }

    pub(super) fn as_raw(self) -> *mut c::net_device {
        self.0.as_ptr()
    }

    /// The interface's index.
    #[inline(always)]
    pub fn ifindex(self) -> u32 {
        // SAFETY: By the invariant.
        unsafe { (*self.as_raw()).ifindex as u32 }
    }

    /// The index of the VRF that the interface is, or is in.
    #[inline(always)]
    pub fn vrf(self) -> Option<u32> {
        // SAFETY: By the invariant.
        unsafe {
            c::netif_has_l3_domain(self.as_raw())
                .then(|| c::l3mdev_master_ifindex(self.as_raw()) as u32)
        }
        .filter(|&ifindex| ifindex != 0)
    }

    /// The routing table of that VRF.
    pub fn vrf_table(self) -> Option<u32> {
        // SAFETY: By the invariant.
        Some(unsafe { c::l3mdev_fib_table(self.as_raw()) }).filter(|&table| table != 0)
    }

    /// Whether the interface is `lo`.
    pub fn is_loopback(self) -> bool {
        // SAFETY: By the invariant.
        unsafe { (*self.as_raw()).flags & c::IFF_LOOPBACK != 0 }
    }

    /// Whether a bond, a bridge, a macvlan or the like gets the interface's packets before IP does.
    pub fn has_rx_handler(self) -> bool {
        // SAFETY: By the invariant.
        unsafe { c::netif_has_rx_handler(self.as_raw()) }
    }

    /// Whether IPv4 checks the route back to the source of what the interface receives.
    pub fn has_rp_filter(self) -> bool {
        // SAFETY: By the invariant.
        unsafe { c::netif_has_rp_filter(self.as_raw()) }
    }

    /// Whether IPv4 accepts any unicast source on the interface, even one of the host's own.
    pub fn accepts_any_source(self) -> bool {
        // SAFETY: By the invariant.
        !self.has_rp_filter() && unsafe { c::netif_accepts_local(self.as_raw()) }
    }

    /// Whether the interface has IPv6, without which the stack drops what it receives of that.
    #[inline(always)]
    pub fn has_ipv6(self) -> bool {
        // SAFETY: By the invariant.
        unsafe { c::netif_has_ipv6(self.as_raw()) }
    }

    /// The size from which the stack splits an IPv6 aggregate before the driver sees it.
    pub fn gso_max_size(self) -> u32 {
        // SAFETY: By the invariant.
        unsafe { c::netif_gso_max_size(self.as_raw()) }
    }

    /// The room that the interface needs in front of a packet.
    #[inline(always)]
    pub(super) fn headroom(self) -> u32 {
        // SAFETY: By the invariant.
        unsafe { c::ll_reserved_space(self.as_raw()) }
    }
}

/// A next hop on an Ethernet, whose address is known.
///
/// # Invariants
///
/// The pointer is valid during the read-side section that lasts for `'a`.
#[derive(Clone, Copy)]
pub struct Neighbour<'a> {
    raw: NonNull<c::neighbour>,
    interface: Interface<'a>,
    /// Whether the packets are of another family than the neighbour, whose cached header is not theirs.
    is_foreign: bool,
}

impl<'a> Neighbour<'a> {
    /// # Safety
    ///
    /// `raw` must be null, an error, or a neighbour found in a read-side section that lasts for `'a`.
    #[inline(always)]
    pub(super) unsafe fn new(raw: *mut c::neighbour, is_foreign: bool) -> Option<Self> {
        let raw = NonNull::new(from_err_ptr(raw).ok()?)?;
        // SAFETY: By the function's contract, and a neighbour holds its device.
        unsafe {
            let dev = (*raw.as_ptr()).dev;
            let is_usable =
                c::neigh_is_valid(raw.as_ptr()) && (*dev).type_ == c::ARPHRD_ETHER as u16;
            is_usable.then(|| Self {
                raw,
                interface: Interface::from_raw(dev),
                is_foreign,
            })
        }
    }

    /// The interface on which the neighbour is.
    #[inline(always)]
    pub fn interface(self) -> Interface<'a> {
        self.interface
    }

    /// Makes room for `len` more bytes of headers, and for the link's.
    #[inline(always)]
    pub(super) fn make_room(self, skb: &mut SkBuff, len: u32) -> Result<(), AllocError> {
        // SAFETY: The buffer is ours, and `&mut` ends all borrows of the data that may move.
        allocated(unsafe {
            c::skb_cow_head(skb.as_raw(), self.interface.headroom().wrapping_add(len))
        })
    }

    /// Sends a packet, and tells whether the interface has taken it.
    ///
    /// # Safety
    ///
    /// The packet must have room for the link's header, and its network header must be set.
    #[inline(always)]
    pub(super) unsafe fn send(self, skb: SkBuff) -> bool {
        let skb = skb.into_raw();
        // SAFETY: By the invariant and the function's contract. The stack takes over the buffer.
        unsafe {
            c::skb_set_dev(skb, self.interface.as_raw());
            let result = c::neigh_output(self.raw.as_ptr(), skb, self.is_foreign);
            result == 0 || c::net_xmit_eval(result) == 0
        }
    }
}
