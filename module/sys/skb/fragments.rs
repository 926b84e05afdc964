// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeping fragments, and joining them without copying their payload.

use core::ptr::{self, addr_of_mut, NonNull};

use kernel::alloc::AllocError;

use super::{allocated, SkBuff};
use crate::sys::bindings as c;

/// A buffer that refers to no socket, route, connection or device, so that it can wait.
pub struct Detached(SkBuff);

impl SkBuff {
    /// Lets go of all but the data, and of the first `len` bytes of that.
    pub fn detach(mut self, len: usize) -> Result<Detached, AllocError> {
        let raw = self.as_raw();
        if !self.has_finished_checksum() {
            // SAFETY: By the invariant, and the checksum is in the state that the call needs.
            allocated(unsafe { c::skb_checksum_help(raw) })?;
        }
        super::Readable::pull(&mut self, len)?;
        // SAFETY: By the invariant, and the bytes to remove are in the head.
        unsafe {
            c::skb_pull(raw, len as u32);
            c::skb_set_checksum_none(raw);
            c::skb_orphan(raw);
            c::skb_scrub_packet(raw, false);
            c::skb_set_dev(raw, ptr::null_mut());
        }
        Ok(Detached(self))
    }
}

impl Detached {
    /// The same in memory of its own, which is charged like an accounted allocation.
    pub fn into_charged(self) -> Result<Self, AllocError> {
        // SAFETY: By the invariant of `SkBuff`.
        let copy =
            NonNull::new(unsafe { c::skb_copy_account(self.0.as_raw()) }).ok_or(AllocError)?;
        self.0.consume();
        // SAFETY: Just allocated, and it refers to no more than its original.
        Ok(Self(unsafe { SkBuff::from_raw(copy) }))
    }

    /// The memory that the buffer occupies.
    pub fn memory(&self) -> usize {
        // SAFETY: By the invariant of `SkBuff`.
        unsafe { (*self.0.as_raw()).truesize as usize }
    }

    /// One packet that holds the data of all these, in order.
    pub fn join(mut parts: impl Iterator<Item = Self>) -> Result<SkBuff, AllocError> {
        let Self(whole) = parts.next().ok_or(AllocError)?;
        let raw = whole.as_raw();
        // SAFETY: By the invariant of `SkBuff`. Afterwards no clone shares the list of parts.
        allocated(unsafe { c::skb_unclone(raw) })?;
        // SAFETY: The buffer is ours alone, with its shared info.
        let mut link = unsafe { Self::end_of_list(raw) }?;
        for Self(part) in parts {
            let part = part.into_raw();
            // SAFETY: `link` is the null pointer that ends the list, which takes over the part.
            // A part has no socket, so nobody has been charged for its size.
            unsafe {
                link.write(part);
                link = c::skb_next_link(part);
                link.write(ptr::null_mut());
                (*raw).len = (*raw).len.checked_add((*part).len).ok_or(AllocError)?;
                (*raw).data_len = (*raw).data_len.wrapping_add((*part).len);
                (*raw).truesize = (*raw).truesize.saturating_add((*part).truesize);
            }
        }
        Ok(whole)
    }

    /// Where a part can be appended to the buffer's list.
    ///
    /// The members of a list that it already has may be shared with former clones, so their links
    /// cannot be changed. That list moves into a new first member.
    ///
    /// # Safety
    ///
    /// `whole` must be valid, and neither shared nor cloned.
    unsafe fn end_of_list(whole: *mut c::sk_buff) -> Result<*mut *mut c::sk_buff, AllocError> {
        // SAFETY: By the function's contract. The holder is new, and takes over the old list with
        // the bytes that are in it.
        unsafe {
            let list = addr_of_mut!((*c::skb_shinfo(whole)).frag_list);
            if list.read().is_null() {
                return Ok(list);
            }
            let holder = NonNull::new(c::alloc_skb_atomic(0))
                .ok_or(AllocError)?
                .as_ptr();
            (*c::skb_shinfo(holder)).frag_list = list.replace(holder);
            (*holder).len = (*whole).len.wrapping_sub(c::skb_pagelen(whole));
            (*holder).data_len = (*holder).len;
            (*whole).truesize = (*whole).truesize.saturating_add((*holder).truesize);
            Ok(c::skb_next_link(holder))
        }
    }
}
