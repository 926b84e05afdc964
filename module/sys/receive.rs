// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Hands received packets to the stack.
//!
//! C header: `include/linux/netdevice.h`

use core::ptr::NonNull;

use kernel::types::Opaque;

use super::bindings as c;
use super::interface::Interface;
use super::net::Device;
use super::sched::{without_bh, SoftirqsOff};
use super::skb::SkBuff;

/// Packets that the stack is yet to get.
///
/// # Invariants
///
/// The head is initialised, stays in place, and owns the buffers on its list.
pub(super) struct List(Opaque<c::list_head>);

impl Device<'_> {
    /// Hands a decapsulated packet to the stack, as received on this device. Outside
    /// [`Device::receive_together`], the packet goes through the CPU's backlog.
    #[inline(always)]
    pub fn receive(&self, skb: SkBuff) {
        let skb = skb.into_raw();
        // SAFETY: The buffer is ours to give away, and the device outlives the list. Unregistering the
        // device flushes the backlog.
        unsafe {
            c::skb_set_dev(skb, self.as_raw());
            c::skb_reset_mac_header(skb);
            c::skb_reset_network_header(skb);
            match self.received {
                Some(list) => c::skb_list_add_tail(skb, list.0.get()),
                None => drop(c::netif_rx(skb)),
            }
        }
    }

    /// Runs `f`, and then gives the network stack all packets that `f` has passed to
    /// [`Device::receive`]. `f` has returned by then, so its calls take no room on the call stack.
    #[inline(always)]
    pub fn receive_together(&self, f: impl FnOnce(&Device<'_>)) {
        let list = List(Opaque::uninit());
        // INVARIANT: The list is not moved after this.
        // SAFETY: The head is ours to initialise.
        unsafe { c::init_list_head(list.0.get()) };
        f(&self.receiving_into(&list));
        // A hook can run with softirqs on, when a queue reinjects its packet.
        let _softirqs_off = SoftirqsOff::new();
        // SAFETY: By the invariant. The calls take over the buffers.
        unsafe {
            // With connection tracking, the packets go one by one. In a list, each packet of a new
            // connection would get its own conntrack entry, and all but one would be dropped.
            if self.net().may_track_ipv4() {
                while let Some(skb) = NonNull::new(c::skb_list_first(list.0.get())) {
                    c::skb_list_del_init(skb.as_ptr());
                    c::netif_receive_skb(skb.as_ptr());
                }
            }
            c::netif_receive_skb_list(list.0.get());
        }
    }
}

impl Interface<'_> {
    /// Lets a packet that was stolen at this interface's ingress go on from there. The taps, tc and
    /// the ingress hooks do not see it again.
    #[inline(never)]
    pub fn give_back(self, skb: SkBuff) {
        let skb = skb.into_raw();
        // SAFETY: The buffer is ours to give away, and the interface outlives the call.
        without_bh(|| unsafe {
            c::skb_set_dev(skb, self.as_raw());
            c::skb_set_tc_skip_classify(skb);
            c::netif_receive_skb_core(skb);
        });
    }
}
