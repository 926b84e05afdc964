// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which free blocks a node of a pair may lend.
//!
//! The two nodes have the same pool, and may both be active without hearing of each other. So no free
//! block is ever in the share of both. Each node has an eighth of the blocks as its *reserve*, and the
//! daemons pass the other six eighths to the active node. DHCPv6 fail-over (RFC 8156) works alike.

use core::net::Ipv4Addr;

use crate::engine::settings::Pair;

const PARTS: u32 = 8;

numbered! {
    /// The free blocks that a node of a pair may lend.
    pub enum Share: u32 {
        /// The node does not know yet which blocks its partner has lent.
        Nothing = 0, "nothing";
        /// The node lends its reserve.
        Reserve = 1, "reserve";
        /// The node lends all blocks but its partner's reserve.
        Most = 2, "most";
        /// The node has no partner, or the operator has declared the partner down.
        All = 3, "all";
    }
}

impl Share {
    /// Whether this node of a pair may lend the block with this number on an address.
    pub(super) fn has(self, node: Pair, address: Ipv4Addr, number: u32) -> bool {
        let reserve_of = match u32::from(address).wrapping_add(number) % PARTS {
            0 => Pair::First,
            1 => Pair::Second,
            _ => return matches!(self, Self::Most | Self::All),
        };
        self == Self::All || (self != Self::Nothing && reserve_of == node)
    }
}
