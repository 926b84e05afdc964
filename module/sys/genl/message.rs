// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Writing a message into a buffer.

use core::ffi::c_void;
use core::ptr::NonNull;
use core::slice;

use crate::sys::bindings as c;

/// What a message's header holds.
pub(super) struct Address {
    pub(super) family: *const c::genl_family,
    pub(super) port: u32,
    pub(super) sequence: u32,
    pub(super) command: u8,
}

/// Appends a message, or nothing if `fill` fails. Returns its header.
///
/// # Safety
///
/// `skb` must be a linear buffer that nobody else is using, and the family must be valid.
pub(super) unsafe fn put(
    skb: *mut c::sk_buff,
    to: &Address,
    flags: i32,
    fill: impl FnOnce(&mut [u8]) -> Option<usize>,
) -> Option<NonNull<c_void>> {
    // SAFETY: By the function's contract.
    let header = unsafe { c::genlmsg_put(skb, to.port, to.sequence, to.family, flags, to.command) };
    let header = NonNull::new(header)?;
    // SAFETY: We append exactly the free room, and zero it before it becomes a slice.
    let (start, room) = unsafe {
        let (start, len) = ((*skb).len, c::skb_tailroom(skb) as u32);
        let room = c::skb_put(skb, len).cast::<u8>();
        room.write_bytes(0, len as usize);
        (start, slice::from_raw_parts_mut(room, len as usize))
    };
    let used = fill(room).filter(|&used| used <= room.len());
    // SAFETY: The header is in this buffer, and trimming only shortens it.
    unsafe {
        match used {
            Some(used) => {
                c::skb_trim(skb, start.wrapping_add(used as u32));
                c::genlmsg_end(skb, header.as_ptr());
            }
            None => c::genlmsg_cancel(skb, header.as_ptr()),
        }
    }
    used.and(Some(header))
}
