// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Hands received packets to the stack.
//!
//! C header: `include/linux/netdevice.h`

use kernel::types::Opaque;

use super::interface::Interface;
use super::net::Device;
use super::skb::SkBuff;
use super::{bindings as c, sched};

/// Packets that the stack is yet to get.
///
/// # Invariants
///
/// The head is initialised, stays in place, and owns the buffers on its list.
pub(super) struct List(Opaque<c::list_head>);

impl Device<'_> {
    /// Hands a decapsulated packet to the stack, as received on this device.
    #[inline(always)]
    pub fn receive(&self, skb: SkBuff) {
        let skb = skb.into_raw();
        // SAFETY: The buffer is ours to give away, and the device outlives the call and the list. If
        // RPS queues the buffer, unregistering the device flushes it.
        unsafe {
            c::skb_set_dev(skb, self.as_raw());
            c::skb_reset_mac_header(skb);
            c::skb_reset_network_header(skb);
            match self.received {
                Some(list) => c::skb_list_add_tail(skb, list.0.get()),
                // A hook can run with softirqs on, when a queue reinjects its packet.
                None => drop(sched::without_bh(|| c::netif_receive_skb(skb))),
            }
        }
    }

    /// Runs `f`, and then gives the stack all that `f` has received, as one list.
    #[inline(always)]
    pub fn receive_together(&self, f: impl FnOnce(&Device<'_>)) {
        let list = List(Opaque::uninit());
        // INVARIANT: The list is not moved after this.
        // SAFETY: The head is ours to initialise.
        unsafe { c::init_list_head(list.0.get()) };
        f(&self.receiving_into(&list));
        // SAFETY: By the invariant. The call takes over the buffers.
        sched::without_bh(|| unsafe { c::netif_receive_skb_list(list.0.get()) });
    }
}

impl Interface<'_> {
    /// Lets a packet that was stolen at this interface's ingress go on from there. The taps, tc and
    /// the ingress hooks do not see it again.
    #[inline(never)]
    pub fn give_back(self, skb: SkBuff) {
        let skb = skb.into_raw();
        // SAFETY: The buffer is ours to give away, and the interface outlives the call.
        sched::without_bh(|| unsafe {
            c::skb_set_dev(skb, self.as_raw());
            c::skb_set_tc_skip_classify(skb);
            c::netif_receive_skb_core(skb);
        });
    }
}
