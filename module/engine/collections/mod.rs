// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Containers and algorithms that know nothing of packets.
//!
//! The kernel's Rust has few collections, and those of `core` can panic or take kilobytes of stack. So
//! the engine has its own. None of them panics, and each reports a failed allocation.
//!
//! - `hash_table` and `position_index` hold the NAT's state under a lock, and can grow on the packet path.
//! - `radix` and `hint_table` lead a packet to that state without a lock.
//! - [`prefix_set`] holds the operator's lists, which packets read without a lock.
//! - [`rate_limit`] limits events a second, in one word, and `repeats` limits them for each subject.
//! - `fields` turns values into bytes that can leave the module, and back.
//! - [`sort`] and `slices` serve the table's editor.

pub(super) mod fields;
pub(super) mod hash_table;
pub(super) mod hint_table;
pub(super) mod platform_ext;
pub(super) mod position_index;
pub mod prefix_set;
pub(super) mod radix;
pub mod rate_limit;
pub(super) mod repeats;
pub(super) mod slices;
pub mod sort;
