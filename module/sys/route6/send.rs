// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Encapsulates packets, and sends them along a route or straight to its next hop.
//!
//! C header: `include/net/ip6_tunnel.h`

use core::ptr::{self, addr_of_mut};

use kernel::alloc::AllocError;

use super::Route;
use crate::sys::bindings as c;
use crate::sys::interface::{Interface, Neighbour};
use crate::sys::sched::SoftirqsOff;
use crate::sys::skb::{allocated, SkBuff, ETH_P_IPV6};

const IPV6_HEADER_LEN: usize = 40;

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

impl Route<'_> {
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

/// Where a tunnel packet goes next.
#[derive(Clone, Copy)]
pub struct NextHop<'a>(pub(super) Neighbour<'a>);

impl NextHop<'_> {
    /// Puts `header` in front of a packet that fits the route, and sends it past IPv6's output.
    #[inline(always)]
    pub fn send(
        self,
        header: &[u8; IPV6_HEADER_LEN],
        mut skb: SkBuff,
        transport_offset: usize,
    ) -> Result<(), SendError> {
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
fn encapsulate(
    skb: &mut SkBuff,
    header: &[u8; IPV6_HEADER_LEN],
    transport_offset: usize,
    interface: Interface<'_>,
) -> Result<(), AllocError> {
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
        allocated(c::skb_cow_head(
            raw,
            interface.headroom().wrapping_add(IPV6_HEADER_LEN as u32),
        ))?;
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
