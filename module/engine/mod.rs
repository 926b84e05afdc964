// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Every decision that the AFTR makes.
//!
//! The engine is safe Rust without kernel types. It is compiled twice: into the module, and by Cargo
//! for the tools and the host tests. Each build supplies `crate::platform`, with memory, RCU and locks.
//!
//! Each part imports only from those below it, which `scripts/lib/check_layers.py` enforces:
//!
//! | Part | Job |
//! |---|---|
//! | [`netlink`] | The messages between the module and the tools |
//! | [`verdict`] | What becomes of each packet. Start reading here |
//! | [`routes`] | Caches of the kernel's routing |
//! | [`nat`] | The state of subscribers who need translation, and the pool |
//! | [`table`], [`reassembly`], [`alg`] | The rows; fragment queues; the parsers of FTP, RTSP and PPTP |
//! | [`profiles`] | Tiers of service, and the policer of their rates |
//! | [`settings`] | A device's options |
//! | [`packet`] | Parsing and rewriting headers |
//! | [`counters`] | The reasons for drops, and the other events |
//! | [`collections`] | Containers that cannot panic |
//! | [`address`], [`ports`], [`prefix`] | Plain values |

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
pub mod profiles;
pub mod reassembly;
pub mod routes;
pub mod settings;
pub mod table;
pub mod verdict;
