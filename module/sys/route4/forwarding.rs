// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The routes by which IPv4 would forward packets, for a caller that forwards them itself.
//!
//! C header: `include/net/route.h`

use core::marker::PhantomData;
use core::net::Ipv4Addr;
use core::ptr::NonNull;

use kernel::alloc::AllocError;

use super::IPV4_HEADER_LEN;
use crate::sys::bindings as c;
use crate::sys::interface::{Interface, Neighbour};
use crate::sys::net::Device;
use crate::sys::netfilter::Incoming;
use crate::sys::skb::{Readable, SkBuff, ETH_P_IP};

/// The fields of an IPv4 header that select its route.
#[derive(Clone, Copy)]
pub struct Key {
    /// The source.
    pub source: Ipv4Addr,
    /// The destination.
    pub destination: Ipv4Addr,
    /// DSCP and ECN.
    pub tos: u8,
}

/// A route that forwards packets as they are.
///
/// # Invariants
///
/// The pointer is valid during the read-side section that lasts for `'a`.
#[derive(Clone, Copy)]
pub struct Forwarding<'a> {
    raw: NonNull<c::rtable>,
    /// Whether ECMP has picked this route among several.
    pub is_one_of_many: bool,
    section: PhantomData<&'a ()>,
}

impl<'a> Forwarding<'a> {
    /// The route of an IPv4 packet at an interface's ingress.
    #[inline(always)]
    pub fn of_incoming(_: &Device<'a>, packet: &mut Incoming<'_>, key: Key) -> Option<Self> {
        let has_header = packet.head().len() >= IPV4_HEADER_LEN;
        // SAFETY: The device proves a read-side section, and a hook's packet has its network header
        // at the start of its data.
        has_header.then(|| unsafe { Self::find(packet.as_raw(), key, packet.interface()) })?
    }

    /// # Safety
    ///
    /// The caller must own the buffer, whose network header must be a contiguous one of IPv4. It
    /// must be in a read-side section that lasts for `'a`.
    #[inline(always)]
    unsafe fn find(skb: *mut c::sk_buff, key: Key, from: Interface<'_>) -> Option<Self> {
        let (source, destination) = (
            u32::from(key.source).to_be(),
            u32::from(key.destination).to_be(),
        );
        // SAFETY: By the function's contract. The control block is its owner's to use. A route that loses its last reference here is freed
        // after a grace period.
        unsafe {
            c::ipcb_take_multipath(skb);
            let status = c::ip_route_input_noref(skb, destination, source, key.tos, from.as_raw());
            let route = NonNull::new(c::skb_rtable(skb));
            c::skb_dst_drop(skb);
            let route = route.filter(|_| status == 0)?;
            let is_plain = (*route.as_ptr()).rt_type == c::RTN_UNICAST as u16
                && (*route.as_ptr()).dst.lwtstate.is_null();
            is_plain.then_some(Self {
                raw: route,
                is_one_of_many: c::ipcb_take_multipath(skb),
                section: PhantomData,
            })
        }
    }

    /// The interface to which the route leads.
    #[inline(always)]
    pub fn interface(self) -> Interface<'a> {
        // SAFETY: By the invariant. A route starts with its entry, which always has a device.
        unsafe { Interface::from_raw(c::dst_dev(self.raw.as_ptr().cast())) }
    }

    /// The longest packet that the route forwards in one piece.
    #[inline(always)]
    pub fn mtu(self) -> u32 {
        // SAFETY: By the invariant.
        unsafe { c::ip_dst_mtu_forward(self.raw.as_ptr().cast()) }
    }
}

/// Where an IPv4 packet goes next.
#[derive(Clone, Copy)]
pub struct NextHop<'a> {
    /// The route.
    pub route: Forwarding<'a>,
    neighbour: Neighbour<'a>,
}

impl<'a> NextHop<'a> {
    /// The next hop of the IPv4 packet at `offset`, were it decapsulated and received on the device.
    #[inline(always)]
    pub fn of_inner(device: &Device<'a>, skb: &mut SkBuff, offset: u16, key: Key) -> Option<Self> {
        skb.head()
            .get(usize::from(offset)..)?
            .first_chunk::<IPV4_HEADER_LEN>()?;
        let (raw, mut is_foreign) = (skb.as_raw(), false);
        // SAFETY: The device proves a read-side section. For the two look-ups, the buffer's network
        // header is the inner one, which lies in the head. ECMP must not take the outer hash for its own.
        unsafe {
            let protocol = c::skb_get_protocol(raw);
            c::skb_set_dev(raw, device.as_raw());
            c::skb_set_protocol(raw, ETH_P_IP);
            c::skb_set_network_header(raw, offset.into());
            c::skb_clear_hash(raw);
            let next_hop = Forwarding::find(raw, key, device.interface()).and_then(|route| {
                let neighbour = c::ip_neigh_for_gw(route.raw.as_ptr(), raw, &mut is_foreign);
                Some(Self {
                    route,
                    neighbour: Neighbour::new(neighbour, is_foreign)?,
                })
            });
            c::skb_reset_network_header(raw);
            c::skb_set_protocol(raw, protocol);
            next_hop
        }
    }

    /// The interface by which the packet leaves.
    #[inline(always)]
    pub fn interface(self) -> Interface<'a> {
        self.neighbour.interface()
    }

    /// Sends a packet whose header has no options, and that fits the route.
    #[inline(always)]
    pub fn send(self, mut skb: SkBuff) -> Result<(), AllocError> {
        self.neighbour.make_room(&mut skb, 0)?;
        skb.set_headers(IPV4_HEADER_LEN);
        // SAFETY: The two calls above have prepared the buffer.
        unsafe { self.neighbour.send(skb) };
        Ok(())
    }
}
