// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The timers of sessions, leases and mappings.
//!
//! A *pass* looks at all timers of one subscriber: it calls [`begin_pass`], [`expire_at`] for each
//! position, and [`end_pass`]. The caller may let go of the lock in between.

use super::mapping::Mapping;
use super::mappings::Mappings;
use super::port_sets::Kind;
use super::sessions::{self, Session};
use super::time::{has_lapsed, Seconds};
use crate::engine::packet::Protocol;
use crate::engine::settings::Settings;

/// When the next pass is due. Packets that take no lock only ever put a timer off, so a subscriber
/// whose flows are all established needs few passes.
#[derive(Default)]
pub struct Schedule {
    /// No timer runs out up to this time.
    quiet_until: Seconds,
    /// No timer that the present pass has seen runs out up to this time.
    seen_quiet_until: Seconds,
}

impl Schedule {
    pub fn note_change(&mut self) {
        *self = Self::default();
    }

    /// Whether a timer has run out. If not, it counts toward the time of the next pass.
    fn has_run_out(&mut self, since: Seconds, timeout: u32, now: Seconds) -> bool {
        self.seen_quiet_until = self.seen_quiet_until.min(since.saturating_add(timeout));
        has_lapsed(since, timeout, now)
    }
}

/// Makes a pass due, because the timeouts may have changed.
pub fn reschedule(mappings: &mut Mappings) {
    mappings.schedule.note_change();
}

/// Begins a pass, if one is due.
pub fn begin_pass(mappings: &mut Mappings, now: Seconds) -> bool {
    let is_due = now >= mappings.schedule.quiet_until || mappings.leases.count() != 0;
    if is_due {
        mappings.schedule = Schedule {
            quiet_until: 0,
            seen_quiet_until: Seconds::MAX,
        };
    }
    is_due
}

pub fn end_pass(mappings: &mut Mappings) {
    mappings.schedule.quiet_until = mappings.schedule.seen_quiet_until;
}

/// The number of positions in a pass.
pub fn positions(mappings: &Mappings) -> u32 {
    let sessions = mappings.further_sessions.count();
    (mappings.positions()).max(sessions.max(mappings.time_wait.count()))
}

/// Removes what lies at `position` in each of the subscriber's tables, if its time is up.
pub fn expire_at(mappings: &mut Mappings, position: u32, settings: &Settings, now: Seconds) {
    if let Some((_, &since)) = mappings.time_wait.at(position) {
        if (mappings.schedule).has_run_out(since, settings.tcp_closing_timeout, now) {
            mappings.time_wait.remove_at(position);
        }
    }
    expire_further_session(mappings, position, settings, now);
    expire_mapping(mappings, position, settings, now);
}

fn expire_further_session(
    mappings: &mut Mappings,
    position: u32,
    settings: &Settings,
    now: Seconds,
) -> Option<()> {
    let (key, &session) = mappings.further_sessions.at(position)?;
    let (mapping_position, old) = mappings.by_outside(&key.outside)?;
    let has_ended = match key.is_connection() {
        true => has_connection_ended(mappings, &old, session, settings, now),
        false => has_filter_entry_ended(mappings, &old, session.last_used, settings, now),
    };
    has_ended.then(|| {
        let mut new = old;
        sessions::remove_further(mappings, &mut new, key);
        mappings.update(mapping_position, &old, &new);
    })
}

fn expire_mapping(
    mappings: &mut Mappings,
    position: u32,
    settings: &Settings,
    now: Seconds,
) -> Option<()> {
    let old = mappings.at(position)?;
    let mapping = Mapping {
        connection: (old.connection)
            .filter(|&own| !has_connection_ended(mappings, &old, own, settings, now)),
        filter_entry: (old.filter_entry)
            .filter(|&since| !has_filter_entry_ended(mappings, &old, since, settings, now)),
        ..old
    };
    if mapping.sessions() != old.sessions() {
        mappings.update(position, &old, &mapping);
    }
    let is_leased = mappings.leases.count() != 0 && review_lease(mappings, position, now).is_some();
    (!is_leased && mapping.sessions() == 0 && mapping.kind != Kind::Reserved).then_some(())?;
    // A TCP mapping has no timer of its own, and lasts as long as its connections.
    let is_idle = mapping.inside.protocol == Protocol::Tcp
        || (mappings.schedule).has_run_out(mapping.last_used, idle_timeout(&old, settings), now);
    is_idle.then(|| mappings.remove(position, &mapping, now))?
}

fn has_connection_ended(
    mappings: &mut Mappings,
    mapping: &Mapping,
    session: Session,
    settings: &Settings,
    now: Seconds,
) -> bool {
    let timeout = session.connection.timeout(settings);
    (mappings.schedule).has_run_out(session.last_used, timeout, now)
        && !(session.connection.is_established() && is_held(mappings, mapping, now))
}

fn has_filter_entry_ended(
    mappings: &mut Mappings,
    mapping: &Mapping,
    last_used: Seconds,
    settings: &Settings,
    now: Seconds,
) -> bool {
    (mappings.schedule).has_run_out(last_used, idle_timeout(mapping, settings), now)
        && !is_held(mappings, mapping, now)
}

fn is_held(mappings: &Mappings, mapping: &Mapping, now: Seconds) -> bool {
    let lease = mappings.leases.get(&mapping.outside);
    lease.is_some_and(|lease| lease.is_held(now))
}

/// Ends the lease of the mapping at `position` if its time is up, and with it a mapping that nothing
/// else needs. `None` says that the mapping has no lease.
#[cold]
pub fn review_lease(mappings: &mut Mappings, position: u32, now: Seconds) -> Option<()> {
    let lease = *mappings.leases.get(&mappings.at(position)?.outside)?;
    if lease.is_open(now) {
        return Some(());
    }
    mappings.set_kind(position, Kind::Translated, now);
    let mapping = mappings.at(position)?;
    let (protocol, has_sessions) = (mapping.inside.protocol, mapping.sessions() != 0);
    let is_needed = match protocol {
        Protocol::Tcp => has_sessions,
        Protocol::Udp => lease.made_at != Some(mapping.last_used),
        _ => false,
    };
    match lease.made_at {
        _ if lease.is_held(now) => {}
        // The closed lease stays, so that its connections go on and no new one gets in.
        Some(_) if is_needed && protocol == Protocol::Tcp => {}
        Some(_) if !is_needed && !has_sessions => drop(mappings.remove(position, &mapping, now)),
        // From now on traffic keeps the mapping, as it does any other (RFC 6887, section 15).
        _ => drop(mappings.leases.remove(&mapping.outside)),
    }
    Some(())
}

/// The timeout of a mapping or of its filter entries. TCP connections have their own.
fn idle_timeout(mapping: &Mapping, settings: &Settings) -> u32 {
    match mapping.inside.protocol {
        Protocol::Tcp => settings
            .tcp_opening_timeout
            .min(settings.tcp_closing_timeout),
        // RFC 4787, REQ-5a
        Protocol::Udp if mapping.is_dns_only => settings.dns_timeout.min(settings.udp_timeout),
        Protocol::Udp | Protocol::Gre | Protocol::Esp | Protocol::Other => settings.udp_timeout,
        Protocol::Icmp => settings.icmp_timeout,
    }
}
