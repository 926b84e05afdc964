// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device's hooks at the ingress of other interfaces.
//!
//! C header: `include/linux/netfilter_netdev.h`

use core::ffi::c_void;
use core::ptr::NonNull;

use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::Opaque;

use super::bindings as c;
use super::interface::Interface;
use super::link::{enter, Link};
use super::netfilter::Incoming;
use super::rcu::ReadGuard;
use super::skb::{ETH_P_IP, ETH_P_IPV6};

/// After all the operator's `netdev` chains.
const PRIORITY: i32 = i32::MAX;

/// Room for two full sets of hooks, since the new ones come before the old ones go.
const MAX_HOOKS: usize = 128;

/// What an interface faces, which decides what its hook sees.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Side {
    /// Subscribers: the hook sees IPv6.
    Access,
    /// The Internet: the hook sees IPv4.
    Internet,
    /// Both.
    Both,
}

/// # Invariants
///
/// `ops` is registered in `net`, on `interface`.
struct IngressHook {
    ops: Opaque<c::nf_hook_ops>,
    net: *mut c::net,
    interface: *mut c::net_device,
    place: (u32, Side),
}

/// The hooks of one device, which are used only under RTNL.
///
/// # Invariants
///
/// Each hook is removed before its interface or the device leaves their namespace.
pub(super) struct IngressHooks([Option<KBox<IngressHook>>; MAX_HOOKS]);

impl IngressHooks {
    const VACANT: Option<KBox<IngressHook>> = None;
    pub(super) const NONE: Self = Self([Self::VACANT; MAX_HOOKS]);

    /// Removes all hooks.
    pub(super) fn clear(&mut self) {
        self.remove(|_, _| true);
    }

    /// Removes the hooks on an interface.
    pub(super) fn release(&mut self, interface: *mut c::net_device) {
        self.remove(|_, hook| hook.interface == interface);
    }

    /// Removes the hooks that `is_unwanted` picks, given their slots, and waits for their calls.
    fn remove(&mut self, is_unwanted: impl Fn(usize, &IngressHook) -> bool) {
        let mut has_removed = false;
        for (slot, hook) in self.0.iter().enumerate() {
            if let Some(hook) = hook.as_ref().filter(|hook| is_unwanted(slot, hook)) {
                // SAFETY: By the invariants of both types. The hook is freed below.
                unsafe { c::nf_unregister_net_hook(hook.net, hook.ops.get()) };
                has_removed = true;
            }
        }
        if has_removed {
            // SAFETY: Has no preconditions.
            unsafe { c::synchronize_net() };
        }
        for (slot, hook) in self.0.iter_mut().enumerate() {
            if hook.as_ref().is_some_and(|hook| is_unwanted(slot, hook)) {
                *hook = None;
            }
        }
    }
}

/// One of our devices and the interfaces around it, while RTNL holds them still.
///
/// # Invariants
///
/// RTNL is held, `dev` is attached to its namespace, and `hooks` and `callbacks` are its own.
pub struct Wiring<'a> {
    dev: *mut c::net_device,
    hooks: &'a mut IngressHooks,
    callbacks: [c::nf_hookfn; 3],
}

impl<'a> Wiring<'a> {
    /// # Safety
    ///
    /// The invariants must hold for `'a`, and `dev` must be of kind `T`.
    pub(super) unsafe fn new<T: Link>(
        dev: *mut c::net_device,
        hooks: &'a mut IngressHooks,
    ) -> Self {
        let callbacks: [c::nf_hookfn; 3] = [
            Some(hook::<T, true, false>),
            Some(hook::<T, false, true>),
            Some(hook::<T, true, true>),
        ];
        Self {
            dev,
            hooks,
            callbacks,
        }
    }

    /// The interface that has this name, or this alternative name.
    pub fn named(&self, name: &[u8]) -> Option<Interface<'_>> {
        let mut text = [0; c::IFNAMSIZ as usize];
        let (_terminator, room) = text.split_last_mut()?;
        room.get_mut(..name.len())?
            .iter_mut()
            .zip(name)
            .for_each(|(to, &from)| *to = from);
        // SAFETY: The text ends with a zero, and by the invariant RTNL keeps the interface.
        unsafe {
            Interface::new(c::__dev_get_by_name(
                c::dev_net(self.dev),
                text.as_ptr().cast(),
            ))
        }
    }

    /// The name of the interface that has this index.
    pub fn name_of(&self, ifindex: u32) -> Option<&[u8]> {
        let interface = self.with_index(ifindex)?.as_ptr();
        // SAFETY: By the invariant, RTNL keeps the interface and its name, an array of this size.
        let name = unsafe { &*c::netdev_name(interface).cast::<[u8; c::IFNAMSIZ as usize]>() };
        name.split(|&byte| byte == 0).next()
    }

    fn with_index(&self, ifindex: u32) -> Option<NonNull<c::net_device>> {
        // SAFETY: By the invariant.
        NonNull::new(unsafe { c::__dev_get_by_index(c::dev_net(self.dev), ifindex as i32) })
    }

    /// Hooks just the interfaces with these indexes. After an error, nothing has changed.
    pub fn hook(&mut self, wanted: impl Iterator<Item = (u32, Side)> + Clone) -> Result {
        let mut is_new = [false; MAX_HOOKS];
        let added = wanted.clone().try_for_each(|place| {
            if !self
                .hooks
                .0
                .iter()
                .flatten()
                .any(|hook| hook.place == place)
            {
                *is_new.get_mut(self.add(place)?).ok_or(ENOSPC)? = true;
            }
            Ok(())
        });
        self.hooks.remove(|slot, hook| match added {
            Ok(()) => !wanted.clone().any(|place| place == hook.place),
            Err(_) => is_new.get(slot) == Some(&true),
        });
        added
    }

    /// Registers a hook, and returns its slot.
    fn add(&mut self, place: (u32, Side)) -> Result<usize> {
        let interface = self.with_index(place.0).ok_or(ENODEV)?.as_ptr();
        let (slot, vacancy) = self
            .hooks
            .0
            .iter_mut()
            .enumerate()
            .find(|(_, hook)| hook.is_none())
            .ok_or(ENOSPC)?;
        let ops = Opaque::new(c::nf_hook_ops {
            hook: self.callbacks.get(place.1 as usize).copied().flatten(),
            dev: interface,
            priv_: self.dev.cast(),
            pf: c::NFPROTO_NETDEV as u8,
            hooknum: c::NF_NETDEV_INGRESS,
            priority: PRIORITY,
            ..Default::default()
        });
        // SAFETY: By the invariant.
        let net = unsafe { c::dev_net(self.dev) };
        let hook = KBox::new(
            IngressHook {
                ops,
                net,
                interface,
                place,
            },
            GFP_KERNEL_ACCOUNT,
        )?;
        // SAFETY: The box keeps `ops` in place until `IngressHooks::remove` has unregistered it.
        to_result(unsafe { c::nf_register_net_hook(net, hook.ops.get()) })?;
        // INVARIANT: The interface is in the index, so its `NETDEV_UNREGISTER` is yet to come.
        *vacancy = Some(hook);
        Ok(slot)
    }
}

/// Whether the kernel can take a packet back from a hook without showing it to the hook again.
pub const IS_SUPPORTED: bool = cfg!(all(CONFIG_NETFILTER_INGRESS, CONFIG_NET_CLS_ACT));

/// # Safety
///
/// Only netfilter may call this, for a hook of a device of kind `T`.
unsafe extern "C" fn hook<T: Link, const SEES_IPV6: bool, const SEES_IPV4: bool>(
    dev: *mut c_void,
    skb: *mut c::sk_buff,
    _: *const c::nf_hook_state,
) -> u32 {
    // SAFETY: Netfilter passes a valid buffer.
    let protocol = unsafe { c::skb_get_protocol(skb) };
    let (is_ipv6, is_ipv4) = (
        SEES_IPV6 && protocol == ETH_P_IPV6,
        SEES_IPV4 && protocol == ETH_P_IP,
    );
    let mut verdict = c::NF_ACCEPT;
    // SAFETY: As above.
    if (is_ipv6 || is_ipv4) && unsafe { c::skb_is_plain_arrival(skb) } {
        // A virtual link leaves its sender's socket on a packet. IP would remove that next.
        // SAFETY: A plain arrival is not shared.
        unsafe { c::skb_has_sk(skb).then(|| c::skb_orphan(skb)) };
        // SAFETY: Netfilter calls its hooks in a read-side section.
        let guard = unsafe { ReadGuard::assume() };
        // SAFETY: By the invariant of `IngressHooks`, the device stays in its namespace until the
        // hook's removal has waited for this call.
        let (state, mut device) = unsafe { enter::<T>(dev.cast(), &guard) };
        // INVARIANT: The core receives with softirqs off.
        device.has_softirqs_off = true;
        // SAFETY: We are the hook of a buffer that is not shared.
        let packet = unsafe { Incoming::new(skb, &mut verdict) };
        match is_ipv6 {
            true => state.arrive_from_access(&device, packet),
            false => state.arrive_from_internet(&device, packet),
        }
    }
    verdict
}
