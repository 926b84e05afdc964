// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The output of bindgen for `helpers.c` and the headers that it includes.

#![allow(
    clippy::all,
    clippy::arithmetic_side_effects,
    clippy::cast_lossless,
    clippy::indexing_slicing,
    clippy::ptr_as_ptr,
    clippy::ref_as_ptr,
    clippy::undocumented_unsafe_blocks,
    dead_code,
    improper_ctypes,
    non_camel_case_types,
    non_snake_case,
    non_upper_case_globals,
    unknown_lints,
    unnecessary_transmutes,
    unsafe_op_in_unsafe_fn
)]

include!(env!("SDAFTR_BINDINGS"));

pub use super::inline::*;

/// What `ndo_start_xmit` returns. A kernel with CFI checks the name of this type at each call, so
/// it cannot be the integer that bindgen would make of it.
#[repr(C)]
pub enum netdev_tx {
    /// The driver has taken the packet.
    Ok = NETDEV_TX_OK as isize,
}

// These two have the layouts that bindgen is most likely to get wrong.
kernel::static_assert!(core::mem::size_of::<net_device>() == NET_DEVICE_SIZE);
kernel::static_assert!(core::mem::size_of::<sk_buff>() == SK_BUFF_SIZE);
