// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the operator and the clock do to the NAT. No packet comes here.
//!
//! [`lists`] changes the prefix lists and the pool, and [`reservations`] sets ports aside. [`listing`]
//! describes one row, block or mapping. All that concerns every subscriber is a [`walk::Walk`], which
//! takes one lock at a time: expiry, flushing, and the listings that a [`filter::Filter`] narrows.

pub mod filter;
pub mod listing;
pub mod lists;
pub mod reservations;
pub mod usage;
pub mod walk;
