// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The timers of sessions, leases and mappings.

use super::mappings::Mappings;
use super::port_sets::Kind;
use super::time::{has_lapsed, Seconds};
use crate::engine::packet::Protocol;
use crate::engine::settings::Settings;

/// The number of positions for which [`expire_at`] must be called to check every timer.
pub fn positions(mappings: &Mappings) -> u32 {
    mappings.count().max(mappings.session_count())
}

/// Removes the session at `position` and the mapping at `position`, each if its time is up. The two
/// lie in different tables, and need not belong together.
pub fn expire_at(mappings: &mut Mappings, position: u32, settings: &Settings, now: Seconds) {
    expire_session(mappings, position, settings, now);
    let is_leased = mappings.leases.count() != 0 && review_lease(mappings, position, now).is_some();
    if !is_leased {
        expire_mapping(mappings, position, settings, now);
    }
}

fn expire_session(mappings: &mut Mappings, position: u32, settings: &Settings, now: Seconds) {
    let Some((key, session)) = mappings.sessions.at(position) else {
        return;
    };
    let timeout = match key.is_connection() {
        true => session.connection.timeout(settings),
        false => idle_timeout(key.outside.protocol, settings),
    };
    let is_held = || {
        (!key.is_connection() || session.connection.is_established())
            && (mappings.leases.get(&key.outside)).is_some_and(|lease| lease.is_held(now))
    };
    if has_lapsed(session.last_used, timeout, now) && !is_held() {
        mappings.sessions.remove_at(position);
        let inside = mappings.inside_of(&key.outside);
        if let Some(mapping) = inside.and_then(|inside| mappings.by_inside.get_mut(&inside)) {
            mapping.sessions = mapping.sessions.saturating_sub(1);
        }
    }
}

fn expire_mapping(mappings: &mut Mappings, position: u32, settings: &Settings, now: Seconds) {
    let Some((inside, mapping)) = mappings.at(position) else {
        return;
    };
    // A TCP mapping has no timer of its own, and lasts as long as its connections.
    let is_idle = inside.protocol == Protocol::Tcp
        || has_lapsed(
            mapping.last_used,
            idle_timeout(inside.protocol, settings),
            now,
        );
    if is_idle && mapping.sessions == 0 && mapping.kind != Kind::Reserved {
        mappings.remove_at(position, now);
    }
}

/// Ends the lease of the mapping at `position` if its time is up, and with it a mapping that nothing
/// else needs. `None` says that the mapping has no lease.
#[cold]
pub fn review_lease(mappings: &mut Mappings, position: u32, now: Seconds) -> Option<()> {
    let (inside, &mapping) = mappings.at(position)?;
    let lease = *mappings.leases.get(&mapping.outside)?;
    if lease.is_open(now) {
        return Some(());
    }
    mappings.set_kind(position, Kind::Translated, now);
    let is_needed = match inside.protocol {
        Protocol::Tcp => mapping.sessions != 0,
        Protocol::Udp => lease.made_at != Some(mapping.last_used),
        _ => false,
    };
    match lease.made_at {
        _ if lease.is_held(now) => {}
        // The closed lease stays, so that its connections go on and no new one gets in.
        Some(_) if is_needed && inside.protocol == Protocol::Tcp => {}
        Some(_) if !is_needed && mapping.sessions == 0 => drop(mappings.remove_at(position, now)),
        // From now on traffic keeps the mapping, as it does any other (RFC 6887, section 15).
        _ => drop(mappings.leases.remove(&mapping.outside)),
    }
    Some(())
}

/// The timeout of a mapping or a filter entry. TCP connections have their own.
fn idle_timeout(protocol: Protocol, settings: &Settings) -> u32 {
    match protocol {
        Protocol::Tcp => settings
            .tcp_opening_timeout
            .min(settings.tcp_closing_timeout),
        Protocol::Udp | Protocol::Gre | Protocol::Esp => settings.udp_timeout,
        Protocol::Icmp => settings.icmp_timeout,
    }
}
