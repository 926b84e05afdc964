// SPDX-License-Identifier: GPL-2.0 OR MIT

//! IPv6 routes, and sending tunnel packets along them.
//!
//! C header: `include/net/ip6_route.h`

mod cache;
mod extent;

use core::net::Ipv6Addr;
use core::ptr::{self, addr_of_mut, NonNull};
use core::sync::atomic::{fence, Ordering};

use kernel::alloc::AllocError;
use kernel::error::from_err_ptr;

use super::bindings as c;
use super::net::{Device, Net};
use super::skb::{allocated, Readable, SkBuff};

pub(super) use cache::{note_link_change, Cache};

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
    net: &'a Net,
    /// The device that the route leads to.
    device: *mut c::net_device,
    dst: NonNull<c::dst_entry>,
    from: &'a Device<'a>,
}

fn in6_addr(address: Ipv6Addr) -> c::in6_addr {
    let mut raw = c::in6_addr::default();
    raw.in6_u.u6_addr8 = address.octets();
    raw
}

impl<'a> Route<'a> {
    /// Looks up the route in the device's namespace, with its policy rules and IPsec.
    #[inline(always)]
    pub fn find(
        from: &'a Device<'a>,
        destination: Ipv6Addr,
        flow: impl FnOnce() -> Flow,
    ) -> Option<Self> {
        let net = from.net();
        let generation = cache::generation(net);
        // SAFETY: By the invariant of `Device`.
        let cached = unsafe {
            from.routes
                .map(|routes| routes.get(destination, generation))
        }
        .flatten();
        let dst = match cached {
            Some(dst) => dst,
            None => Self::look_up(from, destination, &flow(), generation)?,
        };
        // INVARIANT: A successful look-up takes a reference for its caller.
        Some(Self {
            dst,
            from,
            net,
            // SAFETY: The entry is valid.
            device: unsafe { c::dst_dev(dst.as_ptr()) },
            is_counted: cached.is_none(),
        })
    }

    #[inline(never)]
    fn look_up(
        from: &Device<'_>,
        destination: Ipv6Addr,
        flow: &Flow,
        generation: i32,
    ) -> Option<NonNull<c::dst_entry>> {
        // The tables must be read after their generation.
        fence(Ordering::Acquire);
        let mut key = c::flowi6 {
            saddr: in6_addr(flow.source),
            daddr: in6_addr(destination),
            flowlabel: flow.class_and_label.to_be(),
            ..Default::default()
        };
        key.__fl_common.flowic_mark = flow.mark;
        key.__fl_common.flowic_proto = c::IPPROTO_IPIP as u8;
        // SAFETY: The namespace and the key are valid, and the other two may be null.
        let dst = unsafe {
            c::ip6_dst_lookup_flow(from.net().as_raw(), ptr::null(), &mut key, ptr::null())
        };
        let dst = NonNull::new(from_err_ptr(dst).ok()?)?;
        if let Some(routes) = from.routes {
            // SAFETY: By the invariant of `Device`, and the look-up has given us a reference.
            unsafe { routes.offer(destination, generation, dst, from) };
        }
        Some(dst)
    }

    /// The largest IPv6 packet that the route carries.
    pub fn mtu(&self) -> u32 {
        // SAFETY: By the invariant.
        unsafe { c::dst_mtu(self.dst.as_ptr()) }
    }

    /// Whether the route leads back into the device.
    #[inline(always)]
    pub fn is_circular(&self) -> bool {
        self.device == self.from.as_raw()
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
        let has_offloads = skb.is_aggregate() || !skb.has_finished_checksum();
        if has_offloads {
            skb.set_headers(transport_offset);
        }
        // SAFETY: The buffer is ours. The route's device stays valid during the read-side section
        // that `self.from` proves.
        unsafe {
            if has_offloads {
                allocated(c::iptunnel_handle_offloads(raw, c::SKB_GSO_IPXIP6))?;
                c::skb_set_inner_ipproto(raw, c::IPPROTO_IPIP as u8);
            } else {
                c::skb_clear_offloads(raw);
            }
            let headroom = c::ll_reserved_space(self.device).wrapping_add(IPV6_HEADER_LEN as u32);
            allocated(c::skb_cow_head(raw, headroom))?;
        }
        // SAFETY: `skb_cow_head` made the headroom large enough, and ours alone.
        unsafe {
            let pushed = c::skb_push(raw, IPV6_HEADER_LEN as u32);
            pushed.cast::<[u8; IPV6_HEADER_LEN]>().write(*header);
            c::skb_reset_network_header(raw);
            c::skb_set_transport_header(raw, IPV6_HEADER_LEN as i32);
        }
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
        let (net, is_counted) = (self.net.as_raw(), self.is_counted);
        let are_softirqs_off = self.from.routes.is_some();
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
            if !are_softirqs_off {
                c::local_bh_disable();
            }
            // A qdisc calls us without counting. Then nothing would bound a chain of tunnels, and
            // IPv6 would take the inner packet's socket, of any family, for one of its own.
            c::dev_xmit_recursion_inc();
            let result = c::ip6_local_out(net, ptr::null_mut(), skb.into_raw());
            c::dev_xmit_recursion_dec();
            if !are_softirqs_off {
                c::local_bh_enable();
            }
            result
        };
        // SAFETY: Has no preconditions.
        let has_left = result == 0 || unsafe { c::net_xmit_eval(result) } == 0;
        has_left.then_some(()).ok_or(SendError::Refused)
    }
}

impl Clone for Route<'_> {
    fn clone(&self) -> Self {
        // INVARIANT: This takes another reference.
        // SAFETY: We hold one, or the route came from the cache. Then its next hop holds one
        // until a grace period after `dst_check` would refuse it.
        unsafe { c::dst_hold(self.dst.as_ptr()) };
        Self {
            is_counted: true,
            ..*self
        }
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

/// Lowers the MTU toward the destination of the IPv6 header at `offset`, for a while.
pub fn learn_mtu(device: &Device<'_>, skb: &mut SkBuff, offset: usize, mtu: u16) {
    if skb.head().len().saturating_sub(offset) < IPV6_HEADER_LEN {
        return;
    }
    let (raw, net) = (skb.as_raw(), device.net().as_raw());
    // SAFETY: The call reads an IPv6 header at the start of the data, where we put the one that
    // is in the head. Afterwards the data is as it was.
    unsafe {
        c::skb_pull(raw, offset as u32);
        c::ip6_update_pmtu(raw, net, u32::from(mtu).to_be(), 0, 0, c::sock_net_uid(net));
        c::skb_push(raw, offset as u32);
    }
}
