// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What becomes of each packet.
//!
//! The datapath parses a packet, and asks [`upstream::judge`] if it came out of a tunnel, or
//! [`downstream::judge`] if it came from the Internet. Both look the packet up in the table, and turn
//! to the NAT only if the row alone cannot decide. The `Verdict` says whether to forward, translate,
//! reassemble, answer or drop the packet. Nothing here touches a buffer.
//!
//! For a refused packet, [`answer`] picks the ICMP error, [`subscriber_limits`] says whether one may be
//! sent now, and [`misses`] whether to tell the daemon that a row is wanted. A forwarded packet may
//! need one of the [`identifiers`].
//!
//! [`fast`] has the few checks that the fast path needs, and [`trace`] runs both judges as a dry run.

pub mod answer;
pub mod downstream;
pub mod fast;
pub mod identifiers;
pub mod misses;
pub mod subscriber_limits;
pub mod trace;
pub mod upstream;
