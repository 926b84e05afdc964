// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the AFTR's tools and the CPE's agent share.
//!
//! All of this must suit a small router, so it needs no C compiler and no state of the engine.
//!
//! This crate is internal to sdaftr. Only what the crate `sdaftr` re-exports and documents carries a
//! promise of stability.

#![allow(
    missing_docs,
    reason = "most items are public only to the project's own crates"
)]

mod encodings;
pub mod error;
pub mod logging;
pub mod netlink;
pub mod netns;
pub mod plain;
pub mod ports;
pub mod prefix;
pub mod secret;
pub mod sockets;
pub mod text;
pub mod toml;
pub mod values;
pub mod words;
