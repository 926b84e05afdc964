// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A packet's way through its subscriber's mappings.
//!
//! Most packets belong to an [`established`] flow, and take no lock. `prefetch` fetches their mappings for
//! a whole batch. The others take their subscriber's lock.
//!
//! Such a packet from a subscriber comes as an [`Outbound`]. `outbound` admits its B4 address, finds its
//! mapping, refreshes that, and gives the [`Translation`] of its source. If there is no mapping yet,
//! `create` makes one. A packet for a subscriber goes through [`inbound`], which finds the mapping,
//! applies the filtering, and gives the B4 and the inside end.
//!
//! These functions only decide. The datapath rewrites the packet.

mod create;
pub mod established;
mod exhaustion;
pub mod inbound;
mod outbound;
mod prefetch;
mod translation;

pub use outbound::Outbound;
pub use prefetch::{prefetch_mappings, MappingPrefetch};
pub use translation::Translation;
