// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Records of flows and of exhausted limits on the wire.

use super::attr::{Attrs, Full, Indexed, ReadError, Writer};
use super::nat::{put_subscriber, write_end};
use super::{ExhaustionAttr, FlowRecordAttr};
use crate::engine::nat::{Ends, Exhaustion, FlowEntry};
use crate::engine::prefix::Prefix;

/// Writes the record of a subscriber's flow.
pub fn write_flow(
    writer: &mut Writer<'_>,
    subscriber: Prefix,
    entry: &FlowEntry,
) -> Result<(), Full> {
    use FlowRecordAttr::*;
    writer.put(Time, entry.time)?;
    writer.put_some(End, entry.is_end.then_some(()))?;
    put_subscriber(writer, Subscriber, subscriber)?;
    writer.put(Protocol, entry.ends.protocol)?;
    write_end(writer, [Ipv4, Port], entry.ends.outside)?;
    write_end(writer, [InsideIpv4, InsidePort], entry.ends.inside)?;
    (entry.remote).map_or(Ok(()), |remote| {
        write_end(writer, [RemoteIpv4, RemotePort], remote)
    })
}

/// Reads the record of a flow, and its subscriber.
pub fn read_flow(attrs: Attrs<'_>) -> Result<(Prefix, FlowEntry), ReadError> {
    use FlowRecordAttr::*;
    let attrs = Indexed::<{ FlowRecordAttr::ALL.len() + 1 }>::new(attrs);
    let end = |address, port| {
        Ok(core::net::SocketAddrV4::new(
            attrs.require(address)?,
            attrs.require(port)?,
        ))
    };
    let entry = FlowEntry {
        time: attrs.require(Time)?,
        is_end: attrs.has(End),
        ends: Ends {
            protocol: attrs.require(Protocol)?,
            inside: end(InsideIpv4, InsidePort)?,
            outside: end(Ipv4, Port)?,
        },
        remote: (attrs.has(RemoteIpv4))
            .then(|| end(RemoteIpv4, RemotePort))
            .transpose()?,
    };
    Ok((attrs.require(Subscriber)?, entry))
}

/// Writes an exhausted limit.
pub fn write_exhaustion(writer: &mut Writer<'_>, limit: &Exhaustion) -> Result<(), Full> {
    put_subscriber(writer, ExhaustionAttr::Subscriber, limit.subscriber)?;
    writer.put_some(ExhaustionAttr::Ipv4, limit.ipv4)?;
    writer.put(ExhaustionAttr::Protocol, limit.protocol)?;
    writer.put(ExhaustionAttr::Reason, limit.reason)?;
    writer.put(ExhaustionAttr::Limit, limit.limit)
}

/// Reads an exhausted limit.
pub fn read_exhaustion(attrs: Attrs<'_>) -> Result<Exhaustion, ReadError> {
    Ok(Exhaustion {
        subscriber: attrs.require(ExhaustionAttr::Subscriber)?,
        ipv4: attrs.get(ExhaustionAttr::Ipv4)?,
        protocol: attrs.require(ExhaustionAttr::Protocol)?,
        reason: attrs.require(ExhaustionAttr::Reason)?,
        limit: attrs.require(ExhaustionAttr::Limit)?,
    })
}
