// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the device has learned of subscribers, and what it has lent them.

use std::net::{Ipv4Addr, Ipv6Addr};

use sdaftr_engine::nat::PortBlock;
use sdaftr_engine::netlink::attr::{Attrs, ReadError};
use sdaftr_engine::netlink::{nat, BlockAttr, RowAttr, RowStateAttr};
use serde::Serialize;

use super::counters::{by_name, read_drops, read_traffic};
use super::{Counter, Ports, Prefix, Protocol, RowCounters, Traffic};

/// A row's counters, and the state behind it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RowStatus {
    /// The counters.
    #[serde(flatten)]
    pub counters: RowCounters,
    /// The subscriber's B4 addresses now, the latest first.
    pub softwires: Vec<Ipv6Addr>,
    /// The protocols for which the row is stateful now.
    pub stateful: Vec<Protocol>,
    /// The number of mappings in the row's ports.
    pub mappings: u32,
    /// Whether the subscriber is shut out.
    pub blocked: bool,
}

impl RowStatus {
    pub(crate) fn read(row: Attrs<'_>) -> Result<Self, ReadError> {
        let state: Attrs<'_> = row.require(RowAttr::State)?;
        let stateful = state.all(RowStateAttr::Stateful).flatten();
        Ok(Self {
            counters: RowCounters::read(row.require(RowAttr::Counters)?)?,
            softwires: state.all(RowStateAttr::B4).collect::<Result<_, _>>()?,
            stateful: stateful.map(Protocol::of).collect(),
            mappings: state.require(RowStateAttr::Mappings)?,
            blocked: state.has(RowStateAttr::Blocked),
        })
    }
}

/// Ports of the pool that a subscriber has on loan.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Block {
    /// The subscriber.
    #[serde(rename = "ipv6")]
    pub subscriber: Prefix,
    /// The subscriber's latest B4 address, unless the address has been forgotten.
    pub b4: Option<Ipv6Addr>,
    /// The public address.
    pub ipv4: Ipv4Addr,
    /// The ports.
    pub ports: Ports,
}

impl Block {
    pub(crate) fn of(block: PortBlock) -> Self {
        Self {
            subscriber: Prefix::of_ipv6(block.subscriber),
            b4: block.b4,
            ipv4: block.ipv4,
            ports: Ports(block.ports.into()),
        }
    }
}

/// A block, and its use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct BlockStatus {
    /// The block.
    #[serde(flatten)]
    pub block: Block,
    /// The number of mappings in the block.
    pub mappings: u32,
    /// Whether the subscriber is shut out.
    pub blocked: bool,
    /// The traffic forwarded from the block's ports, unless the module is too old to count it.
    /// A block that goes back to the pool leaves its counts to another block of the subscriber.
    pub upstream: Option<Traffic>,
    /// The traffic forwarded to the block's ports, counted as `upstream` is.
    pub downstream: Option<Traffic>,
    /// The subscriber's drops by reason, while the module remembers them.
    #[serde(serialize_with = "by_name")]
    pub recent_drops: Vec<Counter>,
    /// The name of the subscriber's profile.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub profile: Option<String>,
    /// Whether the block takes no new mappings, and waits to go back.
    #[serde(skip)]
    pub(crate) is_retired: bool,
}

impl BlockStatus {
    pub(crate) fn read(attrs: Attrs<'_>) -> Result<Self, ReadError> {
        let traffic = |direction: BlockAttr| attrs.get(direction)?.map(read_traffic).transpose();
        Ok(Self {
            block: Block::of(nat::read_block(attrs)?),
            mappings: attrs.require(BlockAttr::Mappings)?,
            blocked: attrs.has(BlockAttr::Blocked),
            upstream: traffic(BlockAttr::Upstream)?,
            downstream: traffic(BlockAttr::Downstream)?,
            recent_drops: read_drops([].into_iter(), attrs.all(BlockAttr::RecentDrop))?,
            is_retired: attrs.has(BlockAttr::Retired),
            profile: attrs.get::<&str>(BlockAttr::Profile)?.map(String::from),
        })
    }
}
