// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Prefixes, blocks, mappings and notices on the wire.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::attr::{Attribute, Attrs, Decode, Full, ReadError, Writer};
use super::{
    logs, Attr, BlockAttr, Command, MappingAttr, MoveAttr, PrefixAttr, RowStateAttr, UsageAttr,
};
use crate::engine::nat::{Filter, MappingReport, Move, Notice, PortBlock, RowReport, UsageReport};
use crate::engine::ports::Run;
use crate::engine::prefix::{Prefix, HOST_LEN};
use crate::engine::settings::reservation::Reservation;

/// A prefix without host bits, and of exactly one family.
impl Decode<'_> for Prefix {
    fn decode(payload: &[u8]) -> Option<Self> {
        let attrs = Attrs(payload);
        let len: u8 = attrs.require(PrefixAttr::Len).ok()?;
        let ipv4 = attrs.get::<Ipv4Addr>(PrefixAttr::Ipv4).ok()?;
        let (prefix, address) = match (attrs.get(PrefixAttr::Ipv6).ok()?, ipv4) {
            (Some(ipv6), None) if len <= HOST_LEN => (Self::new(ipv6, len), ipv6),
            (None, Some(ipv4)) if len <= 32 => (Self::of_ipv4(ipv4, len), ipv4.to_ipv6_mapped()),
            _ => return None,
        };
        (prefix.address() == address).then_some(prefix)
    }
}

/// Writes the attributes of a prefix, which goes as IPv4 if `is_ipv4`.
pub fn write_prefix(writer: &mut Writer<'_>, prefix: Prefix, is_ipv4: bool) -> Result<(), Full> {
    match prefix.to_ipv4().filter(|_| is_ipv4) {
        Some((address, len)) => {
            writer.put(PrefixAttr::Ipv4, address)?;
            writer.put(PrefixAttr::Len, len)
        }
        None => {
            writer.put(PrefixAttr::Ipv6, prefix.address())?;
            writer.put(PrefixAttr::Len, prefix.length())
        }
    }
}

/// Writes an IPv6 prefix as a nest.
pub fn put_subscriber(
    writer: &mut Writer<'_>,
    attr: impl Attribute,
    prefix: Prefix,
) -> Result<(), Full> {
    writer.nest(attr, |writer| write_prefix(writer, prefix, false))
}

/// Writes a block.
pub fn write_block(writer: &mut Writer<'_>, block: &PortBlock) -> Result<(), Full> {
    put_subscriber(writer, BlockAttr::Subscriber, block.subscriber)?;
    writer.put_some(BlockAttr::B4, block.b4)?;
    writer.put(BlockAttr::Ipv4, block.ipv4)?;
    writer.put(BlockAttr::PortMin, block.ports.first)?;
    writer.put(BlockAttr::PortMax, block.ports.last)
}

/// Reads a block.
pub fn read_block(attrs: Attrs<'_>) -> Result<PortBlock, ReadError> {
    Ok(PortBlock {
        subscriber: attrs.require(BlockAttr::Subscriber)?,
        b4: attrs.get(BlockAttr::B4)?,
        ipv4: attrs.require(BlockAttr::Ipv4)?,
        ports: Run {
            first: attrs.require(BlockAttr::PortMin)?,
            last: attrs.require(BlockAttr::PortMax)?,
        },
    })
}

/// Writes a subscriber's use of one protocol.
pub fn write_usage(writer: &mut Writer<'_>, usage: &UsageReport) -> Result<(), Full> {
    put_subscriber(writer, UsageAttr::Subscriber, usage.subscriber)?;
    writer.put(UsageAttr::Protocol, usage.protocol)?;
    writer.put(UsageAttr::Mappings, usage.mappings)?;
    writer.put(UsageAttr::Limit, usage.limit)
}

/// Reads a subscriber's use of one protocol.
pub fn read_usage(attrs: Attrs<'_>) -> Result<UsageReport, ReadError> {
    Ok(UsageReport {
        subscriber: attrs.require(UsageAttr::Subscriber)?,
        protocol: attrs.require(UsageAttr::Protocol)?,
        mappings: attrs.require(UsageAttr::Mappings)?,
        limit: attrs.require(UsageAttr::Limit)?,
    })
}

/// Writes a filter.
pub fn write_filter(writer: &mut Writer<'_>, filter: &Filter) -> Result<(), Full> {
    use MappingAttr::*;
    if let Some(prefix) = filter.subscriber {
        put_subscriber(writer, Subscriber, prefix)?;
    }
    writer.put_some(Protocol, filter.protocol)?;
    writer.put_some(Ipv4, filter.ipv4)?;
    writer.put_some(Port, filter.port)?;
    writer.put_some(InsideIpv4, filter.inside_ipv4)?;
    writer.put_some(InsidePort, filter.inside_port)?;
    writer.put_some(Kind, filter.kind)
}

/// Reads a filter. An attribute that it cannot hold is an error, since a flush would take too much.
pub fn read_filter(attrs: Attrs<'_>) -> Result<Filter, ReadError> {
    use MappingAttr::*;
    if let Some(attr) = [B4, Idle, Peers, Origin, Lifetime]
        .into_iter()
        .find(|&attr| attrs.has(attr))
    {
        return Err(ReadError::Unexpected(attr.name()));
    }
    Ok(Filter {
        subscriber: attrs.get(Subscriber)?,
        protocol: attrs.get(Protocol)?,
        ipv4: attrs.get(Ipv4)?,
        port: attrs.get(Port)?,
        inside_ipv4: attrs.get(InsideIpv4)?,
        inside_port: attrs.get(InsidePort)?,
        kind: attrs.get(Kind)?,
    })
}

const OUTSIDE: [MappingAttr; 2] = [MappingAttr::Ipv4, MappingAttr::Port];
const INSIDE: [MappingAttr; 2] = [MappingAttr::InsideIpv4, MappingAttr::InsidePort];

pub(super) fn write_end(
    writer: &mut Writer<'_>,
    [address, port]: [impl Attribute; 2],
    end: SocketAddrV4,
) -> Result<(), Full> {
    writer.put(address, *end.ip())?;
    writer.put(port, end.port())
}

pub(super) fn read_end(
    attrs: Attrs<'_>,
    [address, port]: [impl Attribute + 'static; 2],
) -> Result<SocketAddrV4, ReadError> {
    Ok(SocketAddrV4::new(
        attrs.require(address)?,
        attrs.require(port)?,
    ))
}

/// Writes a mapping.
pub fn write_mapping(writer: &mut Writer<'_>, mapping: &MappingReport) -> Result<(), Full> {
    put_subscriber(writer, MappingAttr::Subscriber, mapping.subscriber)?;
    writer.put_some(MappingAttr::B4, mapping.b4)?;
    writer.put(MappingAttr::Protocol, mapping.protocol)?;
    write_end(writer, OUTSIDE, mapping.outside)?;
    write_end(writer, INSIDE, mapping.inside)?;
    writer.put(MappingAttr::Kind, mapping.kind)?;
    writer.put_some(
        MappingAttr::Origin,
        Some(mapping.origin).filter(|&origin| origin != 0),
    )?;
    writer.put_some(MappingAttr::Lifetime, mapping.lifetime)?;
    writer.put(MappingAttr::Idle, mapping.idle)?;
    writer.put(MappingAttr::Peers, mapping.sessions)
}

/// Reads a mapping.
pub fn read_mapping(attrs: Attrs<'_>) -> Result<MappingReport, ReadError> {
    Ok(MappingReport {
        subscriber: attrs.require(MappingAttr::Subscriber)?,
        b4: attrs.get(MappingAttr::B4)?,
        protocol: attrs.require(MappingAttr::Protocol)?,
        inside: read_end(attrs, INSIDE)?,
        outside: read_end(attrs, OUTSIDE)?,
        kind: attrs.require(MappingAttr::Kind)?,
        origin: attrs.get(MappingAttr::Origin)?.unwrap_or(0),
        lifetime: attrs.get(MappingAttr::Lifetime)?,
        idle: attrs.require(MappingAttr::Idle)?,
        sessions: attrs.require(MappingAttr::Peers)?,
    })
}

/// Writes a reservation.
pub fn write_reservation(writer: &mut Writer<'_>, reservation: &Reservation) -> Result<(), Full> {
    writer.put(MappingAttr::B4, reservation.b4)?;
    writer.put(MappingAttr::Protocol, reservation.protocol)?;
    writer.put(MappingAttr::Origin, reservation.origin)?;
    write_end(writer, OUTSIDE, reservation.outside)?;
    (reservation.inside).map_or(Ok(()), |inside| write_end(writer, INSIDE, inside))
}

/// Reads a reservation, without checking it.
pub fn read_reservation(attrs: Attrs<'_>) -> Result<Reservation, ReadError> {
    let is_forwarded = INSIDE.into_iter().any(|attr| attrs.has(attr));
    Ok(Reservation {
        b4: attrs.require(MappingAttr::B4)?,
        protocol: attrs.require(MappingAttr::Protocol)?,
        outside: read_end(attrs, OUTSIDE)?,
        origin: attrs.get(MappingAttr::Origin)?.unwrap_or(0),
        inside: is_forwarded.then(|| read_end(attrs, INSIDE)).transpose()?,
    })
}

/// Writes the state behind a row.
pub fn write_row_state(
    writer: &mut Writer<'_>,
    state: &RowReport,
    is_blocked: bool,
) -> Result<(), Full> {
    (state.b4s.iter().flatten()).try_for_each(|&b4| writer.put(RowStateAttr::B4, b4))?;
    (state.stateful.iter().flatten())
        .try_for_each(|&protocol| writer.put(RowStateAttr::Stateful, protocol))?;
    writer.put(RowStateAttr::Mappings, state.mappings)?;
    writer.put_some(RowStateAttr::Blocked, is_blocked.then_some(()))
}

/// The notification that carries a notice.
pub fn command_of(notice: &Notice) -> Command {
    match notice {
        Notice::BlockAssigned(_) => Command::BlockAssignedNtf,
        Notice::BlockReleased(_) => Command::BlockReleasedNtf,
        Notice::B4Changed(_) => Command::B4ChangedNtf,
        Notice::B4Refused(_) => Command::B4RefusedNtf,
        Notice::Exhausted(_) => Command::ExhaustedNtf,
    }
}

/// Writes what a notice is about.
pub fn write_notice(writer: &mut Writer<'_>, notice: &Notice) -> Result<(), Full> {
    match notice {
        Notice::BlockAssigned(block) | Notice::BlockReleased(block) => {
            writer.nest(Attr::Block, |writer| write_block(writer, block))
        }
        Notice::B4Changed(to) | Notice::B4Refused(to) => writer.nest(Attr::Move, |writer| {
            put_subscriber(writer, MoveAttr::Subscriber, to.subscriber)?;
            writer.put(MoveAttr::B4, to.b4)?;
            writer.put_some(MoveAttr::OldB4, to.old)
        }),
        Notice::Exhausted(limit) => writer.nest(Attr::Exhaustion, |writer| {
            logs::write_exhaustion(writer, limit)
        }),
    }
}

/// Reads the notice of a message, if its command is a notification of the group `monitor`.
pub fn read_notice(command: Command, attrs: Attrs<'_>) -> Result<Option<Notice>, ReadError> {
    let block = || read_block(attrs.require(Attr::Block)?);
    let to = || {
        let attrs: Attrs<'_> = attrs.require(Attr::Move)?;
        Ok(Move {
            subscriber: attrs.require(MoveAttr::Subscriber)?,
            b4: attrs.require(MoveAttr::B4)?,
            old: attrs.get(MoveAttr::OldB4)?,
        })
    };
    Ok(Some(match command {
        Command::BlockAssignedNtf => Notice::BlockAssigned(block()?),
        Command::BlockReleasedNtf => Notice::BlockReleased(block()?),
        Command::B4ChangedNtf => Notice::B4Changed(to()?),
        Command::B4RefusedNtf => Notice::B4Refused(to()?),
        _ => return Ok(None),
    }))
}
