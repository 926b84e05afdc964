// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Merges one mapping, and decides between it and the mappings that are in its way.

use super::import::{Importer, Sender};
use super::record::{LeaseRecord, MappingRecord};
use super::tally::Count;
use crate::engine::nat::session::{
    expiry, sessions, Inside, Kind, Lease, Mapping, Mappings, Marks, Outside, Seconds, Session,
    SessionKey,
};
use crate::engine::nat::state::Holder;
use crate::engine::packet::Protocol;
use crate::engine::settings::MAX_SOFTWIRES;

const COPY: Marks = Marks {
    is_changed: false,
    is_copy: true,
    is_shared: true,
};

/// Merges a mapping, and tells what became of it.
pub(super) fn mapping(importer: &mut Importer<'_, '_, '_>, record: &MappingRecord) -> Count {
    try_merge(importer, record).unwrap_or_else(|left_out| left_out)
}

fn try_merge(importer: &mut Importer<'_, '_, '_>, record: &MappingRecord) -> Result<Count, Count> {
    let (at, ends) = (importer.exported_at, record.ends);
    let outside = outside_of(importer, record)?;
    let subscriber = &mut *importer.subscriber;
    let (cx, now) = (subscriber.cx, subscriber.now);
    let (mut new, lease) = (
        read(record, outside, at),
        record.lease.map(|lease| read_lease(&lease, at)),
    );
    let has_further = record.has(MappingRecord::FURTHER_SESSIONS);
    if !has_further && !expiry::is_alive(&new, lease.as_ref(), cx.settings, now) {
        return Err(Count::Expired);
    }
    let mappings = &mut subscriber.state.mappings;
    let tombstones = &mut mappings.changes.tombstones;
    match tombstones.get(&ends) {
        // The partner has ended its copy as it was told, and has made the mapping anew.
        Some(Some(_)) if record.has(MappingRecord::IN_ANSWER) => drop(tombstones.remove(&ends)),
        Some(_) => return Err(Count::Superseded),
        None => {}
    }
    if has_further {
        mappings.await_sessions(now);
    }
    let theirs = Marks {
        is_changed: record.has(MappingRecord::CHANGED),
        is_copy: !(record.has(MappingRecord::OWN) && importer.sender == Sender::Partner),
        is_shared: true,
    };

    let at_outside = mappings.by_outside(&outside);
    if let Some((position, old)) = at_outside.filter(|(_, old)| is_same(old, &new)) {
        let ours = mappings.slots.marks(position);
        if is_newer_version((&new, theirs), (&old, ours)) {
            replace(mappings, (position, &old), &new, lease, now).ok_or(Count::NoRoom)?;
        }
        mappings.note_shared(position);
        return Ok(Count::Present);
    }
    let in_the_way = [at_outside, mappings.by_inside(&new.inside)];
    let outranks = |(position, old): &(u32, Mapping)| {
        rank(&new, theirs) >= rank(old, mappings.slots.marks(*position))
    };
    if !in_the_way.iter().flatten().all(outranks) {
        return Err(Count::Superseded);
    } else if new.kind != Kind::Reserved && in_the_way.iter().all(Option::is_none) {
        importer.room = importer.room.checked_sub(1).ok_or(Count::NoRoom)?;
    }
    for (position, _) in in_the_way.into_iter().flatten() {
        if let Some(old) = mappings.at(position) {
            mappings.remove_with_sessions(position, &old, now);
        }
    }
    let position = subscriber.insert(&mut new).map_err(|_| Count::NoRoom)?;
    let mappings = &mut subscriber.state.mappings;
    if lease.is_some_and(|lease| mappings.set_lease(position, new.kind, lease, now).is_none()) {
        mappings.remove_with_sessions(position, &new, now);
        return Err(Count::NoRoom);
    }
    mappings.slots.set_marks(position, COPY);
    Ok(match (new.kind, lease) {
        (Kind::Reserved, _) => Count::Reservations,
        (_, Some(_)) => Count::Leases,
        (_, None) => Count::Mappings,
    })
}

/// The key of the record's public end, if the table or the pool lets the subscriber map that.
fn outside_of(
    importer: &mut Importer<'_, '_, '_>,
    record: &MappingRecord,
) -> Result<Outside, Count> {
    let (subscriber, protocol, end) = (
        &mut *importer.subscriber,
        record.ends.protocol,
        record.ends.outside,
    );
    let (cx, port_sets) = (subscriber.cx, &mut subscriber.state.mappings.port_sets);
    let port_set = if importer.piece.subscriber.owner.is_some() {
        let row = cx.table.owner(*end.ip(), end.port()).filter(|&row| {
            row.subscriber() == subscriber.prefix
                && (record.kind == Kind::Reserved || Holder::Row(row).translates(cx.settings))
                && (protocol != Protocol::Other || row.ports().is_whole_address())
        });
        let row = row.ok_or(Count::NotInTable)?;
        if importer.piece.subscriber.has_public_source {
            row.note_public_source();
        }
        port_sets.get_or_add_row(row).map_err(|_| Count::NoRoom)?
    } else if !subscriber.state.softwires.has_learned() {
        // A command has made this node forget the subscriber, and the sender will follow.
        return Err(Count::Superseded);
    } else {
        let block = port_sets.holding(end).filter(|(_, set)| !set.is_returned());
        block.ok_or(Count::NotInPool)?.0
    };
    Ok(Outside::new(port_set, protocol, end.port()))
}

fn read(record: &MappingRecord, outside: Outside, at: Seconds) -> Mapping {
    let softwire = record.softwire.min((MAX_SOFTWIRES - 1) as u8);
    let inside = Inside::new(softwire, record.ends.protocol, record.ends.inside);
    // Only its lease makes a mapping requested or related, and only the lease's end undoes that.
    let kind = match (record.kind, record.lease) {
        (Kind::Requested | Kind::Related, None) => Kind::Translated,
        (kind, _) => kind,
    };
    let mut mapping = Mapping {
        address: *record.ends.outside.ip(),
        origin: record.origin,
        is_dns_only: record.has(MappingRecord::DNS_ONLY),
        ..Mapping::new(inside, outside, kind, record.last_used.past(at))
    };
    if let Some((remote, (connection, last_used))) = record.connection {
        let session = Session {
            connection,
            ..Session::since(last_used.past(at))
        };
        mapping.set_own_session(SessionKey::connection(outside, remote), session);
    }
    if let Some((remote, last_used)) = record.filter_entry {
        let key = SessionKey::filter_entry(outside, remote);
        mapping.set_own_session(key, Session::since(last_used.past(at)));
    }
    mapping
}

/// `reached_at` stays unset. So a host of ESP takes a turn, and this node learns the server's SPI.
fn read_lease(record: &LeaseRecord, at: Seconds) -> Lease {
    Lease {
        nonce: record.nonce,
        filters: record.filters,
        open_until: record.open_until.time(at),
        held_until: record.held_until.time(at),
        pinhole_timeout: record.pinhole_timeout,
        run: record.run,
        made_at: record.made_at.map(|made_at| made_at.past(at)),
        reached_at: None,
    }
}

fn is_same(old: &Mapping, new: &Mapping) -> bool {
    old.inside == new.inside && (old.kind == Kind::Reserved) == (new.kind == Kind::Reserved)
}

/// Of two mappings that want the same end, the one with the higher rank stays.
fn rank(mapping: &Mapping, marks: Marks) -> (bool, bool, Seconds) {
    (
        mapping.kind == Kind::Reserved,
        !marks.is_copy,
        mapping.last_used,
    )
}

/// Whether the sender's version of a mapping replaces this node's.
fn is_newer_version((new, theirs): (&Mapping, Marks), (old, ours): (&Mapping, Marks)) -> bool {
    let age = |mapping: &Mapping, marks: Marks| {
        (
            !marks.is_copy,
            marks.is_changed && !marks.is_copy,
            mapping.last_used,
        )
    };
    age(new, theirs) >= age(old, ours)
}

/// Makes the mapping at `position` a copy of `new`. It keeps its further sessions.
fn replace(
    mappings: &mut Mappings,
    (position, old): (u32, &Mapping),
    new: &Mapping,
    lease: Option<Lease>,
    now: Seconds,
) -> Option<()> {
    let mut merged = Mapping {
        further_sessions: old.further_sessions,
        further_open: old.further_open,
        kind: old.kind,
        ..*new
    };
    // A packet that this node has seen counts, whichever version is newer in other ways.
    if !mappings.slots.marks(position).is_copy {
        merged.last_used = new.last_used.max(old.last_used);
    }
    for key in new.own_session_keys() {
        sessions::remove_further(mappings, &mut merged, key);
    }
    mappings.update(position, old, &merged);
    match lease {
        Some(lease) => mappings.set_lease(position, new.kind, lease, now)?,
        None if mappings.leases.remove(&old.outside).is_some() || old.kind != new.kind => {
            mappings.set_kind(position, new.kind, now)?
        }
        None => {}
    }
    mappings.slots.set_marks(position, COPY)
}
