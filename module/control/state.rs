// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The commands for blocks, mappings and reservations.

use core::net::SocketAddrV4;

use super::{Call, Outcome, Refusal};
use crate::device::Aftr;
use crate::engine::nat::{listing, BlockReport, Context, Filter, Walk};
use crate::engine::netlink::attr::{Full, Writer};
use crate::engine::netlink::{counters, logs, nat, Attr, BlockAttr};
use crate::engine::prefix::{Prefix, HOST_LEN};
use crate::engine::settings::reservation::{Reservation, ReservationError};
use crate::engine::verdict::subscriber_limits::Records;
use crate::platform::relax;
use crate::sys::genl::{Page, Progress};

#[inline(never)]
pub(super) fn get_block(call: &Call<'_>) -> Outcome {
    let aftr = call.device()?;
    let handle = call.handle(&aftr)?;
    let end = SocketAddrV4::new(
        call.attrs.require(Attr::Ipv4)?,
        call.attrs.require(Attr::Port)?,
    );
    let block = handle.with_context(|cx| listing::report_block(cx, end));
    let block = block.ok_or(Refusal::NoOwner(*end.ip(), end.port()))?;
    call.reply(|writer| {
        writer.put(Attr::Ifindex, handle.origin.ifindex)?;
        handle.with_context(|cx| {
            describe_block(writer, &aftr.subscriber_limits.records(), cx, &block)
        })
    })
}

pub(super) fn dump_blocks(
    call: &Call<'_>,
    page: &mut Page<'_>,
    walk: &mut Walk,
) -> Outcome<Progress> {
    let only = call.attrs.get(Attr::Prefix)?;
    let aftr = call.device()?;
    let records = aftr.subscriber_limits.records();
    dump(call, &aftr, page, walk, |writer, cx, walk| {
        walk.list_blocks(cx, only, |block| {
            describe_block(writer, &records, cx, block)
        })
    })
}

pub(super) fn dump_mappings(
    call: &Call<'_>,
    page: &mut Page<'_>,
    walk: &mut Walk,
) -> Outcome<Progress> {
    let filter = filter(call)?;
    dump(call, &*call.device()?, page, walk, |writer, cx, walk| {
        walk.list_mappings(cx, &filter, |mapping| {
            writer.nest(Attr::Mapping, |writer| nat::write_mapping(writer, mapping))
        })
    })
}

pub(super) fn dump_usage(
    call: &Call<'_>,
    page: &mut Page<'_>,
    walk: &mut Walk,
) -> Outcome<Progress> {
    let only = call.attrs.get(Attr::Prefix)?;
    dump(call, &*call.device()?, page, walk, |writer, cx, walk| {
        walk.list_usage(cx, only, |usage| {
            writer.nest(Attr::Usage, |writer| nat::write_usage(writer, usage))
        })
    })
}

pub(super) fn dump_flow_records(
    call: &Call<'_>,
    page: &mut Page<'_>,
    walk: &mut Walk,
) -> Outcome<Progress> {
    dump(call, &*call.device()?, page, walk, |writer, cx, walk| {
        walk.take_flow_records(cx, |subscriber, entry| {
            writer.nest(Attr::FlowRecord, |writer| {
                logs::write_flow(writer, subscriber, entry)
            })
        })
    })
}

#[inline(never)]
pub(super) fn flush(call: &Call<'_>) -> Outcome {
    let (aftr, filter) = (call.device()?, filter(call)?);
    let handle = call.handle(&aftr)?;
    let of_row = handle.with_context(|cx| aftr.nat.flush_row(cx, &filter));
    let mut flushed = of_row.unwrap_or(0);
    if of_row.is_none() {
        handle.walk(|walk, cx| flushed = flushed.saturating_add(walk.flush(cx, &filter)));
    }
    call.reply(|writer| {
        writer.put(Attr::Ifindex, handle.origin.ifindex)?;
        writer.put(Attr::MappingCount, flushed)
    })
}

#[inline(never)]
pub(super) fn change_reservation(
    call: &Call<'_>,
    change: impl Fn(&Context<'_>, &Reservation) -> Result<(), ReservationError>,
) -> Outcome {
    let aftr = call.device()?;
    let reservation = nat::read_reservation(call.attrs.require(Attr::Mapping)?)?;
    let handle = call.handle(&aftr)?;
    // The editor's lock keeps the port with its subscriber until the reservation is made.
    let _editor = aftr.editor.lock();
    (handle.with_context(|cx| change(cx, &reservation))).map_err(Refusal::Reservation)
}

#[inline(never)]
pub(super) fn forget(call: &Call<'_>) -> Outcome {
    let aftr = call.device()?;
    let named: Prefix = call.attrs.require(Attr::Prefix)?;
    let subscriber = call.handle(&aftr)?.with_context(|cx| {
        let subscriber = match cx.table.locate(named.address()) {
            Some(row) => row.subscriber(),
            None => Prefix::new(named.address(), cx.settings.subscriber_mask),
        };
        let is_meant = [HOST_LEN, subscriber.length()].contains(&named.length());
        (is_meant && aftr.nat.forget(cx, subscriber)).then_some(subscriber)
    });
    aftr.subscriber_limits
        .records()
        .forget(subscriber.ok_or(Refusal::NoState(named))?);
    Ok(())
}

fn filter(call: &Call<'_>) -> Outcome<Filter> {
    Ok(nat::read_filter(
        call.attrs.get(Attr::Mapping)?.unwrap_or_default(),
    )?)
}

/// Fills a page with the steps of a walk.
pub(super) fn dump(
    call: &Call<'_>,
    aftr: &Aftr,
    page: &mut Page<'_>,
    walk: &mut Walk,
    step: impl Fn(&mut Writer<'_>, &Context<'_>, &mut Walk) -> Result<(), Full>,
) -> Outcome<Progress> {
    let handle = call.handle(aftr)?;
    call.fill_page(page, |writer| {
        relax();
        handle.with_context(|cx| step(writer, cx, walk))?;
        Ok(if walk.is_done() {
            Progress::Done
        } else {
            Progress::More
        })
    })
}

fn describe_block(
    writer: &mut Writer<'_>,
    records: &Records<'_>,
    cx: &Context<'_>,
    report: &BlockReport,
) -> Result<(), Full> {
    let is_blocked = report.block.b4.is_some_and(|b4| cx.is_blocked(b4));
    let record = records.get(report.block.subscriber).unwrap_or_default();
    writer.nest(Attr::Block, |writer| {
        nat::write_block(writer, &report.block)?;
        writer.put(BlockAttr::Mappings, report.mappings)?;
        let directions = [BlockAttr::Upstream, BlockAttr::Downstream];
        for (direction, traffic) in directions.into_iter().zip(report.traffic) {
            writer.nest(direction, |writer| counters::write_traffic(writer, traffic))?;
        }
        writer.put_some(BlockAttr::Blocked, is_blocked.then_some(()))?;
        writer.put_some(BlockAttr::Retired, report.is_retired.then_some(()))?;
        writer.put_some(BlockAttr::Profile, cx.profile_name(report.profile))?;
        record.drops().try_for_each(|(reason, count)| {
            writer.nest(BlockAttr::RecentDrop, |writer| {
                counters::write_drop(writer, reason, count)
            })
        })
    })
}
