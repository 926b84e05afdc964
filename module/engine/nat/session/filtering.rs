// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a packet does to the sessions of its mapping, and which inbound packets those let in
//! (RFC 4787, section 5).

use core::net::{Ipv4Addr, SocketAddrV4};

use super::flow::{Flow, PacketKind};
use super::keys::Outside;
use super::lease::RemoteFilter;
use super::mapping::Mapping;
use super::mappings::Mappings;
use super::port_sets::Kind;
use super::sessions::{self, Session, SessionKey};
use super::time::Seconds;
use crate::engine::packet::Protocol;
use crate::engine::settings::{FlowLogging, Settings};
use crate::platform::NoMemory;

/// The sessions that an outbound packet touches: its connection, and its filter entry. Only TCP has
/// connections, unless the destinations of all flows are logged.
fn session_keys(
    outside: Outside,
    flow: &Flow,
    settings: &Settings,
) -> impl Iterator<Item = SessionKey> {
    let has_connection = match flow.kind {
        PacketKind::Segment(_) => true,
        PacketKind::Datagram => {
            settings.flow_log == FlowLogging::Destinations && flow.protocol != Protocol::Tcp
        }
        PacketKind::Error => false,
    };
    let connection = has_connection.then(|| SessionKey::connection(outside, flow.remote));
    let filter_entry = (settings.filter_by_address && flow.refreshes())
        .then(|| SessionKey::filter_entry(outside, *flow.remote.ip()));
    connection.into_iter().chain(filter_entry)
}

/// Whether an outbound packet would add a session. Without `mapping`, its mapping is a new one.
pub fn adds_session(
    mappings: &Mappings,
    mapping: Option<&Mapping>,
    flow: &Flow,
    settings: &Settings,
) -> bool {
    let outside = mapping.map(|mapping| mapping.outside).unwrap_or_default();
    session_keys(outside, flow, settings).any(|key| {
        mapping.map_or(true, |mapping| {
            sessions::get(mappings, mapping, key).is_none()
        })
    })
}

/// Refreshes a mapping and its sessions for an outbound packet, and adds any session that is missing.
pub fn note_outbound(
    mappings: &mut Mappings,
    (position, old): (u32, &Mapping),
    flow: &Flow,
    settings: &Settings,
    now: Seconds,
) -> Result<(), NoMemory> {
    let mut mapping = *old;
    if flow.refreshes() {
        mapping.last_used = now;
        mapping.is_dns_only &= flow.is_dns();
        match mapping.is_dns_only == old.is_dns_only {
            true => mappings.note_use(position),
            false => mappings.note_change(position),
        }
    }
    let mut keys = session_keys(old.outside, flow, settings).filter(|_| old.kind != Kind::Reserved);
    let noted = keys.try_for_each(|key| {
        let found = sessions::get(mappings, &mapping, key);
        let mut session = match found {
            Some(session) => session,
            None if flow.refreshes() => Session::default(),
            None => return Ok(()),
        };
        session.last_used = now;
        if let PacketKind::Segment(segment) = flow.kind {
            session.connection.note_outbound(segment);
        }
        sessions::note_packet(mappings, (position, &mut mapping), key, found, session)
    });
    mappings.update(position, old, &mapping);
    noted
}

/// Whether an inbound packet may pass a mapping. Unless this is a dry run, the packet also refreshes
/// its TCP connection or its pinhole.
pub fn admits_inbound(
    mappings: &mut Mappings,
    (position, mapping): (u32, &Mapping),
    flow: &Flow,
    settings: &Settings,
    now: Seconds,
    dry_run: bool,
) -> bool {
    let key = SessionKey::connection(mapping.outside, flow.remote);
    let connection =
        (flow.protocol == Protocol::Tcp).then(|| sessions::get(mappings, mapping, key));
    if let found @ Some(mut session) = connection.flatten() {
        if let (PacketKind::Segment(segment), false) = (flow.kind, dry_run) {
            if session.connection.note_inbound(segment) {
                session.last_used = now;
            }
            let mut new = *mapping;
            // The session has its place already, so this cannot fail.
            let _ = sessions::note_packet(mappings, (position, &mut new), key, found, session);
            mappings.update(position, mapping, &new);
        }
        return true;
    }
    if mappings.leases.count() != 0 {
        if let Some(is_admitted) = lease_admits(mappings, mapping, flow.remote, now, dry_run) {
            if is_admitted && !dry_run {
                mappings.note_use(position);
            }
            return is_admitted;
        }
    }
    let filter_entry = SessionKey::filter_entry(mapping.outside, *flow.remote.ip());
    // A CPE filters the ports that it claims, and a reservation is meant to be reached.
    !settings.filter_by_address
        || matches!(mapping.kind, Kind::Claimed | Kind::Reserved)
        || sessions::get(mappings, mapping, filter_entry).is_some()
}

/// Whether a mapping's lease lets a packet in, or `None` if ordinary filtering decides.
#[cold]
fn lease_admits(
    mappings: &mut Mappings,
    mapping: &Mapping,
    remote: SocketAddrV4,
    now: Seconds,
    dry_run: bool,
) -> Option<bool> {
    let lease = mappings.leases.get_mut(&mapping.outside)?;
    let is_in_use = lease.made_at != Some(mapping.last_used) || lease.is_held(now);
    // A UDP mapping that is in use outlives its lease, as an ordinary mapping.
    match mapping.inside.protocol == Protocol::Udp && is_in_use && !lease.is_open(now) {
        true => None,
        false => lease.admits(remote, now, dry_run),
    }
}

/// Lets one more remote host answer through a pinhole, since the inside host has sent to it.
#[cold]
pub fn widen_pinhole(mappings: &mut Mappings, position: u32, remote: Ipv4Addr) -> Option<()> {
    let lease = mappings.leases.get_mut(&mappings.at(position)?.outside)?;
    let wider = lease.filters.with(RemoteFilter::host(remote))?;
    if core::mem::replace(&mut lease.filters, wider) != wider {
        mappings.note_change(position);
    }
    Some(())
}
