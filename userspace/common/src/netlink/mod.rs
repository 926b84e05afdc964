// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Netlink sockets, and what rtnetlink does for both programs.

pub mod placement;
pub mod route;
mod saved;
pub mod socket;
pub mod tunnel;
pub mod vrf;
