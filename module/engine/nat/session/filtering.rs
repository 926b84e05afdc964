// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a packet does to the sessions of its mapping, and which inbound packets those let in
//! (RFC 4787, section 5).

use core::net::{Ipv4Addr, SocketAddrV4};

use super::flow::{Flow, PacketKind};
use super::keys::{Inside, Outside};
use super::lease::RemoteFilter;
use super::mappings::Mappings;
use super::port_sets::Kind;
use super::sessions::{Session, SessionKey};
use super::time::Seconds;
use crate::engine::packet::Protocol;
use crate::engine::settings::Settings;
use crate::platform::NoMemory;

/// The sessions that an outbound packet touches: its TCP connection, and its filter entry.
fn session_keys(
    outside: Outside,
    flow: &Flow,
    settings: &Settings,
) -> impl Iterator<Item = SessionKey> {
    let connection = matches!(flow.kind, PacketKind::Segment(_))
        .then(|| SessionKey::connection(outside, flow.remote));
    let filter_entry = (settings.filter_by_address && flow.refreshes())
        .then(|| SessionKey::filter_entry(outside, *flow.remote.ip()));
    connection.into_iter().chain(filter_entry)
}

/// Whether an outbound packet would add a session. Without `outside`, its mapping is a new one.
pub fn adds_session(
    mappings: &Mappings,
    outside: Option<Outside>,
    flow: &Flow,
    settings: &Settings,
) -> bool {
    session_keys(outside.unwrap_or_default(), flow, settings)
        .any(|key| outside.is_none() || mappings.sessions.position(&key).is_none())
}

/// Refreshes the mapping at `position` and its sessions for an outbound packet, and adds any session
/// that is missing.
pub fn note_outbound(
    mappings: &mut Mappings,
    position: u32,
    flow: &Flow,
    settings: &Settings,
    now: Seconds,
) -> Result<(), NoMemory> {
    let (_, mapping) = mappings.by_inside.at_mut(position).ok_or(NoMemory)?;
    if flow.refreshes() {
        mapping.last_used = now;
    }
    if mapping.kind == Kind::Reserved {
        return Ok(());
    }
    let sessions = &mut mappings.sessions;
    for key in session_keys(mapping.outside, flow, settings) {
        let position = match sessions.position(&key) {
            Some(position) => position,
            None if !flow.refreshes() => continue,
            None => {
                let position = sessions.insert(key, Session::default())?;
                mapping.sessions = mapping.sessions.saturating_add(1);
                position
            }
        };
        let (_, session) = sessions.at_mut(position).ok_or(NoMemory)?;
        session.last_used = now;
        if let PacketKind::Segment(segment) = flow.kind {
            session.connection.note_outbound(segment);
        }
    }
    Ok(())
}

/// Whether an inbound packet may pass the mapping between these ends. Unless this is a dry run, the
/// packet also refreshes its TCP connection or its pinhole.
pub fn admits_inbound(
    mappings: &mut Mappings,
    (inside, outside): (Inside, Outside),
    flow: &Flow,
    settings: &Settings,
    now: Seconds,
    dry_run: bool,
) -> bool {
    if flow.protocol == Protocol::Tcp {
        if let Some(session) = mappings
            .sessions
            .get_mut(&SessionKey::connection(outside, flow.remote))
        {
            if let (PacketKind::Segment(segment), false) = (flow.kind, dry_run) {
                if session.connection.note_inbound(segment) {
                    session.last_used = now;
                }
            }
            return true;
        }
    }
    if mappings.leases.count() != 0 {
        if let Some(is_admitted) = lease_admits(mappings, &inside, flow.remote, now, dry_run) {
            return is_admitted;
        }
    }
    if !settings.filter_by_address {
        return true;
    }
    let filter_entry = SessionKey::filter_entry(outside, *flow.remote.ip());
    // A CPE filters the ports that it claims, and a reservation is meant to be reached.
    mappings.sessions.position(&filter_entry).is_some()
        || (mappings.get(&inside))
            .is_some_and(|mapping| matches!(mapping.kind, Kind::Claimed | Kind::Reserved))
}

/// Whether a mapping's lease lets a packet in, or `None` if ordinary filtering decides.
#[cold]
fn lease_admits(
    mappings: &mut Mappings,
    inside: &Inside,
    remote: SocketAddrV4,
    now: Seconds,
    dry_run: bool,
) -> Option<bool> {
    let mapping = *mappings.get(inside)?;
    let lease = mappings.leases.get_mut(&mapping.outside)?;
    let is_in_use = lease.made_at != Some(mapping.last_used) || lease.is_held(now);
    // A UDP mapping that is in use outlives its lease, as an ordinary mapping.
    match inside.protocol == Protocol::Udp && is_in_use && !lease.is_open(now) {
        true => None,
        false => lease.admits(remote, now, dry_run),
    }
}

/// Lets one more remote host answer through a pinhole, since the inside host has sent to it.
#[cold]
pub fn widen_pinhole(mappings: &mut Mappings, outside: Outside, remote: Ipv4Addr) -> Option<()> {
    let lease = mappings.leases.get_mut(&outside)?;
    lease.filters = lease.filters.with(RemoteFilter::host(remote))?;
    Some(())
}
