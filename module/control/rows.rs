// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `row-get`, `row-add` and `row-del`.

use core::net::Ipv6Addr;

use super::{Call, Outcome, Refusal};
use crate::device::Aftr;
use crate::engine::nat::{listing, lists, Context, Walk};
use crate::engine::netlink::attr::{Attrs, Full, Writer};
use crate::engine::netlink::{counters, nat, row, Attr, Command, RowAttr};
use crate::engine::prefix::{Prefix, HOST_LEN};
use crate::engine::table::row::Selector;
use crate::engine::table::{self, Assignments, Editor, Key, RowBatch, RowRef};
use crate::engine::verdict::subscriber_limits::Records;
use crate::platform::{relax, ReadGuard, Vec};
use crate::sys::genl::{Page, Progress};
use crate::sys::sched::coarse_now;

/// The most rows of an edit that get a notice each. More would overrun the listeners.
const MAX_ROWS_ANNOUNCED: usize = 4096;

#[inline(never)]
pub(super) fn get(call: &Call<'_>) -> Outcome {
    let aftr = call.device()?;
    let handle = call.handle(&aftr)?;
    let (ipv4, port) = (
        call.attrs.require(Attr::Ipv4)?,
        call.attrs.require(Attr::Port)?,
    );
    // The editor's lock protects the label, and keeps the row in place between the two look-ups.
    let editor = aftr.editor.lock();
    if handle.with_context(|cx| cx.table.owner(ipv4, port).is_none()) {
        return Err(Refusal::NoOwner(ipv4, port));
    }
    call.reply(|writer| {
        writer.put(Attr::Ifindex, handle.origin.ifindex)?;
        handle.with_context(|cx| match cx.table.owner(ipv4, port) {
            Some(row_ref) => describe(
                writer,
                cx,
                &editor,
                row_ref,
                Some(&aftr.subscriber_limits.records()),
            ),
            None => Ok(()),
        })
    })
}

pub(super) fn dump(call: &Call<'_>, page: &mut Page<'_>, next: &mut Key) -> Outcome<Progress> {
    let aftr = call.device()?;
    let b4: Option<Ipv6Addr> = call.attrs.get(Attr::Ipv6)?;
    let only = (b4.map(|b4| Prefix::new(b4, HOST_LEN))).or(call.attrs.get(Attr::Prefix)?);
    let records = call
        .attrs
        .has(Attr::WithCounters)
        .then(|| aftr.subscriber_limits.records());

    let editor = aftr.editor.lock();
    page.set_generation(aftr.table_version());
    call.handle(&aftr)?.with_context(|cx| {
        let first_of = |only: Prefix| {
            (cx.table.locate(only.address())).or_else(|| cx.table.first_row_in(only))
        };
        let start = match only.map(first_of) {
            Some(None) => return Ok(Progress::Done),
            Some(Some(first)) => first.key().max(*next),
            None => *next,
        };
        let is_wanted =
            |row_ref: &RowRef<'_>| only.map_or(true, |only| row_ref.subscriber().overlaps(only));
        let mut rows = cx.table.rows_from(start).take_while(is_wanted);
        call.fill_page(page, |writer| {
            let Some(row_ref) = rows.next() else {
                return Ok(Progress::Done);
            };
            let described = describe(writer, cx, &editor, row_ref, records.as_ref());
            described
                .map(|()| Progress::More)
                .inspect_err(|_| *next = row_ref.key())
        })
    })
}

#[inline(never)]
pub(super) fn add(call: &Call<'_>) -> Outcome {
    let aftr = call.device()?;
    let mut batch = RowBatch::default();
    append(call, &mut batch)?;
    add_all(call, &aftr, &batch)
}

pub(super) fn add_all(call: &Call<'_>, aftr: &Aftr, batch: &RowBatch) -> Outcome {
    let handle = call.handle(aftr)?;
    call.check_unclaimed(batch.rows().filter_map(|row| row.aftr))?;
    let mut editor = aftr.editor.lock();
    check_not_pooled(aftr, batch)?;
    let assignments = Assignments::plan(&aftr.table, &aftr.nat.profiles, batch, false)?;
    let added = editor.add(&aftr.table, batch);
    added.map_err(|error| explain(error, aftr, batch))?;
    assignments.apply(&aftr.table, batch);
    let by_row = batch.count() <= MAX_ROWS_ANNOUNCED;
    if !by_row {
        handle.announce_change(Command::TableChangedNtf, None);
    }
    let mut needs_walk = false;
    for (row, label) in batch.with_labels() {
        if by_row {
            handle.announce_change(Command::RowAddedNtf, Some((row, label)));
        }
        needs_walk |= handle.with_context(|cx| aftr.nat.refresh(cx, row.subscriber()));
        relax();
    }
    if needs_walk {
        handle.walk(Walk::reconcile);
    }
    call.catch_up_with(aftr);
    Ok(())
}

#[inline(never)]
pub(super) fn del(call: &Call<'_>) -> Outcome {
    let aftr = call.device()?;
    call.attrs.require::<Attrs<'_>>(Attr::Row)?;
    let mut selectors = Vec::default();
    for attrs in call.attrs.all(Attr::Row) {
        selectors.push(row::read_selector(attrs?)?)?;
    }
    delete_all(call, &aftr, &selectors)
}

pub(super) fn delete_all(call: &Call<'_>, aftr: &Aftr, selectors: &[Selector]) -> Outcome {
    let handle = call.handle(aftr)?;
    let mut editor = aftr.editor.lock();
    let before = aftr.table.rows();
    let by_row = || before.saturating_sub(aftr.table.rows()) <= MAX_ROWS_ANNOUNCED;
    let records = aftr.subscriber_limits.records();
    let removed = editor.remove(&aftr.table, selectors, |row, label| {
        if by_row() {
            handle.announce_change(Command::RowRemovedNtf, Some((row, label)));
        }
        records.forget(row.subscriber());
        handle.with_context(|cx| aftr.nat.refresh(cx, row.subscriber()));
        relax();
    });
    removed.map_err(|error| explain(error, aftr, &RowBatch::default()))?;
    if !by_row() {
        handle.announce_change(Command::TableChangedNtf, None);
    }
    call.catch_up_with(aftr);
    Ok(())
}

/// Refuses rows on addresses of the pool. The caller must hold the editor.
pub(super) fn check_not_pooled(aftr: &Aftr, batch: &RowBatch) -> Outcome {
    let pooled = lists::first_in_pool(&aftr.nat, batch.rows().map(|row| row.ipv4))?;
    pooled.map_or(Ok(()), |address| Err(Refusal::InPool(address)))
}

/// Checks the request's rows, of which there must be one at least, and appends them.
pub(super) fn append(call: &Call<'_>, batch: &mut RowBatch) -> Outcome {
    call.attrs.require::<Attrs<'_>>(Attr::Row)?;
    for attrs in call.attrs.all(Attr::Row) {
        let (row, label, profile) = row::read(attrs?)?;
        batch.push(row, label)?;
        profile.map_or(Ok(()), |name| batch.name_profile(name))?;
    }
    Ok(())
}

/// Names the rows behind an error about `batch`.
pub(super) fn explain(error: table::Error, aftr: &Aftr, batch: &RowBatch) -> Refusal {
    match error {
        table::Error::NoMemory => Refusal::NoMemory,
        table::Error::TooManyRows => Refusal::TooManyRows,
        table::Error::NoSuchRow(b4) => Refusal::NoSuchRow(b4),
        table::Error::Nested(outer, inner) => Refusal::Nested(outer, inner),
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
                .map(RowRef::subscriber);
            Refusal::PortTaken(ipv4, port, owner.unwrap_or_default())
        }
    }
}

/// Writes a row. With `records`, the row comes with its counters and its state.
fn describe<'a>(
    writer: &mut Writer<'_>,
    cx: &Context<'a>,
    editor: &Editor,
    row_ref: RowRef<'a>,
    records: Option<&Records<'_>>,
) -> Result<(), Full> {
    writer.nest(Attr::Row, |writer| {
        row::write(writer, &row_ref.row(), editor.label(row_ref))?;
        writer.put_some(RowAttr::Profile, cx.profile_name(row_ref.profile()))?;
        if let Some(records) = records {
            writer.nest(RowAttr::Counters, |writer| {
                counters::write_row(writer, &row_ref.counters())?;
                let record = records.get(row_ref.subscriber());
                record.map_or(Ok(()), |record| {
                    counters::write_record(writer, &record, coarse_now())
                })
            })?;
            let state = listing::report_row(cx, row_ref);
            let is_blocked = cx.is_blocked(state.b4s[0].unwrap_or(row_ref.subscriber().address()));
            writer.nest(RowAttr::State, |writer| {
                nat::write_row_state(writer, &state, is_blocked)
            })?;
        }
        Ok(())
    })
}
