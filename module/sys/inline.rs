// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The kernel's smallest inline functions, for the fields that each packet touches.
//!
//! A call into `helpers.c` cannot be inlined, and some thirty of them for each packet took a tenth
//! of the fast path's time. Each function's comment names the C function or field that it stands
//! for.
//!
//! # Safety
//!
//! Each function needs what the same C code needs: a valid pointer, and for a write the right to
//! change the object.

#![allow(clippy::missing_safety_doc)]

use core::ffi::c_void;
use core::mem::size_of;
use core::ptr::addr_of;

use super::bindings as c;

struct Place<T, const FIELD: usize>(T);

impl<T, const FIELD: usize> Place<T, FIELD> {
    const OFFSET: usize = {
        assert!(FIELD & 0xff == size_of::<T>(), "the field has another type");
        FIELD >> 8
    };
}

/// A pointer to a field whose name in bindgen's output varies between kernels. `FIELD` comes from
/// `helpers.c`, and is the field's offset times 256, plus its size, which must be that of `T`.
#[inline(always)]
fn field<T, const FIELD: usize>(parent: *mut impl Sized) -> *mut T {
    parent.wrapping_byte_add(Place::<T, FIELD>::OFFSET).cast()
}

/// `skb->dev`
#[inline(always)]
pub unsafe fn skb_dev(skb: *mut c::sk_buff) -> *mut c::net_device {
    // SAFETY: By the contract of this file's functions.
    unsafe { *field::<_, { c::FIELD_sk_buff_dev }>(skb) }
}

/// Sets `skb->dev`.
#[inline(always)]
pub unsafe fn skb_set_dev(skb: *mut c::sk_buff, dev: *mut c::net_device) {
    // SAFETY: By the contract of this file's functions.
    unsafe { *field::<_, { c::FIELD_sk_buff_dev }>(skb) = dev }
}

/// `skb->protocol`
#[inline(always)]
pub unsafe fn skb_get_protocol(skb: *mut c::sk_buff) -> u16 {
    // SAFETY: By the contract of this file's functions.
    unsafe { *field::<_, { c::FIELD_sk_buff_protocol }>(skb) }
}

/// Sets `skb->protocol`.
#[inline(always)]
pub unsafe fn skb_set_protocol(skb: *mut c::sk_buff, protocol: u16) {
    // SAFETY: By the contract of this file's functions.
    unsafe { *field::<_, { c::FIELD_sk_buff_protocol }>(skb) = protocol }
}

/// `skb->mark`
#[inline(always)]
pub unsafe fn skb_mark(skb: *mut c::sk_buff) -> u32 {
    // SAFETY: By the contract of this file's functions.
    unsafe { *field::<_, { c::FIELD_sk_buff_mark }>(skb) }
}

/// Sets `skb->mark`.
#[inline(always)]
pub unsafe fn skb_set_mark(skb: *mut c::sk_buff, mark: u32) {
    // SAFETY: By the contract of this file's functions.
    unsafe { *field::<_, { c::FIELD_sk_buff_mark }>(skb) = mark }
}

/// Sets `skb->priority` to `rt_tos2priority(tos)`.
#[inline(always)]
pub unsafe fn skb_set_priority_by_tos(skb: *mut c::sk_buff, tos: u8) {
    // SAFETY: By the contract of this file's functions.
    unsafe {
        *field::<u32, { c::FIELD_sk_buff_priority }>(skb) = addr_of!(c::ip_tos2prio)
            .cast::<u8>()
            .add(usize::from(tos >> 1) % 16)
            .read()
            .into()
    }
}

/// Whether `skb->sk` is set.
#[inline(always)]
pub unsafe fn skb_has_sk(skb: *mut c::sk_buff) -> bool {
    // SAFETY: By the contract of this file's functions.
    unsafe { *field::<usize, { c::FIELD_sk_buff_sk }>(skb) != 0 }
}

/// Whether the buffer has a route.
#[inline(always)]
pub unsafe fn skb_has_dst(skb: *mut c::sk_buff) -> bool {
    // SAFETY: By the contract of this file's functions.
    unsafe { *field::<usize, { c::FIELD_sk_buff__skb_refdst }>(skb) != 0 }
}

/// `skb->cloned`: whether the data may be shared.
#[inline(always)]
pub unsafe fn skb_may_be_cloned(skb: *mut c::sk_buff) -> bool {
    // SAFETY: By the contract of this file's functions.
    unsafe { *skb.cast::<u8>().add(c::CLONED_OFFSET) & c::CLONED_MASK != 0 }
}

/// `skb_headroom`
#[inline(always)]
pub unsafe fn skb_headroom(skb: *mut c::sk_buff) -> u32 {
    // SAFETY: By the contract of this file's functions.
    unsafe { ((*skb).data as usize).wrapping_sub((*skb).head as usize) as u32 }
}

/// `skb_shinfo`
#[inline(always)]
pub unsafe fn skb_shinfo(skb: *mut c::sk_buff) -> *mut c::skb_shared_info {
    // SAFETY: By the contract of this file's functions. `end` is an offset only where pointers are long.
    unsafe {
        #[cfg(target_pointer_width = "64")]
        let end = (*skb).head.add((*skb).end as usize);
        #[cfg(not(target_pointer_width = "64"))]
        let end = (*skb).end;
        end.cast()
    }
}

/// `skb_cow_head`
#[inline(always)]
pub unsafe fn skb_cow_head(skb: *mut c::sk_buff, headroom: u32) -> i32 {
    // SAFETY: By the contract of this file's functions.
    unsafe {
        match skb_headroom(skb) >= headroom && !skb_may_be_cloned(skb) {
            true => 0,
            false => c::skb_make_headroom(skb, headroom),
        }
    }
}

/// `__skb_push`
#[inline(always)]
pub unsafe fn __skb_push(skb: *mut c::sk_buff, len: u32) -> *mut u8 {
    // SAFETY: By the contract of this file's functions.
    unsafe {
        (*skb).data = (*skb).data.sub(len as usize);
        (*skb).len = (*skb).len.wrapping_add(len);
        (*skb).data
    }
}

/// `__skb_pull`
#[inline(always)]
pub unsafe fn __skb_pull(skb: *mut c::sk_buff, len: u32) {
    // SAFETY: By the contract of this file's functions.
    unsafe {
        (*skb).data = (*skb).data.add(len as usize);
        (*skb).len = (*skb).len.wrapping_sub(len);
    }
}

/// `skb_reset_mac_header`
#[inline(always)]
pub unsafe fn skb_reset_mac_header(skb: *mut c::sk_buff) {
    // SAFETY: By the contract of this file's functions.
    unsafe { *field::<_, { c::FIELD_sk_buff_mac_header }>(skb) = skb_headroom(skb) as u16 }
}

/// `skb_reset_network_header`
#[inline(always)]
pub unsafe fn skb_reset_network_header(skb: *mut c::sk_buff) {
    // SAFETY: By the contract of this file's functions.
    unsafe { skb_set_network_header(skb, 0) }
}

/// `skb_set_network_header`
#[inline(always)]
pub unsafe fn skb_set_network_header(skb: *mut c::sk_buff, offset: i32) {
    // SAFETY: By the contract of this file's functions.
    unsafe {
        *field::<_, { c::FIELD_sk_buff_network_header }>(skb) =
            skb_headroom(skb).wrapping_add_signed(offset) as u16
    }
}

/// `skb_set_transport_header`
#[inline(always)]
pub unsafe fn skb_set_transport_header(skb: *mut c::sk_buff, offset: i32) {
    // SAFETY: By the contract of this file's functions.
    unsafe {
        *field::<_, { c::FIELD_sk_buff_transport_header }>(skb) =
            skb_headroom(skb).wrapping_add_signed(offset) as u16
    }
}

/// `netdev_priv`
#[inline(always)]
pub unsafe fn netdev_priv(dev: *mut c::net_device) -> *mut c_void {
    // SAFETY: By the contract of this file's functions.
    unsafe { dev.byte_add(c::NET_DEVICE_PRIVATE).cast() }
}

/// `netif_running`
#[inline(always)]
pub unsafe fn netif_running(dev: *mut c::net_device) -> bool {
    // SAFETY: By the contract of this file's functions.
    unsafe { addr_of!((*dev).state).read_volatile() & c::LINK_STATE_START != 0 }
}

/// `LL_RESERVED_SPACE`
#[inline(always)]
pub unsafe fn ll_reserved_space(dev: *mut c::net_device) -> u32 {
    // SAFETY: By the contract of this file's functions.
    let (header, more) = unsafe {
        (
            (*dev).hard_header_len,
            addr_of!((*dev).needed_headroom).read_volatile(),
        )
    };
    (u32::from(header).wrapping_add(more.into()) | (c::HH_DATA_MOD - 1)).wrapping_add(1)
}

/// Whether a neighbour is in one of the states of `NUD_VALID`.
#[inline(always)]
pub unsafe fn neigh_is_valid(neighbour: *mut c::neighbour) -> bool {
    // SAFETY: By the contract of this file's functions.
    unsafe { addr_of!((*neighbour).nud_state).read_volatile() & c::NUD_VALID != 0 }
}

/// `dst->dev`
#[inline(always)]
pub unsafe fn dst_dev(dst: *mut c::dst_entry) -> *mut c::net_device {
    // SAFETY: By the contract of this file's functions.
    unsafe { field::<*mut c::net_device, { c::FIELD_dst_entry_dev }>(dst).read_volatile() }
}

/// The `rt6i_flags` of an IPv6 entry.
#[inline(always)]
pub unsafe fn rt6_flags(dst: *mut c::dst_entry) -> u32 {
    // SAFETY: By the contract of this file's functions.
    unsafe { (*dst.cast::<c::rt6_info>()).rt6i_flags }
}
