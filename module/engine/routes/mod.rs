// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a device remembers of the kernel's routing, so that most packets need no look-up.
//!
//! These are only the data structures. The datapath asks the kernel, and stores its answers here.
//!
//! A packet for a B4 finds its next hop in its CPU's [`next_hops::RouteCache`], and any smaller MTU
//! that has been learned in [`path_mtu::PathMtus`]. On the fast path, an IPv4 packet skips the kernel's
//! input routing if its addresses are among its CPU's [`accepted::AcceptedAddresses`].

pub mod accepted;
pub mod next_hops;
pub mod path_mtu;
