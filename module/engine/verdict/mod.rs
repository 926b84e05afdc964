// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What becomes of each packet.

pub mod answer;
pub mod downstream;
pub mod fast;
pub mod identifiers;
pub mod misses;
pub mod subscriber_limits;
pub mod trace;
pub mod upstream;
