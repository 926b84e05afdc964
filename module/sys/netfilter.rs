// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device's hooks in IPv6, and the packets that hooks see.
//!
//! C header: `include/linux/netfilter.h`

use core::ffi::c_void;
use core::mem::ManuallyDrop;
use core::ptr::NonNull;

use kernel::alloc::AllocError;
use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::Opaque;

use super::bindings as c;
use super::interface::Interface;
use super::link::{enter, Link};
use super::rcu::ReadGuard;
use super::skb::{Readable, SkBuff};

/// After the operator's `raw` chains, and before connection tracking.
const PRIORITY: i32 = -250;

/// Before connection tracking reassembles, which it would do for anyone and within one limit.
const EARLY_PRIORITY: i32 = c::NF_IP6_PRI_CONNTRACK_DEFRAG - 1;

/// A packet that goes on through the stack unless it is stolen.
///
/// # Invariants
///
/// A hook is running for the buffer, in a read-side section that keeps the buffer's interface.
pub struct Incoming<'a> {
    skb: ManuallyDrop<SkBuff>,
    verdict: &'a mut u32,
}

impl<'a> Incoming<'a> {
    /// # Safety
    ///
    /// The caller must be a hook that was given the buffer, which must not be shared, and must return
    /// the verdict.
    #[inline(always)]
    pub(super) unsafe fn new(skb: *mut c::sk_buff, verdict: &'a mut u32) -> Self {
        // SAFETY: The buffer is ours until the hook returns, and afterwards only if `steal` has changed
        // the verdict.
        let skb = ManuallyDrop::new(unsafe { SkBuff::from_raw(NonNull::new_unchecked(skb)) });
        Self { skb, verdict }
    }

    pub(super) fn as_raw(&self) -> *mut c::sk_buff {
        self.skb.as_raw()
    }

    /// The interface on which the packet has arrived.
    #[inline(always)]
    pub fn interface(&self) -> Interface<'a> {
        // SAFETY: By the invariant.
        unsafe { Interface::from_raw(c::skb_dev(self.as_raw())) }
    }

    /// The first `len` bytes, made contiguous and separated from any clones.
    pub fn writable(&mut self, len: usize) -> Result<&mut [u8], AllocError> {
        self.skb.writable(len)
    }

    /// Whether inbound IPsec policy lets this IPv6 packet in.
    pub fn satisfies_ipsec(&mut self) -> bool {
        // SAFETY: By the invariant. The call accepts a buffer without a route or a socket.
        unsafe { c::xfrm6_policy_check_in(self.as_raw()) }
    }

    /// Takes the packet away from the stack.
    pub fn steal(self) -> SkBuff {
        *self.verdict = c::NF_STOLEN;
        ManuallyDrop::into_inner(self.skb)
    }

    /// Hides the packet from connection tracking.
    pub fn untrack(self) {
        // SAFETY: The buffer is ours for now, and has no connection once that is reset.
        unsafe {
            c::nf_reset_ct(self.skb.as_raw());
            c::skb_set_nfct(self.skb.as_raw(), c::IP_CT_UNTRACKED as usize);
        }
    }
}

impl Readable for Incoming<'_> {
    fn size(&self) -> usize {
        self.skb.size()
    }

    fn head(&self) -> &[u8] {
        self.skb.head()
    }

    fn pull(&mut self, len: usize) -> Result<(), AllocError> {
        self.skb.pull(len)
    }
}

/// Shows a device the IPv6 packets that enter its namespace, until it is dropped.
///
/// # Invariants
///
/// `ops` is registered in `net`.
pub(super) struct Hook {
    ops: KBox<Opaque<[c::nf_hook_ops; 2]>>,
    net: *mut c::net,
}

impl Hook {
    /// # Safety
    ///
    /// `dev` must be a device of kind `T` that has its state. The hook must be dropped before
    /// the device loses that state or leaves its namespace.
    pub(super) unsafe fn register<T: Link>(dev: *mut c::net_device) -> Result<Self> {
        let at = |priority, hook| c::nf_hook_ops {
            hook,
            priv_: dev.cast(),
            pf: c::NFPROTO_IPV6 as u8,
            hooknum: c::NF_INET_PRE_ROUTING,
            priority,
            ..Default::default()
        };
        let ops = [
            at(EARLY_PRIORITY, Some(hook::<T, true>)),
            at(PRIORITY, Some(hook::<T, false>)),
        ];
        let ops = KBox::new(Opaque::new(ops), GFP_KERNEL_ACCOUNT)?;
        // SAFETY: By the function's contract.
        let net = unsafe { c::dev_net(dev) };
        // SAFETY: The box keeps `ops` in place until `drop` has unregistered it.
        to_result(unsafe { c::nf_register_net_hooks(net, ops.get().cast(), 2) })?;
        // INVARIANT: Just registered.
        Ok(Self { ops, net })
    }
}

impl Drop for Hook {
    fn drop(&mut self) {
        // SAFETY: By the invariant, and the device keeps its namespace valid. Unregistering
        // does not wait for running hooks, so we do.
        unsafe {
            c::nf_unregister_net_hooks(self.net, self.ops.get().cast(), 2);
            c::synchronize_net();
        }
    }
}

/// # Safety
///
/// Only netfilter may call this, for a registered [`Hook`].
unsafe extern "C" fn hook<T: Link, const EARLY: bool>(
    dev: *mut c_void,
    skb: *mut c::sk_buff,
    _: *const c::nf_hook_state,
) -> u32 {
    // SAFETY: Netfilter calls its hooks in a read-side section.
    let guard = unsafe { ReadGuard::assume() };
    let mut verdict = c::NF_ACCEPT;
    // SAFETY: By the contract of `Hook::register`, the device, its state and its namespace
    // outlive the hook, whose `drop` waits for this call.
    let (state, device) = unsafe { enter::<T>(dev.cast(), &guard) };
    // SAFETY: Netfilter passes a buffer, which `ip6_rcv_core` has unshared.
    let packet = unsafe { Incoming::new(skb, &mut verdict) };
    if EARLY {
        state.preview(&device, packet);
    } else {
        state.intercept(&device, packet);
    }
    verdict
}
