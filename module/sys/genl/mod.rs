// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A generic netlink family whose commands and groups all need `CAP_NET_ADMIN` in their namespace.
//!
//! C header: `include/net/genetlink.h`

mod message;
mod multicast;
mod policy;
mod request;

use core::ffi::{c_int, c_void};
use core::fmt::Display;
use core::marker::PhantomData;
use core::mem::{align_of, offset_of, size_of};
use core::ptr::{addr_of_mut, NonNull};

use kernel::error::to_result;
use kernel::prelude::*;
use kernel::types::Opaque;

use super::bindings as c;
pub use multicast::{may_have_listeners, notify};
pub use policy::{Policy, Rule};
pub use request::{Page, Request, SocketId};

/// Why a request was refused. Its text becomes the extended ACK, which holds 79 bytes.
pub trait Refusal: Display {
    /// The error number for the sender.
    fn errno(&self) -> Error;
}

/// Whether a dump needs another page.
pub enum Progress {
    /// It does.
    More,
    /// This page is the last.
    Done,
}

/// Carries out a family's commands. Requests run in parallel, and may sleep.
pub trait Handler: Send + Sync + 'static {
    /// Where a dump goes on.
    type Cursor: Copy + Default;
    /// Why a request can be refused.
    type Refusal: Refusal;

    /// Carries out a command.
    fn act(&self, request: &Request<'_>) -> Result<(), Self::Refusal>;

    /// Fills the next page of a dump.
    fn dump(
        &self,
        request: &Request<'_>,
        page: &mut Page<'_>,
        cursor: &mut Self::Cursor,
    ) -> Result<Progress, Self::Refusal>;

    /// Learns that a generic netlink socket, perhaps one that never spoke to us, was closed.
    fn socket_closed(&self, socket: SocketId);
}

/// One command, or the dump of one.
pub struct Operation {
    /// The command's number.
    pub command: u8,
    /// Whether this is the dump.
    pub is_dump: bool,
    /// The attributes that it takes.
    pub policy: Policy,
}

struct Registered<H> {
    family: Opaque<c::genl_family>,
    notifier: Opaque<c::notifier_block>,
    handler: H,
    /// What `family` points into.
    _tables: (
        KVec<c::genl_split_ops>,
        KVec<Operation>,
        KVec<c::genl_multicast_group>,
    ),
}

/// Offers the family until it is dropped.
///
/// # Invariants
///
/// The family and the notifier are registered.
pub struct Family<H: Handler>(Pin<KBox<Registered<H>>>);

// SAFETY: Any task may unregister the structures, and the handler is `Send`.
unsafe impl<H: Handler> Send for Family<H> {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl<H: Handler> Sync for Family<H> {}

impl<H: Handler> Family<H> {
    /// Registers the family. `operations` is sorted by command, each dump after its command.
    pub fn register(
        module: &'static ThisModule,
        name: &str,
        version: u8,
        group_names: impl Iterator<Item = &'static str>,
        operations: KVec<Operation>,
        handler: H,
    ) -> Result<Self> {
        let mut ops = KVec::new();
        for operation in operations.iter() {
            ops.push(Callbacks::<H>::split_op(operation), GFP_KERNEL)?;
        }
        let mut groups = KVec::new();
        for name in group_names {
            let mut group = c::genl_multicast_group {
                flags: c::GENL_MCAST_CAP_NET_ADMIN,
                ..Default::default()
            };
            set_name(&mut group.name, name);
            groups.push(group, GFP_KERNEL)?;
        }
        let mut family = c::genl_family {
            mcgrps: groups.as_ptr(),
            n_mcgrps: groups.len().try_into()?,
            version: version.into(),
            split_ops: ops.as_ptr(),
            n_split_ops: ops.len().try_into()?,
            module: module.as_ptr().cast(),
            ..Default::default()
        };
        family.set_netnsok(1);
        // A load takes seconds, and must not hold the lock that all serial families share.
        family.set_parallel_ops(1);
        set_name(&mut family.name, name);
        let notifier = c::notifier_block {
            notifier_call: Some(Callbacks::<H>::notify),
            ..Default::default()
        };
        let registered = Registered {
            family: Opaque::new(family),
            notifier: Opaque::new(notifier),
            handler,
            _tables: (ops, operations, groups),
        };
        let registered = KBox::pin(registered, GFP_KERNEL)?;

        // SAFETY: The notifier is pinned until it is unregistered.
        to_result(unsafe { c::netlink_register_notifier(registered.notifier.get()) })?;
        // SAFETY: The family is pinned, and owns its tables, until it is unregistered.
        if let Err(error) = to_result(unsafe { c::genl_register_family(registered.family.get()) }) {
            // SAFETY: Registered above.
            unsafe { c::netlink_unregister_notifier(registered.notifier.get()) };
            return Err(error);
        }
        // SAFETY: `drop` closes the groups before it unregisters.
        unsafe { multicast::open(registered.family.get()) };
        // INVARIANT: Just registered.
        Ok(Self(registered))
    }
}

impl<H: Handler> Drop for Family<H> {
    fn drop(&mut self) {
        multicast::close();
        // SAFETY: By the invariant. Both calls wait for running callbacks, and an unfinished
        // dump pins the module.
        unsafe {
            c::genl_unregister_family(self.0.family.get());
            c::netlink_unregister_notifier(self.0.notifier.get());
        }
    }
}

/// Fills a zeroed field, and leaves it its NUL.
fn set_name(field: &mut [u8], name: &str) {
    let room = field.len().saturating_sub(1);
    for (letter, byte) in field.iter_mut().zip(name.bytes()).take(room) {
        *letter = byte;
    }
}

struct Callbacks<H>(PhantomData<H>);

impl<H: Handler> Callbacks<H> {
    const CURSOR_FITS: () = assert!(size_of::<H::Cursor>() <= 48 && align_of::<H::Cursor>() <= 8);

    fn split_op(operation: &Operation) -> c::genl_split_ops {
        let mut op = c::genl_split_ops {
            cmd: operation.command,
            ..Default::default()
        };
        (op.policy, op.maxattr) = operation.policy.as_raw();
        let capability = if operation.is_dump {
            op.__bindgen_anon_1.__bindgen_anon_2.start = Some(Self::start);
            op.__bindgen_anon_1.__bindgen_anon_2.dumpit = Some(Self::dumpit);
            c::GENL_CMD_CAP_DUMP
        } else {
            op.__bindgen_anon_1.__bindgen_anon_1.doit = Some(Self::doit);
            c::GENL_CMD_CAP_DO
        };
        op.flags = (capability | c::GENL_UNS_ADMIN_PERM) as u8;
        op
    }

    /// # Safety
    ///
    /// `info` must describe a request to a registered [`Family`], and stay valid for `'a`.
    unsafe fn open<'a>(info: *const c::genl_info) -> (&'a H, Request<'a>) {
        // SAFETY: By the function's contract, the family is a field of a live `Registered`.
        unsafe {
            let registered = (*info).family.byte_sub(offset_of!(Registered<H>, family));
            (
                &(*registered.cast::<Registered<H>>()).handler,
                Request::new(&*info),
            )
        }
    }

    /// # Safety
    ///
    /// `callback` must be valid.
    unsafe fn cursor(callback: *mut c::netlink_callback) -> *mut H::Cursor {
        let () = Self::CURSOR_FITS;
        // SAFETY: By the function's contract. This union is the family's scratch space.
        unsafe { addr_of_mut!((*callback).__bindgen_anon_1) }.cast()
    }

    /// # Safety
    ///
    /// Only generic netlink may call this, as `doit`.
    unsafe extern "C" fn doit(_: *mut c::sk_buff, info: *mut c::genl_info) -> c_int {
        // SAFETY: By the function's contract.
        let (handler, request) = unsafe { Self::open(info) };
        let result = handler.act(&request);
        result.map_or_else(|refusal| request.refuse(&refusal), |()| 0)
    }

    /// # Safety
    ///
    /// Only generic netlink may call this, as `start`.
    unsafe extern "C" fn start(callback: *mut c::netlink_callback) -> c_int {
        // SAFETY: By the function's contract.
        unsafe {
            Self::cursor(callback).write(H::Cursor::default());
            (*callback).min_dump_alloc = request::REPLY_LEN as u32;
        }
        0
    }

    /// # Safety
    ///
    /// Only generic netlink may call this, as `dumpit`.
    unsafe extern "C" fn dumpit(skb: *mut c::sk_buff, callback: *mut c::netlink_callback) -> c_int {
        // SAFETY: By the function's contract. `start` has set the cursor, and the socket's
        // mutex keeps other calls away from it and from the buffer.
        let ((handler, request), cursor, mut page) = unsafe {
            let opened = Self::open(c::genl_info_dump(callback));
            (
                opened,
                &mut *Self::cursor(callback),
                Page::new(skb, callback),
            )
        };
        match handler.dump(&request, &mut page, cursor) {
            Ok(Progress::More) => 1,
            Ok(Progress::Done) => 0,
            Err(refusal) => request.refuse(&refusal),
        }
    }

    /// # Safety
    ///
    /// Only the chain of netlink notifiers may call this, with the block of a [`Registered`].
    unsafe extern "C" fn notify(
        block: *mut c::notifier_block,
        event: usize,
        data: *mut c_void,
    ) -> c_int {
        let closed = NonNull::new(data.cast::<c::netlink_notify>());
        if let Some(closed) = closed.filter(|_| event == c::NETLINK_URELEASE as usize) {
            // SAFETY: By the function's contract, and this event carries a `netlink_notify`.
            let (registered, closed) = unsafe {
                let registered = block.byte_sub(offset_of!(Registered<H>, notifier));
                (&*registered.cast::<Registered<H>>(), closed.as_ref())
            };
            if closed.protocol == c::NETLINK_GENERIC as c_int {
                registered
                    .handler
                    .socket_closed(SocketId::new(closed.net, closed.portid));
            }
        }
        c::NOTIFY_DONE as c_int
    }
}
