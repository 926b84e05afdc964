// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `row-get`, `row-add` and `row-del`.

use core::net::{Ipv4Addr, Ipv6Addr};

use super::{write_into, Call, Outcome, Refusal};
use crate::device::Aftr;
use crate::engine::netlink::attr::{Attrs, Full, Writer};
use crate::engine::netlink::{counters, row, Attr, RowAttr};
use crate::engine::table::{self, Batch, Editor, Entry, Key};
use crate::platform::{ReadGuard, Vec};
use crate::sys::genl::{Page, Progress};
use crate::sys::sched::coarse_now;

pub(super) fn get(call: &Call<'_>) -> Outcome {
    let (ifindex, aftr) = (call.ifindex()?, call.device()?);
    let (ipv4, port) = (
        call.attrs.require(Attr::Ipv4)?,
        call.attrs.require(Attr::Port)?,
    );
    // The lock protects the label, and keeps the row in place between the two look-ups.
    let editor = aftr.editor.lock();
    if aftr
        .table
        .read(&ReadGuard::new())
        .owner(ipv4, port)
        .is_none()
    {
        return Err(Refusal::NoOwner(ipv4, port));
    }
    call.reply(|writer| {
        writer.put(Attr::Ifindex, ifindex)?;
        let guard = ReadGuard::new();
        let owner = aftr.table.read(&guard).owner(ipv4, port);
        owner.map_or(Ok(()), |entry| {
            describe(writer, &aftr, &editor, entry, true)
        })
    })
}

pub(super) fn dump(call: &Call<'_>, page: &mut Page<'_>, next: &mut Key) -> Outcome<Progress> {
    let (ifindex, aftr) = (call.ifindex()?, call.device()?);
    let only: Option<Ipv6Addr> = call.attrs.get(Attr::Ipv6)?;
    let with_counters = call.attrs.has(Attr::WithCounters);
    let start = only.map_or(*next, |b4| {
        Key::new(b4, Ipv4Addr::UNSPECIFIED, 0).max(*next)
    });

    let editor = aftr.editor.lock();
    page.set_generation(aftr.table_version());
    let guard = ReadGuard::new();
    let mut rows = aftr
        .table
        .read(&guard)
        .rows_from(start)
        .take_while(|entry| only.map_or(true, |b4| b4 == entry.b4()))
        .peekable();
    let Some(first) = rows.next() else {
        return Ok(Progress::Done);
    };
    let fill = |writer: &mut Writer<'_>| {
        writer.put(Attr::Ifindex, ifindex)?;
        describe(writer, &aftr, &editor, first, with_counters)?;
        while rows
            .next_if(|&entry| describe(writer, &aftr, &editor, entry, with_counters).is_ok())
            .is_some()
        {}
        Ok(())
    };
    page.put(call.request, |buffer| write_into(buffer, fill))
        .ok_or(Refusal::PageTooSmall)?;
    Ok(match rows.next() {
        Some(left_over) => {
            *next = left_over.key();
            Progress::More
        }
        None => Progress::Done,
    })
}

pub(super) fn add(call: &Call<'_>) -> Outcome {
    let aftr = call.device()?;
    let mut batch = Batch::default();
    append(call, &mut batch)?;
    call.check_unclaimed(batch.rows().filter_map(|row| row.aftr))?;
    let mut editor = aftr.editor.lock();
    editor
        .add(&aftr.table, &batch)
        .map_err(|error| explain(error, &aftr, &batch))
}

pub(super) fn del(call: &Call<'_>) -> Outcome {
    let aftr = call.device()?;
    call.attrs.require::<Attrs<'_>>(Attr::Row)?;
    let mut selectors = Vec::default();
    for attrs in call.attrs.all(Attr::Row) {
        selectors.push(row::read_selector(attrs?)?)?;
    }
    let mut editor = aftr.editor.lock();
    let removed = editor.remove(&aftr.table, &selectors, |b4| aftr.offenders.forget(b4));
    removed.map_err(|error| explain(error, &aftr, &Batch::default()))
}

/// Checks the request's rows, of which there must be one at least, and appends them.
pub(super) fn append(call: &Call<'_>, batch: &mut Batch) -> Outcome {
    call.attrs.require::<Attrs<'_>>(Attr::Row)?;
    for attrs in call.attrs.all(Attr::Row) {
        let (row, label) = row::read(attrs?)?;
        batch.push(row, label)?;
    }
    Ok(())
}

/// Names the rows behind an error about `batch`.
pub(super) fn explain(error: table::Error, aftr: &Aftr, batch: &Batch) -> Refusal {
    match error {
        table::Error::NoMemory => Refusal::NoMemory,
        table::Error::TooManyRows => Refusal::TooManyRows,
        table::Error::NoSuchRow(b4) => Refusal::NoSuchRow(b4),
        table::Error::Overlap(ipv4, port) => {
            let numbered = batch.rows().zip(1..);
            let mut holders = numbered.filter(|(row, _)| row.holds(ipv4, port));
            if let (Some((_, first)), Some((_, second))) = (holders.next(), holders.next()) {
                return Refusal::Overlap([first, second], ipv4, port);
            }
            let owner = aftr
                .table
                .read(&ReadGuard::new())
                .owner(ipv4, port)
                .map(Entry::b4);
            Refusal::PortTaken(ipv4, port, owner.unwrap_or(Ipv6Addr::UNSPECIFIED))
        }
    }
}

fn describe(
    writer: &mut Writer<'_>,
    aftr: &Aftr,
    editor: &Editor,
    entry: Entry<'_>,
    with_counters: bool,
) -> Result<(), Full> {
    writer.nest(Attr::Row, |writer| {
        row::write(writer, &entry.row(), editor.label(entry))?;
        if with_counters {
            writer.nest(RowAttr::Counters, |writer| {
                counters::write_row(writer, &entry.counters())?;
                let record = aftr.offenders.record(entry.b4());
                record.map_or(Ok(()), |record| {
                    counters::write_record(writer, &record, coarse_now())
                })
            })?;
        }
        Ok(())
    })
}
