// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A kind of link: a layer 3 tunnel device that `ip link add` can make.
//!
//! C header: `include/net/rtnetlink.h`

use core::ffi::{c_int, c_void, CStr};
use core::marker::PhantomData;
use core::mem::{offset_of, size_of, MaybeUninit};
use core::ptr::{addr_of_mut, NonNull};

use kernel::error::{from_result, to_result, Result};
use kernel::prelude::{KBox, GFP_KERNEL};
use kernel::sync::Arc;
use kernel::types::Opaque;

use super::bindings as c;
use super::net::{Device, Net, Origin};
use super::netfilter::{Hook, Incoming};
use super::rcu::ReadGuard;
use super::route6;
use super::skb::SkBuff;
use super::ticker::{Tick, Ticker};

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

/// One direction of what `ip -s link` shows.
pub struct LinkStats {
    /// Packets passed on.
    pub packets: u64,
    /// Their bytes.
    pub bytes: u64,
    /// Packets dropped.
    pub dropped: u64,
}

/// The state and behaviour of one device.
pub trait Link: Tick + Sized {
    /// The name after `ip link add type`.
    const KIND: &'static CStr;

    /// The state of a new device. It may outlive the device.
    fn new() -> Result<Arc<Self>>;

    /// Handles a packet that was routed to the device.
    fn transmit(&self, device: &Device<'_>, skb: SkBuff);

    /// Sees each IPv6 packet that enters the namespace, even while the device is down.
    fn intercept(&self, device: &Device<'_>, packet: Incoming<'_>);

    /// Sees each of those packets earlier, before connection tracking can reassemble it.
    fn preview(&self, device: &Device<'_>, packet: Incoming<'_>);

    /// Learns that the running task has made the device in a namespace, or moved it there.
    fn enter(&self, origin: Origin<'_>) -> Result;

    /// Learns that the device leaves its namespace, or ends. It gets no more packets there.
    fn leave(&self, origin: Origin<'_>);

    /// What was received, and what was transmitted.
    fn stats(&self) -> [LinkStats; 2];
}

/// The private area of a device.
///
/// # Invariants
///
/// `state` and `routes` are set from `ndo_init` to `priv_destructor`, and stay in place meanwhile.
/// `attachment` is used only under RTNL, and set only while the device is registered in a namespace.
struct Private<T: Link> {
    state: MaybeUninit<Arc<T>>,
    routes: MaybeUninit<route6::Cache>,
    attachment: Option<(Hook, Ticker<T>)>,
}

/// # Safety
///
/// `dev` must be a valid device of kind `T`.
unsafe fn private<T: Link>(dev: *mut c::net_device) -> *mut Private<T> {
    // SAFETY: By the function's contract.
    unsafe { c::netdev_priv(dev) }.cast()
}

/// # Safety
///
/// `dev` must be a device of kind `T` that stays between `ndo_init` and its destructor for `'a`.
pub(super) unsafe fn state_of<'a, T: Link>(dev: *mut c::net_device) -> &'a Arc<T> {
    // SAFETY: By the function's contract and the invariant of `Private`.
    unsafe { (*private::<T>(dev)).state.assume_init_ref() }
}

struct Registered {
    ops: Opaque<c::rtnl_link_ops>,
    notifier: Opaque<c::notifier_block>,
}

/// Offers the link kind. Dropping it deletes every device of the kind.
///
/// # Invariants
///
/// Both structures are registered.
pub struct LinkKind<T: Link>(KBox<Registered>, PhantomData<T>);

// SAFETY: Any task may unregister the structures.
unsafe impl<T: Link> Send for LinkKind<T> {}
// SAFETY: A shared reference only yields the address of the operations.
unsafe impl<T: Link> Sync for LinkKind<T> {}

impl<T: Link> LinkKind<T> {
    /// Registers the kind.
    pub fn register() -> Result<Self> {
        if !route6::is_available() {
            kernel::pr_err!("IPv6 is disabled\n");
            return Err(super::errno::no_such_family());
        }
        let registered = Registered {
            ops: Opaque::new(c::rtnl_link_ops {
                kind: T::KIND.to_bytes_with_nul().as_ptr(),
                priv_size: size_of::<Private<T>>(),
                setup: Some(Callbacks::<T>::setup),
                ..Default::default()
            }),
            notifier: Opaque::new(c::notifier_block {
                notifier_call: Some(Callbacks::<T>::notify),
                ..Default::default()
            }),
        };
        let registered = KBox::new(registered, GFP_KERNEL)?;
        // The notifier comes first and goes last, so that it sees every device come and go.
        // SAFETY: The box keeps the notifier in place until it is unregistered.
        to_result(unsafe { c::register_netdevice_notifier(registered.notifier.get()) })?;
        // SAFETY: The box keeps the operations in place until they are unregistered.
        if let Err(error) = to_result(unsafe { c::rtnl_link_register(registered.ops.get()) }) {
            // SAFETY: Registered above.
            unsafe { c::unregister_netdevice_notifier(registered.notifier.get()) };
            return Err(error);
        }
        // INVARIANT: Just registered.
        Ok(Self(registered, PhantomData))
    }

    /// The device of this kind with the lowest index from `start` on, and that index.
    ///
    /// The state does not pin the device, so a long command never delays its deletion.
    pub fn find_from(&self, net: &Net, mut start: u32) -> Option<(u32, Arc<T>)> {
        let _guard = ReadGuard::new();
        loop {
            // SAFETY: The namespace is valid, and its index of devices may be read under RCU.
            let dev = NonNull::new(unsafe { c::netdev_find_from(net.as_raw(), start as usize) })?;
            let dev = dev.as_ptr();
            // SAFETY: A device is freed no sooner than a grace period after it leaves the index.
            let (ifindex, ops) = unsafe { ((*dev).ifindex as u32, (*dev).rtnl_link_ops) };
            if ops == self.0.ops.get() {
                // SAFETY: It is ours, and its destructor too waits for that grace period.
                return Some((ifindex, unsafe { state_of::<T>(dev) }.clone()));
            }
            start = start.max(ifindex).checked_add(1)?;
        }
    }
}

impl<T: Link> Drop for LinkKind<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The first call returns after the devices' destructors.
        unsafe {
            c::rtnl_link_unregister(self.0.ops.get());
            c::unregister_netdevice_notifier(self.0.notifier.get());
        }
    }
}

struct Callbacks<T>(PhantomData<T>);

impl<T: Link> Callbacks<T> {
    const OPS: &'static c::net_device_ops = &c::net_device_ops {
        ndo_init: Some(Self::init),
        ndo_open: Some(Self::open),
        ndo_start_xmit: Some(Self::start_xmit),
        ndo_get_stats64: Some(Self::get_stats64),
        // SAFETY: The structure holds only optional function pointers.
        ..unsafe { MaybeUninit::zeroed().assume_init() }
    };

    /// # Safety
    ///
    /// `dev` must be newly allocated, with the private size that [`LinkKind`] asks for.
    unsafe extern "C" fn setup(dev: *mut c::net_device) {
        // SAFETY: By the function's contract, nobody else can reach the device yet.
        unsafe {
            addr_of_mut!((*private::<T>(dev)).attachment).write(None);
            (*dev).netdev_ops = Self::OPS;
            (*dev).priv_destructor = Some(Self::destroy);
            (*dev).needs_free_netdev = true;
            (*dev).type_ = c::ARPHRD_NONE as u16;
            // Otherwise each address of the pool would take a neighbour entry.
            (*dev).flags = c::IFF_POINTOPOINT | c::IFF_NOARP;
            (*dev).mtu = MTU;
            (*dev).min_mtu = MIN_MTU;
            (*dev).max_mtu = MTU;
            (*dev).features |= FEATURES;
            (*dev).hw_features |= FEATURES;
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
    unsafe extern "C" fn init(dev: *mut c::net_device) -> c_int {
        from_result(|| {
            let (state, routes) = (T::new()?, route6::Cache::new()?);
            // INVARIANT: The destructor runs if and only if this function succeeds.
            // SAFETY: By the function's contract, nobody else can reach the device yet.
            unsafe {
                (*private::<T>(dev)).state.write(state);
                (*private::<T>(dev)).routes.write(routes);
            }
            Ok(0)
        })
    }

    /// # Safety
    ///
    /// Only the core may call this, once, when nothing uses the device any more.
    unsafe extern "C" fn destroy(dev: *mut c::net_device) {
        // SAFETY: By the function's contract and the invariant of `Private`.
        unsafe {
            (*private::<T>(dev)).routes.assume_init_drop();
            (*private::<T>(dev)).state.assume_init_drop();
        }
    }

    /// # Safety
    ///
    /// Only the core may call this, as `ndo_open`.
    unsafe extern "C" fn open(dev: *mut c::net_device) -> c_int {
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
            }
            // A move to another namespace cannot fail, so it may have left us unattached.
            from_result(|| Self::attach(dev).map(|()| 0))
        }
    }

    /// # Safety
    ///
    /// `dev` must be ours and registered, and the caller must hold RTNL.
    unsafe fn attach(dev: *mut c::net_device) -> Result {
        // SAFETY: By the function's contract and the invariant of `Private`.
        let (attachment, state) =
            unsafe { (&mut (*private::<T>(dev)).attachment, state_of::<T>(dev)) };
        if attachment.is_none() {
            // SAFETY: `notify` drops both when the device is unregistered or moved.
            let attached = unsafe {
                (
                    Hook::register::<T>(dev)?,
                    Ticker::start(state.clone(), dev)?,
                )
            };
            // SAFETY: By the function's contract, and a registered device has a namespace.
            state.enter(unsafe { Origin::of(dev) })?;
            *attachment = Some(attached);
        }
        Ok(())
    }

    /// # Safety
    ///
    /// Only the chain of device notifiers may call this, with the block of a [`Registered`].
    unsafe extern "C" fn notify(
        block: *mut c::notifier_block,
        event: usize,
        info: *mut c_void,
    ) -> c_int {
        // SAFETY: By the function's contract. The chain passes a valid device, under RTNL.
        unsafe {
            let registered = block
                .byte_sub(offset_of!(Registered, notifier))
                .cast::<Registered>();
            let dev = c::netdev_notifier_info_to_dev(info);
            // IPv6 registered its notifier before ours, so it has marked its routes by now.
            if event as u32 == c::NETDEV_CHANGE {
                route6::note_link_change();
            }
            if (*dev).rtnl_link_ops != (*registered).ops.get() {
                return c::NOTIFY_DONE as c_int;
            }
            let mut status = 0;
            match event as u32 {
                c::NETDEV_REGISTER => status = from_result(|| Self::attach(dev).map(|()| 0)),
                c::NETDEV_UNREGISTER => {
                    // The event comes again while references keep the device, even beyond the
                    // end of its namespace.
                    if (*private::<T>(dev)).attachment.take().map(drop).is_some() {
                        // A grace period has passed since the device stopped running.
                        (*private::<T>(dev)).routes.assume_init_ref().clear();
                        state_of::<T>(dev).leave(Origin::of(dev));
                    }
                }
                _ => {}
            }
            c::notifier_from_errno(status)
        }
    }

    /// # Safety
    ///
    /// Only the core may call this, as `ndo_start_xmit`.
    unsafe extern "C" fn start_xmit(skb: *mut c::sk_buff, dev: *mut c::net_device) -> c_int {
        let guard = ReadGuard::new();
        // SAFETY: The core gives us the buffer, which is not shared since the device lacks
        // `IFF_TX_SKB_SHARING`. The sender keeps the device, and leaving a namespace waits for RCU.
        let (skb, private, mut device) = unsafe {
            let skb = SkBuff::from_raw(NonNull::new_unchecked(skb));
            (skb, private::<T>(dev), Device::new(dev, &guard))
        };
        // SAFETY: By the invariant of `Private`.
        let (state, routes) = unsafe {
            (
                (*private).state.assume_init_ref(),
                (*private).routes.assume_init_ref(),
            )
        };
        // A socket that bypasses the qdisc can get here after the device was closed, and must not
        // refill the cache. With `PREEMPT_RT`, a task without softirqs does not have its CPU alone.
        // INVARIANT: The core transmits with softirqs off.
        device.routes = (cfg!(not(CONFIG_PREEMPT_RT)) && device.is_running()).then_some(routes);
        state.transmit(&device, skb);
        c::NETDEV_TX_OK
    }

    /// # Safety
    ///
    /// Only the core may call this, as `ndo_get_stats64`.
    unsafe extern "C" fn get_stats64(dev: *mut c::net_device, out: *mut c::rtnl_link_stats64) {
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
}
