// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `device-get` and `device-set`.

use super::{Call, Outcome, Refusal};
use crate::datapath::has_obstacle;
use crate::device::Aftr;
use crate::engine::counters::Direction;
use crate::engine::nat::{Share, Walk};
use crate::engine::netlink::attr::{Attrs, Full, Writer};
use crate::engine::netlink::{counters, interfaces, settings, Attr, EventAttr, TrafficAttr};
use crate::engine::settings::interfaces::Obstacle;
use crate::engine::settings::Pair;
use crate::platform::{new_arc, ReadGuard};
use crate::sys::genl::{Page, Progress};
use crate::sys::ingress::{self, Wiring};

#[inline(never)]
pub(super) fn get(call: &Call<'_>) -> Outcome {
    let (ifindex, aftr) = (call.ifindex()?, call.device()?);
    call.reply(|writer| describe(call, writer, ifindex, &aftr))
}

pub(super) fn dump(call: &Call<'_>, page: &mut Page<'_>, next: &mut u32) -> Outcome<Progress> {
    for (on_page, (ifindex, aftr)) in call.devices_from(*next).enumerate() {
        *next = ifindex;
        let fill = |buffer: &mut [u8]| {
            Writer::fill(buffer, |writer| describe(call, writer, ifindex, &aftr))
        };
        match page.put(call.request, fill) {
            None if on_page == 0 => return Err(Refusal::PageTooSmall),
            None => return Ok(Progress::More),
            Some(()) => {}
        }
    }
    Ok(Progress::Done)
}

#[inline(never)]
pub(super) fn set(call: &Call<'_>) -> Outcome {
    let aftr = call.device()?;
    let _writer = aftr.settings_writer.lock();
    let old = aftr.current_settings();
    let attrs = call.attrs.require(Attr::Settings)?;
    let new = settings::read(attrs, &old)?;
    new.check().map_err(Refusal::Settings)?;
    if new.local != old.local {
        call.check_unclaimed(new.local.into_iter())?;
    }
    let handle = call.handle(&aftr)?;
    let new = new_arc(new)?;
    // Whoever can raise the limits is charged for the memory that they allow.
    aftr.charge_to_current(handle.origin.net)?;
    // This is the last step that can fail, so the options change all together or not at all.
    if interfaces::are_among(attrs) {
        set_interfaces(call, &aftr, attrs)?;
    }
    if old.pair == Pair::None && new.pair != Pair::None {
        // A device with state has been serving alone, and goes on so until it meets its partner.
        let has_served = aftr.nat.mappings() != 0 || aftr.nat.pool.blocks() != 0;
        (aftr.nat.pool).set_share(if has_served {
            Share::All
        } else {
            Share::Nothing
        });
    }
    // This waits for the readers of the old options, so that none checks state against them after
    // the change is noted.
    drop(aftr.settings.replace(Some(new)));
    aftr.nat.note_change();
    handle.walk(Walk::reconcile);
    Ok(())
}

#[inline(never)]
fn set_interfaces(call: &Call<'_>, aftr: &Aftr, attrs: Attrs<'_>) -> Outcome {
    let ifindex = call.ifindex()?;
    let set = |named: &Aftr, wiring: &mut Wiring<'_>| {
        core::ptr::eq(named, aftr)
            .then_some(())
            .ok_or(Refusal::NoSuchDevice(ifindex))?;
        // RTNL keeps the names from following a rename between this copy and the change.
        let mut new = aftr.interfaces.names.lock().clone();
        interfaces::read_into(attrs, &mut new)?;
        if new.has_fast_path() && !ingress::IS_SUPPORTED {
            return Err(Refusal::NoFastPath);
        }
        if new.has_fast_path() {
            aftr.per_cpu.allocate_fast_caches()?;
        }
        aftr.interfaces
            .set(wiring, &new)
            .map_err(Refusal::HookFailed)
    };
    let outcome = call.control.links.rewire(call.request.net(), ifindex, set);
    outcome.unwrap_or(Err(Refusal::NoSuchDevice(ifindex)))
}

fn describe(
    call: &Call<'_>,
    writer: &mut Writer<'_>,
    ifindex: u32,
    aftr: &Aftr,
) -> Result<(), Full> {
    writer.put(Attr::Ifindex, ifindex)?;
    let names = aftr.interfaces.names.lock();
    writer.nest(Attr::Settings, |writer| {
        settings::write(writer, &aftr.current_settings())?;
        interfaces::write(writer, &names)
    })?;
    let is_met = |&&obstacle: &&Obstacle| {
        call.with_device(ifindex, aftr, |device| has_obstacle(aftr, device, obstacle)) == Some(true)
    };
    for obstacle in Obstacle::ALL
        .iter()
        .filter(|_| names.has_fast_path())
        .filter(is_met)
    {
        writer.put(Attr::FastPathObstacle, obstacle.number())?;
    }
    drop(names);
    writer.put(Attr::RowCount, aftr.table.rows() as u32)?;
    writer.put(Attr::DynamicRowCount, aftr.table.dynamic_rows() as u32)?;
    writer.put(Attr::Generation, aftr.table.generation())?;
    writer.put(Attr::MappingCount, aftr.nat.mappings())?;
    writer.put(Attr::NearLimitCount, aftr.nat.subscribers_near_limit())?;
    writer.put(Attr::BlockCount, aftr.nat.pool.blocks())?;
    writer.put(
        Attr::Share,
        aftr.nat.pool.share(aftr.settings(&ReadGuard::new())),
    )?;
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
    writer.put(TrafficAttr::FastPackets, aftr.stats.fast_packets(direction))?;
    aftr.stats
        .drops(direction)
        .filter(|&(_, count)| count != 0)
        .try_for_each(|(reason, count)| {
            writer.nest(TrafficAttr::Drop, |writer| {
                counters::write_drop(writer, reason, count)
            })
        })
}
