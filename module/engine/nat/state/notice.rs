// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The changes that an operator may have to log. No notice names a flow or a destination.

use core::net::{Ipv4Addr, Ipv6Addr};

use crate::engine::counters::{Event, Reason};
use crate::engine::packet::Protocol;
use crate::engine::ports::Run;
use crate::engine::prefix::Prefix;

/// Ports of the pool that a subscriber has on loan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortBlock {
    /// The subscriber.
    pub subscriber: Prefix,
    /// The subscriber's latest B4 address, if it has one.
    pub b4: Option<Ipv6Addr>,
    /// The public address.
    pub ipv4: Ipv4Addr,
    /// The ports.
    pub ports: Run,
}

/// A new B4 address inside a subscriber's prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    /// The subscriber.
    pub subscriber: Prefix,
    /// The new address.
    pub b4: Ipv6Addr,
    /// The address that the new one replaces, or would replace.
    pub old: Option<Ipv6Addr>,
}

/// A limit that has refused a subscriber's new flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exhaustion {
    /// The subscriber.
    pub subscriber: Prefix,
    /// The subscriber's public address, if it has one.
    pub ipv4: Option<Ipv4Addr>,
    /// The flow's protocol.
    pub protocol: Protocol,
    /// The reason under which the packet is dropped.
    pub reason: Reason,
    /// The value of the option that sets the limit. 0 if ports or blocks have run out.
    pub limit: u32,
}

/// A change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// A subscriber got a block.
    BlockAssigned(PortBlock),
    /// A block went back to the pool.
    BlockReleased(PortBlock),
    /// A subscriber's traffic goes to a new address.
    B4Changed(Move),
    /// A new address came too soon after the last change.
    B4Refused(Move),
    /// A limit refuses a subscriber's new flows.
    Exhausted(Exhaustion),
}

impl Notice {
    /// The counter for notices of this kind. A refusal has none, since it is counted as a drop.
    pub fn event(&self) -> Option<Event> {
        match self {
            Self::BlockAssigned(_) => Some(Event::BlockAssigned),
            Self::BlockReleased(_) => Some(Event::BlockReleased),
            Self::B4Changed(_) => Some(Event::B4Changed),
            Self::B4Refused(_) | Self::Exhausted(_) => None,
        }
    }
}
