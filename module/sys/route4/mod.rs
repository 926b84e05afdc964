// SPDX-License-Identifier: GPL-2.0 OR MIT

//! IPv4 routes. Those of this file carry errors to senders outside the tunnels.
//!
//! C header: `include/net/route.h`

mod forwarding;
mod tables;

use core::net::Ipv4Addr;
use core::ptr::{self, NonNull};

use kernel::error::from_err_ptr;

use super::bindings as c;
use super::net::Device;
use super::skb::{Readable, SkBuff};

pub use forwarding::{Forwarding, Key, NextHop};
pub use tables::{generation, is_surely_remote, look_up, prefetch, rules_tell_flows_apart};

const IPV4_HEADER_LEN: usize = 20;

/// A route for ICMP of the host's own.
///
/// # Invariants
///
/// This value owns a reference to the IPv4 `dst_entry`.
pub struct Route<'a> {
    dst: NonNull<c::dst_entry>,
    source: Ipv4Addr,
    from: &'a Device<'a>,
}

impl<'a> Route<'a> {
    /// Looks up the route in the device's namespace and VRF.
    pub fn find(from: &'a Device<'a>, destination: Ipv4Addr) -> Option<Self> {
        let mut key = c::flowi4 {
            daddr: u32::from(destination).to_be(),
            ..Default::default()
        };
        key.__fl_common.flowic_proto = c::IPPROTO_ICMP as u8;
        key.__fl_common.flowic_oif = from.interface().vrf().unwrap_or(0) as i32;
        // SAFETY: The namespace and the key are valid, and the socket may be null.
        let route = unsafe { c::ip_route_output_flow(from.net().as_raw(), &mut key, ptr::null()) };
        // INVARIANT: A successful look-up takes a reference, and a route starts with its entry.
        let dst = NonNull::new(from_err_ptr(route).ok()?)?.cast();
        let source = u32::from_be(key.saddr).into();
        Some(Self { dst, source, from })
    }

    /// The address that the host uses on this route. It is 0.0.0.0 if it has none.
    pub fn source(&self) -> Ipv4Addr {
        self.source
    }

    /// Sends a packet whose header has no options.
    pub fn send(self, mut skb: SkBuff) -> Option<()> {
        // The stack computes the checksum over as many bytes as the header claims.
        (skb.head().len() >= IPV4_HEADER_LEN && skb.head().first() == Some(&0x45)).then_some(())?;
        skb.writable(IPV4_HEADER_LEN).ok()?;
        skb.set_headers(IPV4_HEADER_LEN);
        let (net, dst) = (self.from.net().as_raw(), self.dst.as_ptr());
        core::mem::forget(self);
        let raw = skb.into_raw();
        // SAFETY: The buffer is ours, and has a header that can be written. Scrubbed, it takes
        // over our reference to the route. The stack then takes over the buffer.
        let result = unsafe {
            c::skb_scrub_packet(raw, false);
            (*raw).cb.fill(0);
            c::skb_dst_set(raw, dst);
            c::net_xmit_eval(c::ip_local_out(net, ptr::null_mut(), raw))
        };
        (result == 0).then_some(())
    }
}

impl Drop for Route<'_> {
    fn drop(&mut self) {
        // SAFETY: By the invariant, the reference is ours.
        unsafe { c::dst_release(self.dst.as_ptr()) }
    }
}
