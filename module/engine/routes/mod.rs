// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What is remembered of routing.

pub mod accepted;
pub mod next_hops;
pub mod path_mtu;
