// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the core calls on a device.
//!
//! C header: `include/linux/netdevice.h`

use core::cell::Cell;
use core::ffi::c_int;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::{self, addr_of_mut, NonNull};

use kernel::error::from_result;

use super::{enter, notifier, private, state_of, Link, PerCpu};
use crate::sys::bindings as c;
use crate::sys::ingress::IngressHooks;
use crate::sys::napi::Pollers;
use crate::sys::rcu::ReadGuard;
use crate::sys::route6::Hops;
use crate::sys::skb::SkBuff;

/// The stack must not fragment or refuse a packet before we have seen it.
const MTU: u32 = u16::MAX as u32;

/// The least MTU with which the device can hold an IPv6 address.
const MIN_MTU: u32 = 1280;

/// With these, aggregates and unfinished checksums reach us as they are. Not so a list of
/// whole packets: the kernel would later push our header into members that have no room for it.
const FEATURES: c::netdev_features_t = c::NETIF_F_SG
    | c::NETIF_F_FRAGLIST
    | c::NETIF_F_HIGHDMA
    | c::NETIF_F_HW_CSUM
    | (c::NETIF_F_GSO_SOFTWARE & !c::NETIF_F_GSO_FRAGLIST);

struct Operations<T>(PhantomData<T>);

impl<T: Link> Operations<T> {
    const TABLE: &'static c::net_device_ops = &c::net_device_ops {
        ndo_init: Some(init::<T>),
        ndo_uninit: Some(uninit::<T>),
        ndo_open: Some(open::<T>),
        ndo_start_xmit: Some(start_xmit::<T>),
        ndo_get_stats64: Some(get_stats64::<T>),
        // SAFETY: The structure holds only optional function pointers.
        ..unsafe { MaybeUninit::zeroed().assume_init() }
    };
}

/// # Safety
///
/// `dev` must be newly allocated, with the private size that `LinkKind` asks for.
pub(super) unsafe extern "C" fn setup<T: Link>(dev: *mut c::net_device) {
    // SAFETY: By the function's contract, nobody else can reach the device yet.
    unsafe {
        addr_of_mut!((*private::<T>(dev)).attachment).write(None);
        addr_of_mut!((*private::<T>(dev)).ingress).write(IngressHooks::NONE);
        addr_of_mut!((*private::<T>(dev)).next).write(Cell::new(ptr::null_mut()));
        (*dev).netdev_ops = Operations::<T>::TABLE;
        (*dev).priv_destructor = Some(destroy::<T>);
        (*dev).needs_free_netdev = true;
        (*dev).type_ = c::ARPHRD_NONE as u16;
        // Otherwise each address of the pool would take a neighbour entry.
        (*dev).flags = c::IFF_POINTOPOINT | c::IFF_NOARP;
        (*dev).mtu = MTU;
        (*dev).min_mtu = MIN_MTU;
        (*dev).max_mtu = MTU;
        (*dev).features |= FEATURES;
        (*dev).hw_features |= FEATURES;
        // BIG TCP: the stack would otherwise split an aggregate above 64 KiB before we see it.
        c::netif_set_tso_max_size(dev, c::GSO_MAX_SIZE);
        (*dev).gso_ipv4_max_size = c::GSO_MAX_SIZE;
        c::netdev_set_priv_flags(
            dev,
            c::IFF_NO_QUEUE | c::IFF_XMIT_DST_RELEASE | c::IFF_DISABLE_NETPOLL,
        );
        c::netdev_set_lltx(dev);
    }
}

/// # Safety
///
/// Only `register_netdevice` may call this, for a device that `setup` has seen.
unsafe extern "C" fn init<T: Link>(dev: *mut c::net_device) -> c_int {
    from_result(|| {
        let (state, hops) = (T::new()?, Hops::new()?);
        // SAFETY: Nothing fails from here on, so the core calls `uninit`, which stops the pollers.
        // The pollers are first scheduled when the device has its state.
        let pollers = unsafe { Pollers::start::<T>(dev) }?;
        // INVARIANT: The destructor runs if and only if this function succeeds.
        // SAFETY: By the function's contract, nobody else can reach the device yet.
        unsafe {
            (*private::<T>(dev)).state.write(state);
            (*private::<T>(dev)).per_cpu.write(PerCpu { hops, pollers });
        }
        Ok(0)
    })
}

/// # Safety
///
/// Only the core may call this, as `ndo_uninit`.
unsafe extern "C" fn uninit<T: Link>(dev: *mut c::net_device) {
    // SAFETY: The core calls this once after `init`, under RTNL and before the destructor.
    unsafe {
        (*private::<T>(dev))
            .per_cpu
            .assume_init_ref()
            .pollers
            .stop()
    }
}

/// # Safety
///
/// Only the core may call this, once, when nothing uses the device any more.
unsafe extern "C" fn destroy<T: Link>(dev: *mut c::net_device) {
    // SAFETY: By the function's contract and the invariant of `Private`.
    unsafe {
        (*private::<T>(dev)).per_cpu.assume_init_drop();
        (*private::<T>(dev)).state.assume_init_drop();
    }
}

/// # Safety
///
/// Only the core may call this, as `ndo_open`.
unsafe extern "C" fn open<T: Link>(dev: *mut c::net_device) -> c_int {
    // SAFETY: The device is ours and registered, and the core holds RTNL.
    unsafe {
        // A link-local address would only make the device solicit routers.
        if let Some(ipv6) = NonNull::new(c::in6_dev_get_rtnl(dev)) {
            c::in6_dev_set_addr_gen_mode(ipv6.as_ptr(), c::IN6_ADDR_GEN_MODE_NONE);
        }
        // Traffic between subscribers leaves by the device that it came from. Either of
        // these two settings would have the stack answer it with redirects.
        if let Some(ipv4) = NonNull::new(c::in_dev_get_rtnl(dev)) {
            c::in_dev_set_send_redirects(ipv4.as_ptr(), 0);
            c::all_set_send_redirects(c::dev_net(dev), 0);
            // The table has vouched for each source. Without this, a namespace that has any rule
            // would look up the route back to each, for a tenth of a packet's time.
            c::in_dev_set_accept_local(ipv4.as_ptr(), 1);
        }
        // A move to another namespace cannot fail, so it may have left us unattached.
        from_result(|| notifier::attach::<T>(dev).map(|()| 0))
    }
}

/// # Safety
///
/// Only the core may call this, as `ndo_start_xmit`.
unsafe extern "C" fn start_xmit<T: Link>(
    skb: *mut c::sk_buff,
    dev: *mut c::net_device,
) -> c::netdev_tx {
    let guard = ReadGuard::new();
    // SAFETY: The core gives us the buffer, which is not shared since the device lacks
    // `IFF_TX_SKB_SHARING`.
    let skb = unsafe { SkBuff::from_raw(NonNull::new_unchecked(skb)) };
    // SAFETY: The sender keeps the device, and leaving a namespace waits for RCU.
    let (state, mut device) = unsafe { enter::<T>(dev, &guard) };
    // INVARIANT: The core transmits with softirqs off.
    device.has_softirqs_off = true;
    state.transmit(&device, skb);
    c::netdev_tx::Ok
}

/// # Safety
///
/// Only the core may call this, as `ndo_get_stats64`.
unsafe extern "C" fn get_stats64<T: Link>(dev: *mut c::net_device, out: *mut c::rtnl_link_stats64) {
    // SAFETY: The core passes a device that it keeps alive.
    let [rx, tx] = unsafe { state_of::<T>(dev) }.stats();
    let stats = c::rtnl_link_stats64 {
        rx_packets: rx.packets,
        rx_bytes: rx.bytes,
        rx_dropped: rx.dropped,
        tx_packets: tx.packets,
        tx_bytes: tx.bytes,
        tx_dropped: tx.dropped,
        ..Default::default()
    };
    // SAFETY: The structure is ours to fill. In a netlink message, it is aligned to only 4.
    unsafe { out.write_unaligned(stats) };
}
