// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Where each subscriber's state is kept, and how it is reached.
//!
//! [`Nat`] is the state of one device. Subscribers are spread over its shards by a hash of their
//! prefix, and each shard has one lock, which thus covers all of a subscriber's state. While a subscriber
//! has state, its rows carry a flag. Packets of rows without that flag never come here, and
//! those of established flows only read the store of mappings.
//!
//! Every caller has a [`Context`]: the table, the options and the clock of the device. It calls
//! [`Context::with_subscriber`], and gets a locked [`Subscriber`] whose state has been checked against
//! the present table and options. For a packet, [`admission`] then decides whether the subscriber may
//! use the B4 address that the packet came from.
//!
//! Lock order: a shard first, and then one of an address of the pool, `SubscriberLimits` or `Spis`.

pub mod admission;
mod b4_cache;
mod context;
mod epochs;
mod nat;
mod notice;
mod partner;
mod subscriber;

pub use context::{Context, Environment, Holder, MAX_ROWS_FOR_NAT};
pub use nat::{Nat, SHARDS};
pub use notice::{Exhaustion, Move, Notice, PortBlock};
pub use subscriber::{State, Subscriber};
