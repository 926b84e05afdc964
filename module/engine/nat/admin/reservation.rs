// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Static reservations (draft-ietf-softwire-dual-stack-lite-01, section 9.1).

use core::fmt;
use core::net::{Ipv6Addr, SocketAddrV4};

use crate::engine::address;
use crate::engine::nat::session::flow::Protocol;
use crate::engine::nat::session::mappings::{Inside, Kind, Outside};
use crate::engine::nat::session::port_sets::Source;
use crate::engine::nat::state::subscriber::Subscriber;
use crate::engine::nat::{Context, Holder};
use crate::platform::NoMemory;

/// A port that the operator has set aside.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reservation {
    /// Any address of the subscriber.
    pub b4: Ipv6Addr,
    /// TCP or UDP.
    pub protocol: Protocol,
    /// The public end.
    pub outside: SocketAddrV4,
    /// Where its packets are forwarded. Without this they pass untranslated (A+P).
    pub inside: Option<SocketAddrV4>,
    /// Who made it, so that each program can tell its own. It is only stored.
    pub origin: u8,
}

/// Why a reservation was not made, or not removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReservationError {
    /// The protocol is neither TCP nor UDP, or a port is 0.
    NoPort,
    /// The inside address is not a private one.
    GlobalInside(SocketAddrV4),
    /// The subscriber does not hold this port.
    ForeignPort(SocketAddrV4),
    /// The port's row does not translate.
    StrictRow,
    /// A reservation already has this end.
    Taken(SocketAddrV4),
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
                write!(f, "{} is not a host of RFC 1918 or 192.0.0.0/29", end.ip())
            }
            Self::ForeignPort(end) => write!(f, "{end} is not a port of that subscriber"),
            Self::StrictRow => {
                f.write_str("the port's row is strict; reservations need mode compat")
            }
            Self::Taken(end) => write!(f, "{end} already has a reservation"),
            Self::NotFound(end) => write!(f, "{end} has no reservation"),
            Self::NoMemory => f.write_str("no room for the reservation; nothing was changed"),
        }
    }
}

impl Reservation {
    /// Checks what can be checked without a device.
    pub fn check(&self) -> Result<(), ReservationError> {
        let has_port_zero =
            self.outside.port() == 0 || self.inside.is_some_and(|end| end.port() == 0);
        match self.inside {
            _ if !matches!(self.protocol, Protocol::Tcp | Protocol::Udp) || has_port_zero => {
                Err(ReservationError::NoPort)
            }
            Some(end) if !address::is_private(*end.ip()) => {
                Err(ReservationError::GlobalInside(end))
            }
            _ => Ok(()),
        }
    }

    /// Makes the reservation. It replaces the mappings that packets have made at its two ends.
    pub fn add(&self, cx: &Context<'_>) -> Result<(), ReservationError> {
        self.check()?;
        let holder = self.holder(cx)?;
        if !holder.translates(cx.settings) {
            return Err(ReservationError::StrictRow);
        }
        let added = cx.nat.with_or_make(cx, holder, |subscriber| {
            let added = subscriber.reserve(holder, self);
            subscriber.tidy();
            added
        });
        added.map_err(|_| ReservationError::NoMemory)?
    }

    /// Removes the reservation at the public end, wherever it forwards to.
    pub fn remove(&self, cx: &Context<'_>) -> Result<(), ReservationError> {
        let removed = cx
            .nat
            .with(cx, self.holder(cx)?.subscriber(), |subscriber| {
                let mappings = &mut subscriber.state.mappings;
                let outside = mappings.outside(self.protocol, self.outside);
                let removed = mappings.remove_where(subscriber.now, |_, _, mapping| {
                    mapping.kind == Kind::Reserved && Some(mapping.outside) == outside
                });
                subscriber.tidy();
                removed
            });
        match removed {
            Some(1) => Ok(()),
            _ => Err(ReservationError::NotFound(self.outside)),
        }
    }

    fn holder<'a>(&self, cx: &Context<'a>) -> Result<Holder<'a>, ReservationError> {
        let row = cx.table.owner(*self.outside.ip(), self.outside.port());
        let holder = row.map(Holder::Row);
        holder
            .or_else(|| cx.nat.pool.holder(self.outside).map(Holder::Pool))
            .filter(|holder| holder.subscriber().contains(self.b4))
            .ok_or(ReservationError::ForeignPort(self.outside))
    }
}

impl<'a> Subscriber<'_, 'a> {
    fn reserve(
        &mut self,
        holder: Holder<'a>,
        wanted: &Reservation,
    ) -> Result<(), ReservationError> {
        let (mappings, softwires) = (&mut self.state.mappings, &self.state.softwires);
        let share = match (holder, mappings.shares.holding(wanted.outside)) {
            (Holder::Row(row), _) => mappings.shares.for_row(row).map_err(|_| NoMemory)?,
            (_, Some((id, share))) if matches!(share.source, Source::Block(_)) => id,
            _ => return Err(ReservationError::ForeignPort(wanted.outside)),
        };
        let outside = Outside {
            port: wanted.outside.port(),
            protocol: wanted.protocol,
            share,
        };
        let softwire = softwires
            .find(wanted.b4, holder.configured_b4())
            .unwrap_or(softwires.latest());
        let inside = Inside::new(
            softwire,
            wanted.protocol,
            wanted.inside.unwrap_or(wanted.outside),
        );

        for (other, end) in [
            (mappings.inside_of(&outside), wanted.outside),
            (Some(inside), inside.end()),
        ] {
            let other = other.and_then(|other| mappings.at(mappings.position(&other)?));
            if other.is_some_and(|(_, mapping)| mapping.kind == Kind::Reserved) {
                return Err(ReservationError::Taken(end));
            }
        }
        mappings.reserve()?;
        mappings.remove_where(self.now, |_, other, mapping| {
            other == inside || mapping.outside == outside
        });
        mappings.insert(inside, outside, Kind::Reserved, wanted.origin, self.now)?;
        Ok(())
    }
}
