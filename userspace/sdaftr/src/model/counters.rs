// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Counters, as the kernel reports them.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use sdaftr_engine::counters::{Direction, Event, Reason};
use sdaftr_engine::netlink::attr::{Attribute, Attrs, ReadError};
use sdaftr_engine::netlink::{
    Attr, DropAttr, EventAttr, RefusedAttr, RowCountersAttr, TrafficAttr,
};
use serde::{Serialize, Serializer};

use super::counter_help::{explain_event, explain_reason};

/// An amount of forwarded IPv4 traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Traffic {
    /// The number of packets.
    pub packets: u64,
    /// The number of bytes, with the IPv4 header and without the tunnel's header.
    pub bytes: u64,
}

pub(super) fn read_traffic(attrs: Attrs<'_>) -> Result<Traffic, ReadError> {
    Ok(Traffic {
        packets: attrs.require(TrafficAttr::Packets)?,
        bytes: attrs.require(TrafficAttr::Bytes)?,
    })
}

/// The counters of one row, and its subscriber's recent drops.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RowCounters {
    /// The traffic forwarded from the subscriber.
    pub upstream: Traffic,
    /// The traffic forwarded to the subscriber.
    pub downstream: Traffic,
    /// Packets dropped in either direction.
    pub drops: u64,
    /// The drops of all the subscriber's rows by reason, while the module remembers them.
    #[serde(serialize_with = "by_name")]
    pub recent_drops: Vec<Counter>,
    /// The last source that the subscriber was refused, while the module remembers it.
    pub last_refused: Option<Refused>,
}

impl RowCounters {
    pub(crate) fn read(attrs: Attrs<'_>) -> Result<Self, ReadError> {
        use RowCountersAttr::*;
        Ok(Self {
            upstream: read_traffic(attrs.require(Upstream)?)?,
            downstream: read_traffic(attrs.require(Downstream)?)?,
            drops: attrs.require(Drops)?,
            recent_drops: read_drops([].into_iter(), attrs.all(RecentDrop))?,
            last_refused: attrs.get(LastRefused)?.map(Refused::read).transpose()?,
        })
    }
}

/// A source that a subscriber may not use.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Refused {
    /// The source address.
    pub ipv4: Ipv4Addr,
    /// The port or ping identifier, if the packet had one.
    pub port: Option<u16>,
    /// The number of the packet's protocol.
    pub protocol: u8,
    /// The name of the reason.
    pub reason: String,
    /// The time since the refusal.
    pub age_seconds: u64,
}

impl Refused {
    fn read(attrs: Attrs<'_>) -> Result<Self, ReadError> {
        Ok(Self {
            ipv4: attrs.require(RefusedAttr::Ipv4)?,
            port: attrs.get(RefusedAttr::Port)?,
            protocol: attrs.require(RefusedAttr::Protocol)?,
            reason: Counter::new(attrs.require(RefusedAttr::Reason)?, 0, describe_reason).name,
            age_seconds: attrs.require(RefusedAttr::Age)?,
        })
    }
}

/// A count of drops for one reason, or of one kind of event.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counter {
    /// The counter's name, which stays the same across releases.
    pub name: String,
    /// What the counter counts.
    pub meaning: &'static str,
    /// The count.
    pub value: u64,
}

/// A device's counters for one direction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct DirectionCounters {
    /// The traffic that was forwarded.
    #[serde(flatten)]
    pub forwarded: Traffic,
    /// How many of the forwarded packets took the fast path.
    pub fast_packets: u64,
    /// Every reason for a drop in this direction, whether it has occurred or not.
    #[serde(serialize_with = "by_name")]
    pub drops: Vec<Counter>,
}

/// Serialises counters as an object.
pub(crate) fn by_name<S: Serializer>(counters: &[Counter], to: S) -> Result<S::Ok, S::Error> {
    to.collect_map(
        counters
            .iter()
            .map(|counter| (&counter.name, counter.value)),
    )
}

impl DirectionCounters {
    pub(crate) fn read(attrs: Attrs<'_>, direction: Direction) -> Result<Self, ReadError> {
        let occurs = |reason: &&Reason| explain_reason(**reason).0.is_none_or(|d| d == direction);
        let listed = Reason::ALL
            .iter()
            .filter(occurs)
            .map(|reason| reason.number());
        Ok(Self {
            forwarded: read_traffic(attrs)?,
            fast_packets: attrs.get(TrafficAttr::FastPackets)?.unwrap_or(0),
            drops: read_drops(listed, attrs.all(TrafficAttr::Drop))?,
        })
    }
}

/// The name and the meaning of a counter with a number, if we know them.
type Describe = fn(u32) -> Option<(&'static str, &'static str)>;

impl Counter {
    fn new(number: u32, value: u64, describe: Describe) -> Self {
        let (name, meaning) = match describe(number) {
            Some((name, meaning)) => (name.to_owned(), meaning),
            None => (
                format!("unknown-{number}"),
                "The module is newer than this program.",
            ),
        };
        Self {
            name,
            meaning,
            value,
        }
    }
}

pub(crate) fn describe_reason(number: u32) -> Option<(&'static str, &'static str)> {
    Reason::from_number(number).map(|reason| (reason.name(), explain_reason(reason).1))
}

pub(crate) fn read_drops<'a>(
    listed: impl Iterator<Item = u32>,
    nests: impl Iterator<Item = Result<Attrs<'a>, ReadError>>,
) -> Result<Vec<Counter>, ReadError> {
    read_counters(
        listed,
        nests,
        [DropAttr::Reason, DropAttr::Count],
        describe_reason,
    )
}

pub(crate) fn read_events(attrs: Attrs<'_>) -> Result<Vec<Counter>, ReadError> {
    let listed = Event::ALL.iter().map(|event| event.number());
    let describe = |number| Event::from_number(number).map(|e| (e.name(), explain_event(e)));
    read_counters(
        listed,
        attrs.all(Attr::Event),
        [EventAttr::Kind, EventAttr::Count],
        describe,
    )
}

/// Reads the `listed` counters, and any other counter that the kernel reports.
fn read_counters<'a, A: Attribute + 'a>(
    listed: impl Iterator<Item = u32>,
    nests: impl Iterator<Item = Result<Attrs<'a>, ReadError>>,
    [number, count]: [A; 2],
    describe: Describe,
) -> Result<Vec<Counter>, ReadError> {
    let mut counts: BTreeMap<u32, u64> = listed.map(|number| (number, 0)).collect();
    for nest in nests {
        counts.insert(nest?.require(number)?, nest?.require(count)?);
    }
    let counters = counts
        .into_iter()
        .map(|(number, value)| Counter::new(number, value, describe));
    Ok(counters.collect())
}
