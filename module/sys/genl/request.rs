// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A request, and the ways to answer it.

use core::ffi::c_int;
use core::fmt::{self, Write};
use core::marker::PhantomData;
use core::ptr::{self, NonNull};
use core::slice;

use kernel::error::to_result;
use kernel::prelude::*;

use super::message::{self, Address};
use super::Refusal;
use crate::sys::net::Net;
use crate::sys::skb::SkBuff;
use crate::sys::{bindings as c, errno};

/// The room for the attributes of a reply, and the least size of a dump's page. A device with 64
/// interfaces and every counter takes 4,300 bytes.
pub(super) const REPLY_LEN: usize = 6144;

/// Names a socket for as long as it is open.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SocketId {
    net: usize,
    port: u32,
}

impl SocketId {
    pub(super) fn new(net: *mut c::net, port: u32) -> Self {
        // A socket pins its namespace, so the address is not reused while it is open.
        let net = net as usize;
        Self { net, port }
    }
}

/// A request that has passed its policy and the check of privileges.
///
/// # Invariants
///
/// The pointers in the `genl_info` are valid, and its extended ACK is ours to write.
pub struct Request<'a>(&'a c::genl_info);

impl<'a> Request<'a> {
    /// # Safety
    ///
    /// `info` must be the one that generic netlink passed to a running `doit` or `dumpit`.
    pub(super) unsafe fn new(info: &'a c::genl_info) -> Self {
        Self(info)
    }

    /// The number of the command.
    pub fn command(&self) -> u8 {
        // SAFETY: By the invariant.
        unsafe { (*self.0.genlhdr).cmd }
    }

    /// The attributes.
    pub fn payload(&self) -> &'a [u8] {
        let header = self.0.genlhdr;
        // SAFETY: By the invariant. Netlink has checked the message's length against its buffer.
        unsafe {
            slice::from_raw_parts(
                c::genlmsg_data(header).cast(),
                c::genlmsg_len(header) as usize,
            )
        }
    }

    /// The sender's namespace.
    pub fn net(&self) -> &'a Net {
        // SAFETY: By the invariant, and the sender's socket pins the namespace.
        unsafe { Net::from_raw(c::genl_info_net(self.0)) }
    }

    /// The sender.
    pub fn socket(&self) -> SocketId {
        SocketId::new(self.net().as_raw(), self.0.snd_portid)
    }

    /// Sends a reply. `fill` writes its attributes, and returns their length.
    pub fn reply(&self, fill: impl FnOnce(&mut [u8]) -> Option<usize>) -> Result {
        // SAFETY: Has no preconditions.
        let skb = NonNull::new(unsafe { c::genlmsg_new(REPLY_LEN) }).ok_or(ENOMEM)?;
        // SAFETY: Just allocated.
        let skb = unsafe { SkBuff::from_raw(skb) };
        // SAFETY: The buffer is linear and ours, and the family is valid by the invariant.
        unsafe { message::put(skb.as_raw(), &self.reply_address(), 0, fill) }
            .ok_or_else(errno::message_size)?;
        // SAFETY: The call takes over the buffer, and only reads the `genl_info`.
        to_result(unsafe { c::genlmsg_reply(skb.into_raw(), ptr::from_ref(self.0).cast_mut()) })
    }

    fn reply_address(&self) -> Address {
        Address {
            family: self.0.family,
            port: self.0.snd_portid,
            sequence: self.0.snd_seq,
            command: self.command(),
        }
    }

    /// Sets the text of the extended ACK, and returns the error number.
    pub(super) fn refuse(&self, refusal: &impl Refusal) -> c_int {
        // SAFETY: By the invariant.
        if let Some(ack) = unsafe { self.0.extack.as_mut() } {
            ack._msg_buf.fill(0);
            if let Some((_nul, text)) = ack._msg_buf.split_last_mut() {
                // A text that is too long is cut short.
                let _ = write!(Text(text.iter_mut()), "{refusal}");
            }
            ack._msg = ack._msg_buf.as_ptr();
        }
        refusal.errno().to_errno()
    }
}

struct Text<'a>(slice::IterMut<'a, u8>);

impl Write for Text<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            *self.0.next().ok_or(fmt::Error)? = byte;
        }
        Ok(())
    }
}

/// One buffer of a dump.
///
/// # Invariants
///
/// Both pointers are those of a running `dumpit`.
pub struct Page<'a> {
    skb: *mut c::sk_buff,
    callback: *mut c::netlink_callback,
    _running: PhantomData<&'a mut ()>,
}

impl Page<'_> {
    /// # Safety
    ///
    /// The pointers must be those of a `dumpit` that runs for as long as the page lives.
    pub(super) unsafe fn new(skb: *mut c::sk_buff, callback: *mut c::netlink_callback) -> Self {
        Self {
            skb,
            callback,
            _running: PhantomData,
        }
    }

    /// Names the version of the data. If it differs between pages, the reader is told.
    pub fn set_generation(&mut self, generation: u32) {
        // SAFETY: By the invariant. Zero would switch the check off.
        unsafe { (*self.callback).seq = (generation << 1) | 1 };
    }

    /// Appends a message, unless `fill` finds no room for its attributes.
    pub fn put(
        &mut self,
        request: &Request<'_>,
        fill: impl FnOnce(&mut [u8]) -> Option<usize>,
    ) -> Option<()> {
        // SAFETY: By the invariant, the buffer is linear and ours to fill. A request has a family.
        let header = unsafe {
            message::put(
                self.skb,
                &request.reply_address(),
                c::NLM_F_MULTI as i32,
                fill,
            )
        }?;
        // SAFETY: By the invariant, and the header was just written.
        unsafe { c::genl_dump_check_consistent(self.callback, header.as_ptr()) };
        Some(())
    }
}
