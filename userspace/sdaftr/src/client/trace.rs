// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Asks a device what it would do with a packet.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use neli::consts::nl::NlmF;
use sdaftr_engine::counters::Reason;
use sdaftr_engine::netlink::attr::{Attrs, Writer};
use sdaftr_engine::netlink::{row, trace, Attr, Command, OutcomeAttr};
use sdaftr_engine::packet::{icmp, ipv4, tcp};
use sdaftr_engine::verdict::trace::{Description, Fate, Reply};

use super::Client;
use crate::model::counters::describe_reason;
use crate::model::{Device, Prefix, Row};
use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::netlink::route::Destination;
use sdaftr_common::values::{parse_end, parse_ipv6};
use sdaftr_common::words::named_values;

const PROTOCOLS: [(&str, u8); 6] = [
    ("tcp", ipv4::TCP),
    ("udp", ipv4::UDP),
    ("icmp", ipv4::ICMP),
    ("udplite", ipv4::UDP_LITE),
    ("sctp", ipv4::SCTP),
    ("dccp", ipv4::DCCP),
];

const FLAGS: [(&str, u8); 4] = [
    ("syn", tcp::SYN),
    ("ack", tcp::ACK),
    ("fin", tcp::FIN),
    ("rst", tcp::RST),
];

const GENERAL_PATH: &str = "general";

/// The description of a packet to trace.
#[derive(Clone, Copy, Debug)]
pub struct Packet(Description);

/// What would become of a packet, and why.
#[derive(Clone, Debug, Default, serde::Serialize)]
#[non_exhaustive]
pub struct Trace {
    /// `upstream` or `downstream`.
    pub direction: &'static str,
    /// `forward`, `translate`, `answer`, `drop`, or `ignore` if it is for no address of the device.
    pub verdict: &'static str,
    /// The reason for a drop, as its counter is named.
    pub reason: Option<&'static str>,
    /// What the reason means.
    pub meaning: Option<&'static str>,
    /// The subscriber who sends or gets the packet.
    pub subscriber: Option<Prefix>,
    /// The row that decides. A subscriber of the pool has none.
    pub row: Option<Row>,
    /// The destination of the tunnel that the packet is sent into.
    pub b4: Option<Ipv6Addr>,
    /// The source of the tunnel that the packet is sent into.
    pub aftr: Option<Ipv6Addr>,
    /// The translated source or destination address, unless the NAT has yet to pick it.
    pub translated_ipv4: Option<Ipv4Addr>,
    /// The translated port, unless the NAT has yet to pick it.
    pub translated_port: Option<u16>,
    /// The ICMP message or TCP reset that the sender gets, unless a rate limit holds the reply back.
    pub reply: Option<&'static str>,
    /// Whether the tunnel packet exceeds `path-mtu`.
    pub fragmented: bool,
    /// `fast` if the fast path would forward the packet, and otherwise `general`.
    pub path: &'static str,
}

impl Packet {
    /// Parses a protocol, a source and a destination as `ADDR[:PORT]`, and pairs of `b4 ADDR`,
    /// `aftr ADDR`, `ttl N`, `length N`, `df on|off`, `flags syn,ack,fin,rst` and `type N`.
    pub fn parse(
        protocol: &str,
        source: &str,
        destination: &str,
        options: &[impl AsRef<str>],
    ) -> Result<Self> {
        let [b4, aftr, ttl, length, df, flags, kind] = named_values(
            options,
            ["b4", "aftr", "ttl", "length", "df", "flags", "type"],
        )?;
        let protocol = protocol
            .parse()
            .or_else(|_| keyword("protocol", protocol, &PROTOCOLS))?;
        let misplaced = [
            (aftr.is_some() && b4.is_none(), "aftr needs b4"),
            (
                flags.is_some() && protocol != ipv4::TCP,
                "flags are for tcp",
            ),
            (kind.is_some() && protocol != ipv4::ICMP, "type is for icmp"),
        ];
        if let Some((_, cause)) = misplaced.into_iter().find(|check| check.0) {
            return Err(Error::Invalid(cause.into()));
        }
        let has_ports = PROTOCOLS.iter().any(|known| known.1 == protocol);
        let end = |text: &str, is_subscribers: bool| match parse_end(text)? {
            (_, None) if has_ports && (is_subscribers || protocol != ipv4::ICMP) => {
                Err(Error::Invalid(format!(
                    "{text} needs its port or ping identifier: write {text}:PORT"
                )))
            }
            (address, port) => Ok(SocketAddrV4::new(address, port.unwrap_or(0))),
        };
        let control = match (protocol, flags) {
            (ipv4::ICMP, _) => number(
                "type",
                kind,
                b4.map_or(icmp::ECHO_REPLY, |_| icmp::ECHO_REQUEST),
            )?,
            (_, Some(flags)) => flags.split(',').try_fold(0, |all, flag| {
                keyword("flag", flag, &FLAGS).map(|flag| all | flag)
            })?,
            _ => tcp::SYN,
        };
        if protocol == ipv4::ICMP && icmp::is_error(control) {
            return Err(Error::Invalid(
                "an ICMP error goes by the packet that it quotes: trace that one".into(),
            ));
        }
        Ok(Self(Description {
            b4: b4.map(|text| parse_ipv6("b4", text)).transpose()?,
            aftr: aftr.map(|text| parse_ipv6("aftr", text)).transpose()?,
            protocol,
            source: end(source, b4.is_some())?,
            destination: end(destination, b4.is_none())?,
            length: number("length", length, 64)?,
            ttl: number("ttl", ttl, 64)?,
            dont_fragment: keyword("df", df.unwrap_or("on"), &[("on", true), ("off", false)])?,
            control,
        }))
    }
}

fn keyword<T: Copy>(what: &str, text: &str, known: &[(&str, T)]) -> Result<T> {
    let found = known.iter().find(|word| word.0.eq_ignore_ascii_case(text));
    found.map(|word| word.1).ok_or_else(|| {
        let words: Vec<_> = known.iter().map(|word| word.0).collect();
        Error::Invalid(format!(
            "{what} {} is none of {}",
            quoted(text),
            words.join(", ")
        ))
    })
}

fn number<T: std::str::FromStr>(what: &str, text: Option<&str>, default: T) -> Result<T> {
    let most = (1u32 << (8 * size_of::<T>())) - 1;
    text.map_or(Ok(default), |text| {
        (text.parse()).map_err(|_| {
            Error::Invalid(format!(
                "{what} is a number up to {most}, not {}",
                quoted(text)
            ))
        })
    })
}

impl Client {
    /// Asks the device what it would do with a packet. Nothing is sent, changed or counted.
    pub fn trace(&mut self, device: &Device, Packet(packet): &Packet) -> Result<Trace> {
        let describe = |writer: &mut Writer<'_>| {
            writer.put(Attr::Ifindex, device.ifindex)?;
            writer.nest(Attr::Packet, |writer| trace::write_packet(writer, packet))
        };
        let (mut trace, mut is_routed) = (Trace::default(), false);
        self.family
            .query(Command::Trace, NlmF::empty(), describe, |attrs| {
                Trace::read(attrs)
                    .map(|read| (trace, is_routed) = read)
                    .map_err(Error::netlink)
            })?;
        trace.direction = packet.b4.map_or("downstream", |_| "upstream");

        // The module's verdict ignores whether the device is up, and in older modules also the
        // route.
        let obstacle = match trace
            .b4
            .filter(|_| !is_routed)
            .map(|b4| self.rtnetlink.destination_of(b4.into()))
            .transpose()?
        {
            _ if !device.up && trace.verdict != Fate::Ignore.name() => Reason::DeviceDown,
            Some(Destination::Nowhere) => Reason::NoRoute,
            Some(Destination::Device(ifindex)) if ifindex == device.ifindex => Reason::Loop,
            _ => return Ok(trace),
        };
        let (reason, meaning) = describe_reason(obstacle.number()).unzip();
        Ok(Trace {
            verdict: Fate::Drop.name(),
            reason,
            meaning,
            reply: None,
            path: GENERAL_PATH,
            ..trace
        })
    }
}

impl Trace {
    /// Reads a reply, and whether the module has judged the route. Every module with a fast path
    /// judges it.
    fn read(attrs: Attrs<'_>) -> Result<(Self, bool), row::Error> {
        const UNKNOWN: &str = "unknown";
        let outcome: Attrs<'_> = attrs.require(Attr::Outcome)?;
        let reason = outcome.get(OutcomeAttr::Reason)?;
        let (reason, meaning) = reason
            .map(|number| describe_reason(number).unwrap_or((UNKNOWN, UNKNOWN)))
            .unzip();
        let fast_path = outcome.get::<u8>(OutcomeAttr::FastPath)?;
        let trace = Self {
            direction: "",
            verdict: Fate::from_number(outcome.require(OutcomeAttr::Fate)?)
                .map_or(UNKNOWN, Fate::name),
            reason,
            meaning,
            subscriber: outcome.get(OutcomeAttr::Subscriber)?.map(Prefix::of_ipv6),
            row: attrs.get(Attr::Row)?.map(Row::read).transpose()?,
            b4: outcome.get(OutcomeAttr::B4)?,
            aftr: outcome.get(OutcomeAttr::Aftr)?,
            translated_ipv4: outcome.get(OutcomeAttr::Ipv4)?,
            translated_port: outcome.get(OutcomeAttr::Port)?,
            reply: (outcome.get(OutcomeAttr::Reply)?)
                .map(|number| Reply::from_number(number).map_or(UNKNOWN, Reply::name)),
            fragmented: outcome.has(OutcomeAttr::Fragmented),
            path: if fast_path == Some(1) {
                "fast"
            } else {
                GENERAL_PATH
            },
        };
        Ok((trace, fast_path.is_some()))
    }
}
