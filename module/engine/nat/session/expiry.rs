// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The timers of sessions, leases and mappings.
//!
//! A *pass* looks at all timers of one subscriber: it calls [`begin_pass`], [`expire_at`] for each
//! position, and [`end_pass`]. The caller may let go of the lock in between.

use super::changes::GRACE_SECONDS;
use super::lease::Lease;
use super::mapping::Mapping;
use super::mappings::Mappings;
use super::port_sets::Kind;
use super::sessions::{self, Session, SessionKey};
use super::time::{has_lapsed, Seconds};
use crate::engine::packet::Protocol;
use crate::engine::settings::{Pair, Settings};

/// How long an imported mapping waits for the sessions in a later piece.
const SESSION_WAIT_SECONDS: u32 = 2;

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
    let now = clock_for(mappings, (mapping_position, &old), settings, now);
    is_over(mappings, &old, key, session, settings, now).then(|| {
        log_end(mappings, (mapping_position, &old), key);
        let mut new = old;
        sessions::remove_further(mappings, &mut new, key);
        mappings.update(mapping_position, &old, &new);
    })
}

/// The time against which a mapping's timers run. A copy's may be a refresh behind its partner's. That
/// matters little to a query for a name or to a closed connection, which are most of the idle mappings.
fn clock_for(
    mappings: &Mappings,
    (position, mapping): (u32, &Mapping),
    settings: &Settings,
    now: Seconds,
) -> Seconds {
    let has_grace = settings.pair != Pair::None
        && mappings.slots.marks(position).is_copy
        && !(mapping.is_dns_only || mapping.is_closed());
    now.saturating_sub(if has_grace { GRACE_SECONDS } else { 0 })
}

fn log_end(mappings: &mut Mappings, (position, mapping): (u32, &Mapping), key: SessionKey) {
    if let (Some(remote), false) = (key.remote_end(), mappings.slots.marks(position).is_copy) {
        mappings.log.note_session(mapping, remote, true);
    }
}

fn expire_mapping(
    mappings: &mut Mappings,
    position: u32,
    settings: &Settings,
    now: Seconds,
) -> Option<()> {
    let old = mappings.at(position)?;
    let clock = clock_for(mappings, (position, &old), settings, now);
    let mut mapping = old;
    for key in old.own_session_keys() {
        if is_over(mappings, &old, key, old.own_session(key)?, settings, clock) {
            log_end(mappings, (position, &old), key);
            match key.is_connection() {
                true => mapping.connection = None,
                false => mapping.filter_entry = None,
            }
        }
    }
    if mapping.sessions() != old.sessions() {
        mappings.update(position, &old, &mapping);
    }
    // Packets renew a pinhole, so its copy needs the grace. The renewal of any other lease is a change.
    let lease_clock = if old.kind == Kind::Related {
        clock
    } else {
        now
    };
    let is_leased =
        mappings.leases.count() != 0 && review_lease(mappings, position, lease_clock).is_some();
    (!is_leased && mapping.sessions() == 0 && mapping.kind != Kind::Reserved).then_some(())?;
    let (since, timeout, clock) = match mapping.inside.protocol {
        // A TCP mapping has no timer of its own, and lasts as long as its connections.
        Protocol::Tcp => (mappings.sessions_awaited_at, SESSION_WAIT_SECONDS, now),
        _ => (mapping.last_used, idle_timeout(&old, settings), clock),
    };
    let is_idle = (mappings.schedule).has_run_out(since, timeout, clock);
    is_idle.then(|| mappings.remove(position, &mapping, now))?
}

/// Whether a session of a mapping has ended.
pub fn is_over(
    mappings: &mut Mappings,
    mapping: &Mapping,
    key: SessionKey,
    session: Session,
    settings: &Settings,
    now: Seconds,
) -> bool {
    let is_tcp_connection = key.is_connection() && mapping.inside.protocol == Protocol::Tcp;
    let may_be_held = !is_tcp_connection || session.connection.is_established();
    let timeout = session_timeout(mapping, key, session, settings);
    (mappings.schedule).has_run_out(session.last_used, timeout, now)
        && !(may_be_held && is_held(mappings, mapping, now))
}

/// Whether anything but further sessions keeps a mapping that is about to be imported.
pub fn is_alive(
    mapping: &Mapping,
    lease: Option<&Lease>,
    settings: &Settings,
    now: Seconds,
) -> bool {
    let goes_on = |key| {
        mapping.own_session(key).is_some_and(|session| {
            !has_lapsed(
                session.last_used,
                session_timeout(mapping, key, session, settings),
                now,
            )
        })
    };
    let has_own_timer = mapping.inside.protocol != Protocol::Tcp
        && lease.and_then(|lease| lease.made_at) != Some(mapping.last_used);
    mapping.kind == Kind::Reserved
        || lease.is_some_and(|lease| lease.is_open(now) || lease.is_held(now))
        || mapping.own_session_keys().any(goes_on)
        || (has_own_timer && !has_lapsed(mapping.last_used, idle_timeout(mapping, settings), now))
}

fn session_timeout(
    mapping: &Mapping,
    key: SessionKey,
    session: Session,
    settings: &Settings,
) -> u32 {
    match key.is_connection() && mapping.inside.protocol == Protocol::Tcp {
        true => session.connection.timeout(settings),
        false => idle_timeout(mapping, settings),
    }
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
