// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A static reservation of a port (draft-ietf-softwire-dual-stack-lite-01, section 9.1).

use core::fmt;
use core::net::{Ipv6Addr, SocketAddrV4};

use super::inside_ranges::InsideRanges;
use crate::engine::address;
use crate::engine::packet::Protocol;
use crate::platform::NoMemory;

/// The origin of the reservations that a configuration file makes. Each node of a pair has its own file,
/// so the removal of such a reservation is not passed on.
pub const CONFIGURED: u8 = 1;

/// A port that the operator has set aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reservation {
    /// Any address of the subscriber.
    pub b4: Ipv6Addr,
    /// TCP or UDP.
    pub protocol: Protocol,
    /// The public end.
    pub outside: SocketAddrV4,
    /// The inside end that inbound packets are forwarded to. Without one, they pass untranslated
    /// (A+P).
    pub inside: Option<SocketAddrV4>,
    /// The program that made the reservation, so that each can tell its own.
    pub origin: u8,
}

/// Why a reservation was not made, or not removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReservationError {
    /// The protocol is neither TCP nor UDP, or a port is 0.
    NoPort,
    /// The inside address lies outside `inside-ranges`.
    GlobalInside(SocketAddrV4),
    /// The subscriber does not hold this port.
    ForeignPort(SocketAddrV4),
    /// The port's row does not translate.
    StrictRow,
    /// A reservation already has this end.
    Taken(SocketAddrV4),
    /// The subscriber has this many reservations, which is its `max-reservations`.
    Quota(u32),
    /// No reservation has this end.
    NotFound(SocketAddrV4),
    /// An allocation failed, or the subscriber has mappings in too many rows.
    NoMemory,
}

impl From<NoMemory> for ReservationError {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

impl fmt::Display for ReservationError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoPort => f.write_str("a reservation needs TCP or UDP, and ports other than 0"),
            Self::GlobalInside(end) => {
                write!(f, "{} is not a host of inside-ranges (RFC 1918 and 6598 by default) or 192.0.0.0/29", end.ip())
            }
            Self::ForeignPort(end) => write!(f, "{end} is not a port of that subscriber"),
            Self::StrictRow => {
                f.write_str("the port's row is strict; reservations need mode compat")
            }
            Self::Taken(end) => write!(f, "{end} already has a reservation"),
            Self::Quota(most) => write!(f, "the subscriber may have at most {most} reservations"),
            Self::NotFound(end) => write!(f, "{end} has no reservation"),
            Self::NoMemory => f.write_str("no room for the reservation; nothing was changed"),
        }
    }
}

impl Reservation {
    /// Checks the protocol and the ports.
    pub fn check(&self) -> Result<(), ReservationError> {
        let has_port_zero =
            self.outside.port() == 0 || self.inside.is_some_and(|end| end.port() == 0);
        match matches!(self.protocol, Protocol::Tcp | Protocol::Udp) && !has_port_zero {
            true => Ok(()),
            false => Err(ReservationError::NoPort),
        }
    }

    /// Checks the inside address, for a device with these `inside-ranges`.
    pub fn check_inside(&self, ranges: &InsideRanges) -> Result<(), ReservationError> {
        match self.inside {
            Some(end) if !ranges.contains(*end.ip()) && !address::is_b4_only(*end.ip()) => {
                Err(ReservationError::GlobalInside(end))
            }
            _ => Ok(()),
        }
    }
}
