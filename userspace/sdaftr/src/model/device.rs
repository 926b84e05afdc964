// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device, as the kernel describes it.

use std::net::Ipv6Addr;

use sdaftr_engine::counters::Direction;
use sdaftr_engine::nat::Share;
use sdaftr_engine::netlink::attr::{Attrs, ReadError};
use sdaftr_engine::netlink::Attr;

use super::counters::{read_events, Counter, DirectionCounters};
use super::Options;

/// A device at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Device {
    /// The device's name.
    pub name: String,
    /// The device's interface index.
    pub ifindex: u32,
    /// Whether the device is administratively up.
    pub up: bool,
    /// The device's link options.
    pub options: Options,
    /// The number of rows in the table.
    pub rows: u32,
    /// The number of rows that came from RADIUS.
    pub dynamic_rows: u32,
    /// The number of changes that the table has had.
    pub generation: u64,
    /// The number of mappings that packets have made.
    pub mappings: u32,
    /// The number of subscribers who use 80% of `max-mappings` or of their ports, for any protocol.
    /// `None` if the module is too old to count them.
    pub subscribers_near_limit: Option<u32>,
    /// The number of blocks that the pool has lent.
    pub blocks: u32,
    /// The counters of packets from subscribers.
    pub upstream: DirectionCounters,
    /// The counters of packets for subscribers.
    pub downstream: DirectionCounters,
    /// The counters of events other than drops.
    pub events: Vec<Counter>,
    /// The numbers of the obstacles that keep packets off the fast path.
    pub(crate) fast_path_obstacles: Vec<u32>,
    /// The free blocks that the device may lend. `None` if the module is too old to have a partner.
    pub(crate) share: Option<Share>,
}

impl Device {
    /// The AFTR's address: the option `local`.
    pub fn local(&self) -> Option<Ipv6Addr> {
        self.options.local()
    }

    /// The free blocks of the pool that the device may lend: `all` without a partner, and otherwise
    /// `nothing`, `reserve` or `most`.
    pub fn share(&self) -> &'static str {
        self.share.unwrap_or(Share::All).name()
    }

    /// Whether the module is new enough for profiles, which came with `max-reservations`.
    pub(crate) fn can_have_profiles(&self) -> bool {
        self.options.get("max-reservations").is_some()
    }

    /// Reads the module's reply. The device's name and state are left for rtnetlink to fill in.
    pub(crate) fn read(attrs: Attrs<'_>) -> Result<Self, ReadError> {
        Ok(Self {
            name: String::new(),
            ifindex: attrs.require(Attr::Ifindex)?,
            up: false,
            options: Options::read(attrs.require(Attr::Settings)?)?,
            rows: attrs.require(Attr::RowCount)?,
            dynamic_rows: attrs.get(Attr::DynamicRowCount)?.unwrap_or(0),
            generation: attrs.require(Attr::Generation)?,
            mappings: attrs.require(Attr::MappingCount)?,
            subscribers_near_limit: attrs.get(Attr::NearLimitCount)?,
            blocks: attrs.require(Attr::BlockCount)?,
            share: attrs.get(Attr::Share)?,
            upstream: DirectionCounters::read(attrs.require(Attr::Upstream)?, Direction::Upstream)?,
            downstream: DirectionCounters::read(
                attrs.require(Attr::Downstream)?,
                Direction::Downstream,
            )?,
            events: read_events(attrs)?,
            fast_path_obstacles: attrs
                .all(Attr::FastPathObstacle)
                .collect::<Result<_, _>>()?,
        })
    }
}
