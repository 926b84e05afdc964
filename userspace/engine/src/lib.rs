// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The module's engine, built for the host.
//!
//! This crate is internal to sdaftr. Its items change with the module and carry no promise of
//! stability; programs use the `sdaftr` crate.

#[path = "../../../module/engine/mod.rs"]
pub mod engine;
pub mod platform;

pub use engine::*;
