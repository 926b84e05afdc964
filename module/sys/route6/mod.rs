// SPDX-License-Identifier: GPL-2.0 OR MIT

//! IPv6 routes, and sending tunnel packets along them.
//!
//! C header: `include/net/ip6_route.h`

mod hops;
pub mod tables;

use core::net::Ipv6Addr;
use core::ptr::{self, addr_of_mut, NonNull};
use core::sync::atomic::{fence, Ordering};

use kernel::alloc::AllocError;
use kernel::error::from_err_ptr;

use super::bindings as c;
use super::interface::{Interface, Neighbour};
use super::net::{Device, Net};
use super::sched::SoftirqsOff;
use super::skb::{allocated, SkBuff, ETH_P_IPV6};

pub use hops::{forget_hops, generation, Hop};
pub(super) use hops::{note_link_change, Hops};

const IPV6_HEADER_LEN: usize = 40;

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

/// Why a packet did not leave.
pub enum SendError {
    /// There was no memory for the header.
    NoMemory,
    /// The firewall, a queue or the next device refused it.
    Refused,
}

impl From<AllocError> for SendError {
    fn from(_: AllocError) -> Self {
        Self::NoMemory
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
        Self { is_counted, interface, dst, from }
    }

    /// Looks up the route in the device's namespace, with its policy rules and IPsec.
    ///
    /// Where the underlay has no route, the result may be another interface's.
    pub fn look_up(from: &'a Device<'a>, destination: Ipv6Addr, flow: &Flow) -> Option<Self> {
        // The tables must be read after their generation.
        fence(Ordering::Acquire);
        let mut key = c::flowi::default();
        key.u.ip6 = c::flowi6 {
            saddr: in6_addr(flow.source),
            daddr: in6_addr(destination),
            flowlabel: flow.class_and_label.to_be(),
            mp_hash: flow.multipath_hash,
            __fl_common: c::flowi_common {
                flowic_oif: flow.underlay.unwrap_or(0) as i32,
                flowic_mark: flow.mark,
                flowic_proto: c::IPPROTO_IPIP as u8,
                ..Default::default()
            },
            ..Default::default()
        };
        let (net, flags) = (from.net().as_raw(), flow.underlay.map_or(0, |_| c::RT6_LOOKUP_F_IFACE));
        // SAFETY: The namespace and the key are valid, and the sockets may be null. The first look-up
        // always gives a reference, which the second takes over. If that succeeds, it gives us one.
        unsafe {
            let dst = c::ip6_route_output_flags(net, ptr::null(), addr_of_mut!(key.u.ip6), flags as i32);
            if (*dst).error != 0 {
                c::dst_release(dst);
                return None;
            }
            let dst = from_err_ptr(c::xfrm_lookup_route(net, dst, &key)).ok()?;
            Some(Self::new(from, NonNull::new(dst)?, true))
        }
    }

    /// The interface to which the route leads.
    #[inline(always)]
    pub fn interface(&self) -> Interface<'a> {
        self.interface
    }

    /// The table that has the route.
    pub fn table(&self) -> Option<u32> {
        // SAFETY: By the invariant. An IPsec bundle ends in an IPv6 entry of its own, or has a
        // path of another family. A route is freed a grace period after its entries let go of it.
        unsafe {
            let path = c::xfrm_dst_path(self.dst.as_ptr());
            let is_ipv6 = u32::from((*(*path).ops).family) == c::AF_INET6;
            let route = NonNull::new(is_ipv6.then(|| c::rt6_from(path))?)?;
            NonNull::new((*route.as_ptr()).fib6_table).map(|table| (*table.as_ptr()).tb6_id)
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
                && NonNull::new(self.look_up_neighbour(Ipv6Addr::UNSPECIFIED)).is_some_and(|gateway| !c::neigh_is_valid(gateway.as_ptr()))
        }
    }

    /// The next hop toward a destination, if the route sends packets there as they are.
    #[inline(always)]
    pub fn next_hop(&self, destination: Ipv6Addr) -> Option<NextHop<'a>> {
        let dst = self.dst.as_ptr();
        // SAFETY: By the invariant, and the read-side section keeps the neighbour.
        unsafe {
            let is_plain = (*dst).lwtstate.is_null() && c::rt6_flags(dst) & (c::RTF_PCPU | c::RTF_LOCAL | c::RTF_ANYCAST) == c::RTF_PCPU;
            is_plain.then(|| Neighbour::new(self.look_up_neighbour(destination), false))?.map(NextHop)
        }
    }

    #[inline(always)]
    fn look_up_neighbour(&self, destination: Ipv6Addr) -> *mut c::neighbour {
        // SAFETY: By the invariant.
        unsafe { c::rt6_neigh_lookup(self.dst.as_ptr(), self.interface.as_raw(), &in6_addr(destination)) }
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

    /// Puts `header` in front of a packet and sends it, in fragments if it exceeds `mtu`.
    /// With 0, the route's MTU applies.
    ///
    /// `transport_offset` is where the packet's own transport header starts.
    #[inline(always)]
    pub fn send(
        self,
        header: &[u8; IPV6_HEADER_LEN],
        mut skb: SkBuff,
        transport_offset: usize,
        mtu: u16,
    ) -> Result<(), SendError> {
        let (raw, dst) = (skb.as_raw(), self.dst.as_ptr());
        encapsulate(&mut skb, header, transport_offset, self.interface)?;
        // SAFETY: Scrubbing releases the old route and connection, so both can be set. The
        // control block belongs to the buffer's owner, and IPv6 keeps an `inet6_skb_parm` there.
        unsafe {
            c::skb_scrub_packet(raw, false);
            c::skb_set_nfct(raw, c::IP_CT_UNTRACKED as usize);
            c::skb_set_dev(raw, self.from.as_raw());
            c::skb_set_ignore_df(raw);
            addr_of_mut!((*raw).cb)
                .cast::<c::inet6_skb_parm>()
                .write(c::inet6_skb_parm {
                    frag_max_size: mtu,
                    ..Default::default()
                });
        }
        let (net, is_counted) = (self.from.net().as_raw(), self.is_counted);
        let _softirqs_off = (!self.from.has_softirqs_off).then(SoftirqsOff::new);
        core::mem::forget(self);
        // SAFETY: The buffer takes over any reference to the route, and the stack the buffer.
        // Whoever keeps the buffer beyond the read-side section takes a reference first. The
        // count of transmissions belongs to this CPU, which we keep by the invariant of `Device`
        // or by holding off softirqs.
        let result = unsafe {
            match is_counted {
                true => c::skb_dst_set(raw, dst),
                false => c::skb_dst_set_noref(raw, dst),
            }
            // A qdisc calls us without counting. Then nothing would bound a chain of tunnels, and
            // IPv6 would take the inner packet's socket, of any family, for one of its own.
            c::dev_xmit_recursion_inc();
            let result = c::ip6_local_out(net, ptr::null_mut(), skb.into_raw());
            c::dev_xmit_recursion_dec();
            result
        };
        // SAFETY: Has no preconditions.
        let has_left = result == 0 || unsafe { c::net_xmit_eval(result) } == 0;
        has_left.then_some(()).ok_or(SendError::Refused)
    }
}

impl Clone for Route<'_> {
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

/// Where a tunnel packet goes next.
#[derive(Clone, Copy)]
pub struct NextHop<'a>(Neighbour<'a>);

impl NextHop<'_> {
    /// Puts `header` in front of a packet that fits the route, and sends it past IPv6's output.
    #[inline(always)]
    pub fn send(self, header: &[u8; IPV6_HEADER_LEN], mut skb: SkBuff, transport_offset: usize) -> Result<(), SendError> {
        encapsulate(&mut skb, header, transport_offset, self.0.interface())?;
        // SAFETY: The buffer is ours, and `encapsulate` has prepared it for this interface.
        let has_left = unsafe {
            c::skb_set_protocol(skb.as_raw(), ETH_P_IPV6);
            self.0.send(skb)
        };
        has_left.then_some(()).ok_or(SendError::Refused)
    }
}

/// Puts `header` in front of an IPv4 packet, and leaves room for the header of an interface's link.
#[inline(always)]
fn encapsulate(skb: &mut SkBuff, header: &[u8; IPV6_HEADER_LEN], transport_offset: usize, interface: Interface<'_>) -> Result<(), AllocError> {
    let raw = skb.as_raw();
    let has_offloads = skb.is_aggregate() || !skb.has_finished_checksum();
    if has_offloads {
        skb.set_headers(transport_offset);
    }
    // SAFETY: The buffer is ours, and `&mut` ends all borrows of the data that may move.
    unsafe {
        if has_offloads {
            c::skb_reset_mac_header(raw);
            allocated(c::iptunnel_handle_offloads(raw, c::SKB_GSO_IPXIP6))?;
            c::skb_set_inner_ipproto(raw, c::IPPROTO_IPIP as u8);
        } else {
            c::skb_clear_offloads(raw);
        }
        allocated(c::skb_cow_head(raw, interface.headroom().wrapping_add(IPV6_HEADER_LEN as u32)))?;
    }
    // SAFETY: `skb_cow_head` made the headroom large enough, and ours alone.
    unsafe {
        let pushed = c::__skb_push(raw, IPV6_HEADER_LEN as u32);
        pushed.cast::<[u8; IPV6_HEADER_LEN]>().write(*header);
        c::skb_reset_network_header(raw);
        c::skb_set_transport_header(raw, IPV6_HEADER_LEN as i32);
    }
    Ok(())
}

/// The seconds for which a learned path MTU holds: `net.ipv6.route.mtu_expires`.
pub fn mtu_lifetime(net: &Net) -> u32 {
    // SAFETY: The namespace is valid.
    u32::try_from(unsafe { c::ip6_rt_mtu_expires(net.as_raw()) }).unwrap_or(0) / c::HZ
}
