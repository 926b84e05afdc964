// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Counters, and what each means.

use sdaftr_engine::counters::{self, Direction, Event, Reason};
use sdaftr_engine::netlink::attr::{Attribute, Attrs, ReadError};
use sdaftr_engine::netlink::counters::read_traffic;
use sdaftr_engine::netlink::{Attr, DropAttr, EventAttr, TrafficAttr};
use serde::{Serialize, Serializer};

/// An amount of forwarded IPv4 traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Traffic {
    /// Packets.
    pub packets: u64,
    /// Bytes, with the IPv4 header and without the tunnel's.
    pub bytes: u64,
}

impl From<counters::Traffic> for Traffic {
    fn from(counters::Traffic { packets, bytes }: counters::Traffic) -> Self {
        Self { packets, bytes }
    }
}

/// The counters of one row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct RowCounters {
    /// Forwarded from the subscriber.
    pub upstream: Traffic,
    /// Forwarded to the subscriber.
    pub downstream: Traffic,
    /// Packets dropped in either direction.
    pub drops: u64,
}

impl From<counters::RowCounters> for RowCounters {
    fn from(counters: counters::RowCounters) -> Self {
        Self {
            upstream: counters.upstream.into(),
            downstream: counters.downstream.into(),
            drops: counters.drops,
        }
    }
}

/// A count of drops for one reason, or of one kind of event.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counter {
    /// Its lasting name.
    pub name: String,
    /// What it counts.
    pub meaning: &'static str,
    /// The count.
    pub value: u64,
}

/// A device's counters for one direction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct DirectionCounters {
    /// What was forwarded.
    #[serde(flatten)]
    pub forwarded: Traffic,
    /// Every reason for a drop in this direction, whether it has occurred or not.
    #[serde(serialize_with = "by_name")]
    pub drops: Vec<Counter>,
}

/// Serialises counters as an object.
fn by_name<S: Serializer>(counters: &[Counter], to: S) -> Result<S::Ok, S::Error> {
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
        let counts = read_counts(
            attrs.all(TrafficAttr::Drop),
            DropAttr::Reason,
            DropAttr::Count,
        )?;
        let describe =
            |number| Reason::from_number(number).map(|r| (r.name(), explain_reason(r).1));
        Ok(Self {
            forwarded: read_traffic(attrs)?.into(),
            drops: name_counts(listed, &counts, describe),
        })
    }
}

pub(crate) fn read_events(attrs: Attrs<'_>) -> Result<Vec<Counter>, ReadError> {
    let listed = Event::ALL.iter().map(|event| event.number());
    let counts = read_counts(attrs.all(Attr::Event), EventAttr::Kind, EventAttr::Count)?;
    let describe = |number| Event::from_number(number).map(|e| (e.name(), explain_event(e)));
    Ok(name_counts(listed, &counts, describe))
}

fn read_counts<'a, A: Attribute + 'a>(
    nests: impl Iterator<Item = Result<Attrs<'a>, ReadError>>,
    number: A,
    count: A,
) -> Result<Vec<(u32, u64)>, ReadError> {
    nests
        .map(|nest| Ok((nest?.require(number)?, nest?.require(count)?)))
        .collect()
}

/// The `listed` counters, and any other that the kernel reports, since it may be newer than we.
fn name_counts(
    listed: impl Iterator<Item = u32>,
    counts: &[(u32, u64)],
    describe: impl Fn(u32) -> Option<(&'static str, &'static str)>,
) -> Vec<Counter> {
    let zeros = listed.map(|number| (number, 0));
    let all: std::collections::BTreeMap<_, _> = zeros.chain(counts.iter().copied()).collect();
    let counters = all.into_iter().map(|(number, value)| {
        let (name, meaning) = match describe(number) {
            Some((name, meaning)) => (name.to_owned(), meaning),
            None => (
                format!("unknown-{number}"),
                "The module is newer than this program.",
            ),
        };
        Counter {
            name,
            meaning,
            value,
        }
    });
    counters.collect()
}

/// The one direction in which the reason occurs, if it is only one, and its meaning.
fn explain_reason(reason: Reason) -> (Option<Direction>, &'static str) {
    const UP: Option<Direction> = Some(Direction::Upstream);
    const DOWN: Option<Direction> = Some(Direction::Downstream);
    use Reason::*;
    match reason {
        Malformed => (
            None,
            "A header is cut short, inconsistent or has a bad checksum.",
        ),
        NoMemory => (None, "The kernel had no memory to go on with the packet."),
        DeviceDown => (UP, "The device is down. Use `ip link set DEV up`."),
        UnknownB4 => (UP, "No row has the tunnel's IPv6 source."),
        WrongAftr => (UP, "The B4 sent to an AFTR address other than its row's."),
        WrongSource => (UP, "The IPv4 source is not an address of that subscriber."),
        PortRestricted => (
            UP,
            "The source port, or ping identifier, is outside the subscriber's set.",
        ),
        NoPort => (None, "The packet has no port, and its address is shared."),
        ForbiddenAddress => (
            None,
            "The far end is multicast, broadcast, loopback, 0.0.0.0/8 or 192.0.0.0/29.",
        ),
        SourceRoute => (UP, "The packet has a source route option."),
        ForbiddenIcmp => (
            DOWN,
            "A redirect, or \"port restricted\" from someone other than the AFTR.",
        ),
        NoOwner => (DOWN, "No row has the destination address and port."),
        NotIpv4 => (DOWN, "Something other than IPv4 was routed to the device."),
        NoLocalAddress => (
            DOWN,
            "Neither the row nor the device has an AFTR address. Set `local`.",
        ),
        NoRoute => (DOWN, "There is no IPv6 route to the B4."),
        OutputFailed => (
            DOWN,
            "The firewall, a full queue or the next device refused the tunnel packet.",
        ),
        Loop => (DOWN, "The route to the B4 leads back into the device."),
    }
}

fn explain_event(event: Event) -> &'static str {
    use Event::*;
    match event {
        ProbeAnswered => "A CPE asked for its ports, and was told.",
        ErrorSent => "The AFTR sent an ICMP error.",
        AnswerRateLimited => "An error, or a probe's answer, was held back by a rate limit.",
        AnswerFailed => "An answer could not be sent, for lack of a route or of memory.",
    }
}
