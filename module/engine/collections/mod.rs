// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Containers and algorithms that know nothing of packets.
//!
//! The kernel's Rust has few collections, and those of `core` can panic or take kilobytes of stack. So
//! the engine has its own. None of them panics, and each reports a failed allocation.
//!
//! - `hash_table` holds the NAT's state, and can grow on the packet path.
//! - [`prefix_set`] holds the operator's lists, which packets read without a lock.
//! - [`rate_limit`] limits events a second, in one word.
//! - [`sort`] and `slices` serve the table's editor.

pub(super) mod hash_table;
mod platform_ext;
pub mod prefix_set;
pub mod rate_limit;
pub(super) mod slices;
pub mod sort;
