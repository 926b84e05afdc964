// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Addresses, protocols and reservations as text.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use sdaftr_engine::packet::Protocol;
use sdaftr_engine::settings::reservation::Reservation;

use crate::error::{quoted, Error, Result};
use crate::plain::Plain;
use crate::prefix::parse_b4;
use crate::words::named_values;

pub fn parse_ipv6(what: &str, text: &str) -> Result<Ipv6Addr> {
    let invalid = |_| Error::Invalid(format!("{what} {} is not an IPv6 address", quoted(text)));
    text.parse().map_err(invalid)
}

pub fn parse_ipv4(text: &str) -> Result<Ipv4Addr> {
    let invalid = |_| Error::Invalid(format!("ipv4 {} is not an IPv4 address", quoted(text)));
    Plain::whole(text, Plain::ipv4).map_or_else(|| text.parse().map_err(invalid), Ok)
}

pub fn parse_port(text: &str) -> Result<u16> {
    let invalid = |_| {
        Error::Invalid(format!(
            "a port is a number from 0 to 65535, not {}",
            quoted(text)
        ))
    };
    text.parse().map_err(invalid)
}

/// Parses `ADDR` or `ADDR:PORT`.
pub fn parse_end(text: &str) -> Result<(Ipv4Addr, Option<u16>)> {
    match text.split_once(':') {
        Some((address, port)) if !port.contains(':') => {
            Ok((parse_ipv4(address)?, Some(parse_port(port)?)))
        }
        _ => Ok((parse_ipv4(text)?, None)),
    }
}

pub fn protocol_name(protocol: Protocol) -> &'static str {
    match protocol {
        Protocol::Tcp => "tcp",
        Protocol::Udp => "udp",
        Protocol::Icmp => "icmp",
        Protocol::Gre => "gre",
        Protocol::Esp => "esp",
        Protocol::Other => "other",
    }
}

pub fn parse_protocol(text: &str) -> Result<Protocol> {
    let is_named = |&known: &Protocol| protocol_name(known).eq_ignore_ascii_case(text);
    Protocol::MAPPED.into_iter().find(is_named).ok_or_else(|| {
        Error::Invalid(format!(
            "protocol {} is not tcp, udp, icmp, gre, esp or other",
            quoted(text)
        ))
    })
}

/// Parses the subscriber, the protocol and the public end, and `to ADDR[:PORT]` among the options.
/// The caller checks that address, since the hosts that are allowed depend on the device.
pub fn parse_reservation(
    [ipv6, protocol, ipv4, port]: [&str; 4],
    options: &[impl AsRef<str>],
) -> Result<Reservation> {
    let outside = SocketAddrV4::new(parse_ipv4(ipv4)?, parse_port(port)?);
    let [to] = named_values(options, ["to"])?;
    let inside = to.map(parse_end).transpose()?;
    let reservation = Reservation {
        b4: parse_b4(ipv6)?.0,
        protocol: parse_protocol(protocol)?,
        outside,
        origin: 0,
        inside: inside
            .map(|(address, port)| SocketAddrV4::new(address, port.unwrap_or(outside.port()))),
    };
    let checked = reservation.check().map(|()| reservation);
    checked.map_err(|error| Error::Invalid(error.to_string()))
}
