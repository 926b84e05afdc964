// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Counters on the wire.

use super::attr::{Full, Writer};
use super::{DropAttr, RefusedAttr, RowCountersAttr, TrafficAttr};
use crate::engine::collections::rate_limit::{Instant, SECOND};
use crate::engine::counters::{Reason, RowCounters, Traffic};
use crate::engine::verdict::subscriber_limits::Record;

/// Writes packets and bytes.
pub fn write_traffic(writer: &mut Writer<'_>, traffic: Traffic) -> Result<(), Full> {
    writer.put(TrafficAttr::Packets, traffic.packets)?;
    writer.put(TrafficAttr::Bytes, traffic.bytes)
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

/// Writes a subscriber's record, among the counters of one of its rows.
pub fn write_record(writer: &mut Writer<'_>, record: &Record, now: Instant) -> Result<(), Full> {
    for (reason, count) in record.drops() {
        writer.nest(RowCountersAttr::RecentDrop, |writer| {
            write_drop(writer, reason, count)
        })?;
    }
    let Some(refused) = record.last_refused else {
        return Ok(());
    };
    writer.nest(RowCountersAttr::LastRefused, |writer| {
        writer.put(RefusedAttr::Ipv4, refused.ipv4)?;
        writer.put_some(RefusedAttr::Port, refused.port)?;
        writer.put(RefusedAttr::Protocol, refused.protocol)?;
        writer.put(RefusedAttr::Reason, refused.reason.number())?;
        writer.put(RefusedAttr::Age, now.saturating_sub(refused.at) / SECOND)
    })
}
