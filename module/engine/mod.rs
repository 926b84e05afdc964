// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Every decision that the AFTR makes.
//!
//! These files are compiled twice: into the module, and by Cargo for the tool and the host
//! tests. Each build supplies `crate::platform`, which provides memory, RCU and locks.

#![forbid(unsafe_code)]
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

#[macro_use]
mod numbered;

pub mod address;
pub mod alg;
pub mod collections;
pub mod counters;
pub mod nat;
pub mod netlink;
pub mod packet;
pub mod ports;
pub mod prefix;
pub mod reassembly;
pub mod routes;
pub mod settings;
pub mod table;
pub mod verdict;
