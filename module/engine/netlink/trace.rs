// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Described packets and their outcomes on the wire.

use super::attr::{Attrs, Full, ReadError, Writer};
use super::nat::{put_subscriber, read_end, write_end};
use super::{OutcomeAttr, PacketAttr};
use crate::engine::verdict::trace::{Description, Outcome};

const SOURCE: [PacketAttr; 2] = [PacketAttr::Source, PacketAttr::SourcePort];
const DESTINATION: [PacketAttr; 2] = [PacketAttr::Destination, PacketAttr::DestinationPort];

/// Writes a description.
pub fn write_packet(writer: &mut Writer<'_>, packet: &Description) -> Result<(), Full> {
    writer.put_some(PacketAttr::B4, packet.b4)?;
    writer.put_some(PacketAttr::Aftr, packet.aftr)?;
    writer.put(PacketAttr::Protocol, packet.protocol)?;
    write_end(writer, SOURCE, packet.source)?;
    write_end(writer, DESTINATION, packet.destination)?;
    writer.put(PacketAttr::Length, packet.length)?;
    writer.put(PacketAttr::Ttl, packet.ttl)?;
    writer.put_some(PacketAttr::DontFragment, packet.dont_fragment.then_some(()))?;
    writer.put(PacketAttr::Control, packet.control)
}

/// Reads a description.
pub fn read_packet(attrs: Attrs<'_>) -> Result<Description, ReadError> {
    Ok(Description {
        b4: attrs.get(PacketAttr::B4)?,
        aftr: attrs.get(PacketAttr::Aftr)?,
        protocol: attrs.require(PacketAttr::Protocol)?,
        source: read_end(attrs, SOURCE)?,
        destination: read_end(attrs, DESTINATION)?,
        length: attrs.require(PacketAttr::Length)?,
        ttl: attrs.require(PacketAttr::Ttl)?,
        dont_fragment: attrs.has(PacketAttr::DontFragment),
        control: attrs.require(PacketAttr::Control)?,
    })
}

/// Writes an outcome, without its row.
pub fn write_outcome(writer: &mut Writer<'_>, outcome: &Outcome<'_>) -> Result<(), Full> {
    use OutcomeAttr::*;
    writer.put(Fate, outcome.fate.number())?;
    writer.put_some(Reason, outcome.reason.map(|reason| reason.number()))?;
    writer.put_some(Reply, outcome.reply.map(|reply| reply.number()))?;
    if let Some(holder) = outcome.holder {
        put_subscriber(writer, Subscriber, holder.subscriber())?;
    }
    writer.put_some(B4, outcome.tunnel.map(|tunnel| tunnel.b4))?;
    writer.put_some(Aftr, outcome.tunnel.map(|tunnel| tunnel.aftr))?;
    writer.put_some(
        Ipv4,
        outcome
            .translated
            .map(|end| *end.ip())
            .filter(|ip| !ip.is_unspecified()),
    )?;
    writer.put_some(
        Port,
        outcome
            .translated
            .map(|end| end.port())
            .filter(|&port| port != 0),
    )?;
    writer.put_some(Fragmented, outcome.is_fragmented.then_some(()))?;
    writer.put(FastPath, u8::from(outcome.is_fast))
}
