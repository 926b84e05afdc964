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
mod platform_ext;
mod slices;

pub mod address;
pub mod alg;
pub mod answer;
pub mod context;
pub mod counters;
pub mod downstream;
pub mod fast;
pub mod identifiers;
pub mod interfaces;
pub mod misses;
pub mod nat;
pub mod netlink;
pub mod notice;
pub mod odometer;
pub mod offenders;
pub mod overlap;
pub mod packet;
pub mod path_mtu;
pub mod ports;
pub mod prefix;
pub mod prefix_set;
pub mod rate;
pub mod reassembly;
pub mod route_cache;
pub mod row;
pub mod settings;
pub mod sort;
pub mod table;
pub mod trace;
pub mod upstream;
pub mod vetted;
