// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Notifications, which can be sent from any context.

use core::ffi::{c_int, c_void};
use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, Ordering};

use super::message::{self, Address};
use crate::sys::bindings as c;
use crate::sys::net::Net;
use crate::sys::rcu::ReadGuard;
use crate::sys::skb::SkBuff;

/// The module's family. Devices exist before it is registered and after, so they cannot borrow it.
///
/// It is null, or a family that stays registered until a grace period after the
/// pointer is cleared.
static FAMILY: AtomicPtr<c::genl_family> = AtomicPtr::new(ptr::null_mut());

/// # Safety
///
/// `family` must stay registered until [`close`] has returned.
pub(super) unsafe fn open(family: *mut c::genl_family) {
    FAMILY.store(family, Ordering::Release);
}

/// Waits for the senders, and lets no new one start.
pub(super) fn close() {
    FAMILY.store(ptr::null_mut(), Ordering::Release);
    // SAFETY: Has no preconditions.
    unsafe { c::synchronize_net() };
}

/// What a broadcast's filter knows and finds.
struct Audience {
    net: *mut c::net,
    exists: bool,
}

/// Generic netlink checks nothing if a socket joins a group's number before we have it.
///
/// # Safety
///
/// Only a broadcast may call this, as its filter, with the sender's [`Audience`].
unsafe extern "C" fn is_unprivileged(
    listener: *mut c::sock,
    _: *mut c::sk_buff,
    audience: *mut c_void,
) -> c_int {
    // SAFETY: By the function's contract, and the sender waits for this call.
    let audience = unsafe { &mut *audience.cast::<Audience>() };
    // SAFETY: By the function's contract. Only userspace joins these groups, and a socket leaves
    // them before it loses its file.
    let may_hear =
        unsafe { c::sk_file_ns_capable(listener, audience.net, c::CAP_NET_ADMIN as c_int) };
    audience.exists |= may_hear;
    (!may_hear).into()
}

/// The family, if its `group`th group has listeners. It lasts as long as the guard.
fn heard(net: &Net, group: u32, _: &ReadGuard) -> Option<*mut c::genl_family> {
    let family = NonNull::new(FAMILY.load(Ordering::Acquire))?.as_ptr();
    // SAFETY: By the rule for `FAMILY`, the family is registered while the guard is held.
    let is_heard = unsafe {
        group < (*family).n_mcgrps.into() && c::genl_has_listeners(family, net.as_raw(), group) != 0
    };
    is_heard.then_some(family)
}

/// Whether a group may have listeners in a namespace. The kernel counts those of all together.
pub fn may_have_listeners(net: &Net, group: u32) -> bool {
    heard(net, group, &ReadGuard::new()).is_some()
}

/// Sends them a message, and tells whether there were any. `fill` writes up to `len` bytes of
/// attributes.
///
/// A listener that does not get it, for whatever reason, gets `ENOBUFS` instead.
pub fn notify(
    net: &Net,
    group: u32,
    command: u8,
    len: usize,
    fill: impl FnOnce(&mut [u8]) -> Option<usize>,
) -> bool {
    let guard = ReadGuard::new();
    let (Some(family), net) = (heard(net, group, &guard), net.as_raw()) else {
        return false;
    };
    // SAFETY: Has no preconditions.
    let skb = NonNull::new(unsafe { c::genlmsg_new_atomic(len) });
    // SAFETY: Just allocated.
    let skb = skb.map(|skb| unsafe { SkBuff::from_raw(skb) });
    let to = Address {
        family,
        port: 0,
        sequence: 0,
        command,
    };
    let mut audience = Audience { net, exists: false };
    let data = ptr::from_mut(&mut audience).cast();
    // SAFETY: The buffer is linear and ours, and the family is valid.
    match skb.filter(|skb| unsafe { message::put(skb.as_raw(), &to, 0, fill) }.is_some()) {
        // SAFETY: As above. The call takes over the buffer, and itself tells those who miss it.
        Some(skb) => unsafe {
            c::genlmsg_multicast_atomic(
                family,
                net,
                skb.into_raw(),
                group,
                Some(is_unprivileged),
                data,
            )
        },
        // SAFETY: As above.
        None => unsafe { c::genl_set_overrun(family, net, group) },
    }
    audience.exists
}
