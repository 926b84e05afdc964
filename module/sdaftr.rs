// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A Stateless DS-Lite AFTR.
//!
//! [`engine`] decides, [`sys`] talks to the kernel, and neither knows the other. [`datapath`]
//! joins them for packets, and [`control`] for netlink. `docs/architecture.md` has the picture.

#![deny(unsafe_code)]
// A panic would take every subscriber offline.
#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]
// Linux 6.12 builds with Rust 1.78, which lacks `is_none_or`.
#![allow(clippy::unnecessary_map_or)]
// `try_pin_init!` recurses for each field.
#![recursion_limit = "256"]
// The engine is also a crate of its own, where its items must be public.
#![allow(unreachable_pub)]

mod control;
mod datapath;
mod device;
mod engine;
mod environment;
mod interfaces;
mod platform;
mod stats;
mod sys;

use kernel::prelude::*;

module! {
    type: Module,
    name: "sdaftr",
    description: "Stateless DS-Lite AFTR",
    license: "Dual MIT/GPL",
    alias: ["rtnl-link-sdaftr", "net-pf-16-proto-16-family-sdaftr"],
}

struct Module {
    _family: sys::genl::Family<control::Control>,
    /// Fields are dropped in order, so this waits for what the last devices have left to RCU.
    _callbacks: sys::rcu_array::CallbackBarrier,
}

impl kernel::Module for Module {
    fn init(module: &'static ThisModule) -> Result<Self> {
        control::register(module).map(|family| Self {
            _family: family,
            _callbacks: sys::rcu_array::CallbackBarrier,
        })
    }
}
