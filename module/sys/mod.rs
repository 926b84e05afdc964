// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Safe wrappers for the kernel's networking, netlink, RCU and per-CPU data.
//!
//! All the module's `unsafe` code is here, and none of its decisions.

#![allow(unsafe_code)]

mod bindings;
pub mod genl;
pub mod ingress;
mod inline;
pub mod interface;
pub mod link;
pub mod memory;
pub mod napi;
pub mod net;
pub mod netfilter;
pub mod once;
pub mod percpu;
pub mod random;
pub mod rcu;
pub mod rcu_array;
mod receive;
pub mod route4;
pub mod route6;
mod rules;
pub mod sched;
pub mod skb;
pub mod ticker;
pub mod try_lock;

/// The error numbers that the kernel crate lacks.
pub mod errno {
    use kernel::error::Error;

    use super::bindings as c;

    /// Address already in use.
    pub fn address_in_use() -> Error {
        Error::from_errno((c::EADDRINUSE as i32).wrapping_neg())
    }

    /// Address family not supported.
    pub fn no_such_family() -> Error {
        Error::from_errno((c::EAFNOSUPPORT as i32).wrapping_neg())
    }

    /// Message too long.
    pub fn message_size() -> Error {
        Error::from_errno((c::EMSGSIZE as i32).wrapping_neg())
    }

    /// Operation not supported.
    pub fn not_supported() -> Error {
        Error::from_errno((c::EOPNOTSUPP as i32).wrapping_neg())
    }
}
