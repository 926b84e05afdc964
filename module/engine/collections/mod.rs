// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Containers and algorithms.

pub(super) mod hash_table;
mod platform_ext;
pub mod prefix_set;
pub mod rate_limit;
pub(super) mod slices;
pub mod sort;
