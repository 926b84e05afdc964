// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The bodies of the fuzz targets. Each has `check`, which panics if an input breaks a property,
//! and `seeds`, which builds inputs to start from.

// A release build has no use for them, and lacks the overflow checks that they count on.
#![cfg(debug_assertions)]

pub mod alg;
pub mod corpus;
mod device;
pub mod dhcp;
mod input;
pub mod operations;
pub mod packet;
pub mod pcp;
pub mod quote;
pub mod radius;
#[path = "../../../userspace/engine/tests/rig/mod.rs"]
mod rig;
mod samples;
pub mod standby;
pub mod table;
mod wire;
