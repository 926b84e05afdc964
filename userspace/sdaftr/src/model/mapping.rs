// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Mappings and reservations.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};
use std::str::FromStr;

use sdaftr_engine::nat::{Filter, Kind, MappingReport, UsageReport};
use sdaftr_engine::packet;
use serde::Serialize;

use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::prefix::Prefix;
use sdaftr_common::values::{parse_end, parse_ipv4, parse_port, parse_protocol, parse_reservation};
use sdaftr_common::words::named_values;
use sdaftr_engine::settings::inside_ranges::InsideRanges;
use sdaftr_engine::settings::reservation;

/// A protocol that can be translated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Protocol {
    /// TCP.
    Tcp,
    /// UDP.
    Udp,
    /// ICMP echo, whose identifier is its port.
    Icmp,
    /// The GRE of PPTP, whose call identifier is its port.
    Gre,
    /// ESP, whose port only names the mapping.
    Esp,
    /// Any other IP protocol on a whole address. The protocol's number stands in place of both ports.
    Other,
}

impl Protocol {
    pub(crate) fn of(protocol: packet::Protocol) -> Self {
        match protocol {
            packet::Protocol::Tcp => Self::Tcp,
            packet::Protocol::Udp => Self::Udp,
            packet::Protocol::Icmp => Self::Icmp,
            packet::Protocol::Gre => Self::Gre,
            packet::Protocol::Esp => Self::Esp,
            packet::Protocol::Other => Self::Other,
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Tcp => "tcp",
            Self::Udp => "udp",
            Self::Icmp => "icmp",
            Self::Gre => "gre",
            Self::Esp => "esp",
            Self::Other => "other",
        })
    }
}

/// A port of a subscriber's own host, and the public port that stands for it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Mapping {
    /// The subscriber who has the mapping.
    pub subscriber: Prefix,
    /// The B4 address to which the mapping's packets go, if one has been learned.
    pub b4: Option<Ipv6Addr>,
    /// The protocol.
    pub protocol: Protocol,
    /// The public address.
    pub ipv4: Ipv4Addr,
    /// The public port.
    pub port: u16,
    /// The subscriber's own address.
    pub inside_ipv4: Ipv4Addr,
    /// The subscriber's own port.
    pub inside_port: u16,
    /// How the mapping was made: `translated`, `claimed`, `reserved`, `requested` or `related`.
    pub kind: &'static str,
    #[serde(skip)]
    pub(crate) origin: u8,
    /// The time since the subscriber last sent through the mapping.
    pub idle_seconds: u32,
    /// The number of sessions: TCP connections, and remote addresses that filtering lets in.
    pub peers: u32,
    /// The time for which a PCP request or an ALG still keeps the mapping.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lifetime_seconds: Option<u32>,
}

impl Mapping {
    pub(crate) fn of(report: MappingReport) -> Self {
        Self {
            subscriber: Prefix::of_ipv6(report.subscriber),
            b4: report.b4,
            protocol: Protocol::of(report.protocol),
            ipv4: *report.outside.ip(),
            port: report.outside.port(),
            inside_ipv4: *report.inside.ip(),
            inside_port: report.inside.port(),
            kind: report.kind.name(),
            origin: report.origin,
            idle_seconds: report.idle,
            peers: report.sessions,
            lifetime_seconds: report.lifetime,
        }
    }

    /// The reservation that would make this mapping.
    pub(crate) fn reservation(&self) -> Reservation {
        Reservation(reservation::Reservation {
            b4: self.b4.unwrap_or(self.subscriber.bits.address()),
            protocol: packet::Protocol::ALL
                .into_iter()
                .find(|&known| Protocol::of(known) == self.protocol)
                .unwrap_or_default(),
            outside: SocketAddrV4::new(self.ipv4, self.port),
            inside: self
                .translates()
                .then_some(SocketAddrV4::new(self.inside_ipv4, self.inside_port)),
            origin: self.origin,
        })
    }

    /// Whether the mapping changes its packets' address or port.
    pub fn translates(&self) -> bool {
        (self.ipv4, self.port) != (self.inside_ipv4, self.inside_port)
    }
}

/// How much of its limit a subscriber uses, for one protocol.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct MappingUsage {
    /// The subscriber.
    #[serde(rename = "ipv6")]
    pub subscriber: Prefix,
    /// The protocol.
    pub protocol: Protocol,
    /// The mappings, without reservations and without closed TCP, whose ports can be used again.
    pub mappings: u32,
    /// The lower of `max-mappings` and the number of ports that the subscriber can get.
    pub limit: u32,
    /// Whether the subscriber uses 80% of the limit, or more.
    pub near_limit: bool,
}

impl MappingUsage {
    pub(crate) fn of(report: UsageReport) -> Self {
        Self {
            subscriber: Prefix::of_ipv6(report.subscriber),
            protocol: Protocol::of(report.protocol),
            mappings: report.mappings,
            limit: report.limit,
            near_limit: report.is_near_limit(),
        }
    }

    /// The share of the limit that is in use, in percent. It exceeds 100 after a limit is lowered.
    pub fn percent(&self) -> f64 {
        match self.limit {
            0 => 100.0,
            limit => f64::from(self.mappings) * 100.0 / f64::from(limit),
        }
    }
}

/// A filter that picks mappings. The default picks all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MappingFilter(pub(crate) Filter);

impl MappingFilter {
    /// Parses pairs of `subscriber PREFIX`, `protocol NAME`, `ipv4 ADDR`, `port N`,
    /// `inside ADDR[:PORT]` and `kind NAME`.
    pub fn parse(words: &[impl AsRef<str>]) -> Result<Self> {
        let [subscriber, protocol, ipv4, port, inside, kind] = named_values(
            words,
            ["subscriber", "protocol", "ipv4", "port", "inside", "kind"],
        )?;
        let subscriber =
            subscriber.map(|text| Prefix::from_str(text)?.of_family(false, "subscriber"));
        let inside = inside.map(parse_end).transpose()?;
        Ok(Self(Filter {
            subscriber: subscriber.transpose()?,
            protocol: protocol.map(parse_protocol).transpose()?,
            ipv4: ipv4.map(parse_ipv4).transpose()?,
            port: port.map(parse_port).transpose()?,
            inside_ipv4: inside.map(|(address, _)| address),
            inside_port: inside.and_then(|(_, port)| port),
            kind: kind.map(parse_kind).transpose()?,
        }))
    }
}

fn parse_kind(text: &str) -> Result<Kind> {
    let found = Kind::ALL.iter().find(|kind| kind.name() == text).copied();
    found.ok_or_else(|| {
        Error::Invalid(format!(
            "kind {} is not translated, claimed, reserved, requested or related",
            quoted(text)
        ))
    })
}

/// A port that is set aside for a subscriber's server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reservation(pub(crate) reservation::Reservation);

impl Reservation {
    /// Parses the subscriber, the protocol, the public address and port, and `to ADDR[:PORT]` if
    /// the port is to be forwarded.
    pub fn parse(
        ipv6: &str,
        protocol: &str,
        ipv4: &str,
        port: &str,
        options: &[impl AsRef<str>],
    ) -> Result<Self> {
        parse_reservation([ipv6, protocol, ipv4, port], options).map(Self)
    }

    /// Checks that a device with these `inside-ranges` can forward to the reservation's host.
    pub(crate) fn check_inside(&self, ranges: &InsideRanges) -> Result<()> {
        let checked = self.0.check_inside(ranges);
        checked.map_err(|error| Error::Invalid(error.to_string()))
    }
}

/// The words that `reserve add` takes.
impl fmt::Display for Reservation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reservation::Reservation {
            b4,
            protocol,
            outside,
            inside,
            ..
        } = self.0;
        write!(
            f,
            "{b4} {} {} {}",
            Protocol::of(protocol),
            outside.ip(),
            outside.port()
        )?;
        inside.map_or(Ok(()), |inside| write!(f, " to {inside}"))
    }
}
