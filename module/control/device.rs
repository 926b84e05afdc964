// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `device-get` and `device-set`.

use super::{Call, Outcome, Refusal};
use crate::device::Aftr;
use crate::engine::counters::Direction;
use crate::engine::nat::Walk;
use crate::engine::netlink::attr::{Full, Writer};
use crate::engine::netlink::{counters, settings, Attr, EventAttr, TrafficAttr};
use crate::platform::new_arc;
use crate::sys::genl::{Page, Progress};

pub(super) fn get(call: &Call<'_>) -> Outcome {
    let (ifindex, aftr) = (call.ifindex()?, call.device()?);
    call.reply(|writer| describe(writer, ifindex, &aftr))
}

pub(super) fn dump(call: &Call<'_>, page: &mut Page<'_>, next: &mut u32) -> Outcome<Progress> {
    for (on_page, (ifindex, aftr)) in call.devices_from(*next).enumerate() {
        *next = ifindex;
        let fill =
            |buffer: &mut [u8]| Writer::fill(buffer, |writer| describe(writer, ifindex, &aftr));
        match page.put(call.request, fill) {
            None if on_page == 0 => return Err(Refusal::PageTooSmall),
            None => return Ok(Progress::More),
            Some(()) => {}
        }
    }
    Ok(Progress::Done)
}

pub(super) fn set(call: &Call<'_>) -> Outcome {
    let aftr = call.device()?;
    let _writer = aftr.settings_writer.lock();
    let old = aftr.current_settings();
    let new = settings::read(call.attrs.require(Attr::Settings)?, &old)?;
    new.check().map_err(Refusal::Settings)?;
    if new.local != old.local {
        call.check_unclaimed(new.local.into_iter())?;
    }
    let site = call.site(&aftr)?;
    let new = new_arc(new)?;
    // Whoever can raise the limits pays for what they allow.
    aftr.charge_to_current(site.origin.net)?;
    // Nobody may check state against the old options once the change is noted.
    drop(aftr.settings.replace(Some(new)));
    aftr.nat.note_change();
    site.walk(Walk::reconcile);
    Ok(())
}

fn describe(writer: &mut Writer<'_>, ifindex: u32, aftr: &Aftr) -> Result<(), Full> {
    writer.put(Attr::Ifindex, ifindex)?;
    writer.nest(Attr::Settings, |writer| {
        settings::write(writer, &aftr.current_settings())
    })?;
    writer.put(Attr::RowCount, aftr.table.rows() as u32)?;
    writer.put(Attr::DynamicRowCount, aftr.table.dynamic_rows() as u32)?;
    writer.put(Attr::Generation, aftr.table.generation())?;
    writer.put(Attr::MappingCount, aftr.nat.mappings())?;
    writer.put(Attr::BlockCount, aftr.nat.pool.blocks())?;
    writer.nest(Attr::Upstream, |writer| {
        describe_direction(writer, aftr, Direction::Upstream)
    })?;
    writer.nest(Attr::Downstream, |writer| {
        describe_direction(writer, aftr, Direction::Downstream)
    })?;
    aftr.stats
        .events()
        .filter(|&(_, count)| count != 0)
        .try_for_each(|(event, count)| {
            writer.nest(Attr::Event, |writer| {
                writer.put(EventAttr::Kind, event.number())?;
                writer.put(EventAttr::Count, count)
            })
        })
}

fn describe_direction(
    writer: &mut Writer<'_>,
    aftr: &Aftr,
    direction: Direction,
) -> Result<(), Full> {
    counters::write_traffic(writer, aftr.stats.traffic(direction))?;
    aftr.stats
        .drops(direction)
        .filter(|&(_, count)| count != 0)
        .try_for_each(|(reason, count)| {
            writer.nest(TrafficAttr::Drop, |writer| {
                counters::write_drop(writer, reason, count)
            })
        })
}
