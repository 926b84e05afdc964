// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes and removes static reservations.

use crate::engine::nat::session::{Inside, Kind, Mapping, Outside, Part};
use crate::engine::nat::state::{admission, Context, Holder, Subscriber};
use crate::engine::settings::reservation::{Reservation, ReservationError, CONFIGURED};
use crate::platform::NoMemory;

/// Makes a reservation, in place of any mappings that packets have made at its two ends.
pub fn add(cx: &Context<'_>, reservation: &Reservation) -> Result<(), ReservationError> {
    // A configuration that a running device has taken must also start a new one, after any change of quota.
    let quota = match reservation.origin {
        CONFIGURED => Quota::Waived,
        _ => Quota::Enforced,
    };
    add_to_holder(cx, reservation, quota)
}

#[derive(Clone, Copy, PartialEq)]
enum Quota {
    Enforced,
    Waived,
}

fn add_to_holder(
    cx: &Context<'_>,
    reservation: &Reservation,
    quota: Quota,
) -> Result<(), ReservationError> {
    reservation.check()?;
    reservation.check_inside(&cx.settings.inside_ranges)?;
    let holder = holder(cx, reservation)?;
    if !holder.translates(cx.settings) {
        return Err(ReservationError::StrictRow);
    }
    let added = cx.nat.with_or_create(cx, holder, |subscriber| {
        let added = insert(reservation, subscriber, holder, quota);
        subscriber.tidy();
        added
    });
    added.map_err(|_| ReservationError::NoMemory)?
}

/// Brings back a reservation that a subscriber has had, whatever its quota is now. A subscriber of the pool
/// first borrows the port's block, if that is free. `b4` must then be the B4's own address.
pub fn restore(cx: &Context<'_>, reservation: &Reservation) -> Result<(), ReservationError> {
    let (end, b4) = (reservation.outside, reservation.b4);
    let (None, Some(holder @ Holder::Pool(_))) = (cx.holder_of(end), cx.identify(b4)) else {
        return add_to_holder(cx, reservation, Quota::Waived);
    };
    reservation.check()?;
    reservation.check_inside(&cx.settings.inside_ranges)?;
    let foreign = ReservationError::ForeignPort(end);
    let ports = cx
        .nat
        .pool
        .block_in_share(end, cx.settings)
        .ok_or(foreign)?;
    let added = cx.nat.with_or_create(cx, holder, |subscriber| {
        if subscriber.latest_b4(None).is_none() {
            let admission = admission::admit(subscriber, holder, b4).map_err(|_| foreign)?;
            admission::follow(subscriber, holder, b4, admission);
        }
        let id = subscriber.borrow_exactly(*end.ip(), ports).ok_or(foreign)?;
        subscriber.state.mappings.changes.note(Part::Header);
        insert(reservation, subscriber, holder, Quota::Waived)
            .inspect_err(|_| subscriber.release(id))
    });
    added.map_err(|_| ReservationError::NoMemory)?
}

/// Removes the reservation at the public end, wherever it forwards to.
pub fn remove(cx: &Context<'_>, reservation: &Reservation) -> Result<(), ReservationError> {
    let removed = cx
        .nat
        .with(cx, holder(cx, reservation)?.subscriber(), |subscriber| {
            let mappings = &mut subscriber.state.mappings;
            let outside = mappings.outside(reservation.protocol, reservation.outside);
            let removed = mappings.end_where(subscriber.now, |mapping| {
                mapping.kind == Kind::Reserved && Some(mapping.outside) == outside
            });
            subscriber.tidy();
            removed
        });
    match removed {
        Some(1) => Ok(()),
        _ => Err(ReservationError::NotFound(reservation.outside)),
    }
}

fn holder<'a>(cx: &Context<'a>, reservation: &Reservation) -> Result<Holder<'a>, ReservationError> {
    cx.holder_of(reservation.outside)
        .filter(|holder| holder.subscriber().contains(reservation.b4))
        .ok_or(ReservationError::ForeignPort(reservation.outside))
}

fn check_quota(subscriber: &Subscriber<'_, '_>) -> Result<(), ReservationError> {
    let most = subscriber.quotas().reservations;
    (subscriber.state.mappings.reserved() < most)
        .then_some(())
        .ok_or(ReservationError::Quota(most))
}

fn insert(
    reservation: &Reservation,
    subscriber: &mut Subscriber<'_, '_>,
    holder: Holder<'_>,
    quota: Quota,
) -> Result<(), ReservationError> {
    let (mappings, softwires) = (&mut subscriber.state.mappings, &subscriber.state.softwires);
    let port_set = match (holder, mappings.port_sets.holding(reservation.outside)) {
        (Holder::Row(row), _) => mappings
            .port_sets
            .get_or_add_row(row)
            .map_err(|_| NoMemory)?,
        (_, Some((id, set))) if set.is_active_block() => id,
        _ => return Err(ReservationError::ForeignPort(reservation.outside)),
    };
    let outside = Outside::new(port_set, reservation.protocol, reservation.outside.port());
    let softwire = softwires
        .find(reservation.b4, holder.configured_b4())
        .unwrap_or(softwires.latest());
    let inside = Inside::new(
        softwire,
        reservation.protocol,
        reservation.inside.unwrap_or(reservation.outside),
    );

    for (other, end) in [
        (mappings.inside_of(&outside), reservation.outside),
        (Some(inside), inside.end()),
    ] {
        let other = other.and_then(|other| mappings.get(&other));
        if other.is_some_and(|mapping| mapping.kind == Kind::Reserved) {
            return Err(ReservationError::Taken(end));
        }
    }
    if quota == Quota::Enforced {
        check_quota(subscriber)?;
    }
    let mappings = &mut subscriber.state.mappings;
    mappings.reserve()?;
    let was_shared = mappings.displace(inside, outside, subscriber.now);
    let position = subscriber.insert(&mut Mapping {
        origin: reservation.origin,
        ..Mapping::new(inside, outside, Kind::Reserved, subscriber.now)
    })?;
    if was_shared {
        subscriber.state.mappings.note_shared(position);
    }
    Ok(())
}
