// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Counters on the wire.

use super::attr::{Attrs, Full, ReadError, Writer};
use super::{DropAttr, RowCountersAttr, TrafficAttr};
use crate::engine::counters::{Reason, RowCounters, Traffic};

/// Writes packets and bytes.
pub fn write_traffic(writer: &mut Writer<'_>, traffic: Traffic) -> Result<(), Full> {
    writer.put(TrafficAttr::Packets, traffic.packets)?;
    writer.put(TrafficAttr::Bytes, traffic.bytes)
}

/// Reads packets and bytes.
pub fn read_traffic(attrs: Attrs<'_>) -> Result<Traffic, ReadError> {
    Ok(Traffic {
        packets: attrs.require(TrafficAttr::Packets)?,
        bytes: attrs.require(TrafficAttr::Bytes)?,
    })
}

/// Writes the drops for one reason.
pub fn write_drop(writer: &mut Writer<'_>, reason: Reason, count: u64) -> Result<(), Full> {
    writer.put(DropAttr::Reason, reason.number())?;
    writer.put(DropAttr::Count, count)
}

/// Writes the counters of a row.
pub fn write_row(writer: &mut Writer<'_>, counters: &RowCounters) -> Result<(), Full> {
    use RowCountersAttr::*;
    writer.nest(Upstream, |writer| write_traffic(writer, counters.upstream))?;
    writer.nest(Downstream, |writer| {
        write_traffic(writer, counters.downstream)
    })?;
    writer.put(Drops, counters.drops)
}

/// Reads the counters of a row.
pub fn read_row(attrs: Attrs<'_>) -> Result<RowCounters, ReadError> {
    use RowCountersAttr::*;
    Ok(RowCounters {
        upstream: read_traffic(attrs.require(Upstream)?)?,
        downstream: read_traffic(attrs.require(Downstream)?)?,
        drops: attrs.require(Drops)?,
    })
}
