// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The module's engine, built for the host.
//!
//! This crate is internal to sdaftr. Its items change with the module and carry no promise of
//! stability; programs use the `sdaftr` crate.

#[cfg(feature = "state")]
#[path = "../../../module/engine/mod.rs"]
pub mod engine;
#[cfg(feature = "state")]
pub mod platform;

/// The lower parts of the engine, which keep no state and so need no 64-bit atomics.
#[cfg(not(feature = "state"))]
#[path = "../../../module/engine"]
#[allow(dead_code, unused_macros, reason = "the upper parts use these")]
pub mod engine {
    #[macro_use]
    mod numbered;

    pub mod address;
    pub mod counters;
    pub mod packet;
    pub mod ports;
    pub mod prefix;
    pub mod settings;

    mod collections {
        pub mod slices;
    }

    /// The encoding of attributes.
    pub mod netlink {
        pub mod attr;
    }
}

#[cfg(not(feature = "state"))]
mod platform {
    pub struct NoMemory;
}

pub use engine::*;
