// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes and removes static reservations.

use crate::engine::nat::session::{Inside, Kind, Mapping, Outside};
use crate::engine::nat::state::{Context, Holder, Subscriber};
use crate::engine::settings::reservation::{Reservation, ReservationError};
use crate::platform::NoMemory;

/// Makes a reservation, in place of any mappings that packets have made at its two ends.
pub fn add(cx: &Context<'_>, reservation: &Reservation) -> Result<(), ReservationError> {
    reservation.check()?;
    reservation.check_inside(&cx.settings.inside_ranges)?;
    let holder = holder(cx, reservation)?;
    if !holder.translates(cx.settings) {
        return Err(ReservationError::StrictRow);
    }
    let added = cx.nat.with_or_create(cx, holder, |subscriber| {
        let added = insert(reservation, subscriber, holder);
        subscriber.tidy();
        added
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

fn insert(
    reservation: &Reservation,
    subscriber: &mut Subscriber<'_, '_>,
    holder: Holder<'_>,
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
    mappings.reserve()?;
    mappings.remove_where(subscriber.now, |_, mapping| {
        mapping.inside == inside || mapping.outside == outside
    });
    subscriber.insert(&mut Mapping {
        origin: reservation.origin,
        ..Mapping::new(inside, outside, Kind::Reserved, subscriber.now)
    })?;
    Ok(())
}
