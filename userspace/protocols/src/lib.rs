// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The messages that sdaftr's programs exchange with their peers. Nothing here does any I/O.
//!
//! This crate is internal to sdaftr, and its items carry no promise of stability.

#![deny(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

pub mod dhcp4;
pub mod dhcp6;
mod fields;
pub mod map;
pub mod natpmp;
pub mod pcp;
#[cfg(feature = "server")]
pub mod radius;
pub mod restricted;
#[cfg(feature = "server")]
pub mod standby;
pub mod tunnel;
pub mod udp4;
pub mod udp6;

pub use fields::Softwire;
