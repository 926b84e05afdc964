// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Takes the port of closed TCP connections for a new one, when there is no other room.
//!
//! A server that has closed a connection may keep its four-tuple in TIME-WAIT. So each connection that
//! loses its port is remembered for the rest of `tcp-closing-timeout`, and the port does not go to that
//! server meanwhile (RFC 6888, REQ-8).

use core::net::SocketAddrV4;

use super::keys::Outside;
use super::mapping::Mapping;
use super::mappings::Mappings;
use super::port_sets::PortSetUsage;
use super::sessions::{self, SessionKey};
use super::time::Seconds;
use crate::engine::packet::Protocol;
use crate::platform::{random_u32, NoMemory};

/// The most closed connections that are remembered for each TCP mapping of a subscriber.
const TIME_WAITS_PER_MAPPING: u32 = 16;

/// One search looks at this many positions from a random one on, or until it has seen [`CANDIDATES`] closed mappings.
const MAX_POSITIONS_SEARCHED: u32 = 8192;
const CANDIDATES: usize = 16;

/// Whether a server may be in TIME-WAIT for a port, from before the port's present mapping.
pub fn is_in_time_wait(mappings: &Mappings, outside: Outside, server: SocketAddrV4) -> bool {
    let key = SessionKey::connection(outside, server);
    mappings.time_wait.position(&key).is_some()
}

/// The position of a closed mapping whose port may go to `server`, in a set that `is_usable` picks.
///
/// The longest idle of some candidates wins, since the last segments of the others may still be on
/// their way.
#[cold]
pub fn find(
    mappings: &Mappings,
    server: SocketAddrV4,
    is_usable: impl Fn(&PortSetUsage) -> bool,
) -> Option<u32> {
    let most_time_waits =
        (mappings.counts(Protocol::Tcp).mappings).saturating_mul(TIME_WAITS_PER_MAPPING);
    (mappings.closed() != 0 && mappings.time_wait.count() < most_time_waits).then_some(())?;
    let is_candidate = |mapping: &Mapping| {
        let key = SessionKey::connection(mapping.outside, server);
        mapping.is_closed()
            && mappings.is_ordinary(mapping)
            && (mappings.port_sets.get(mapping.outside.port_set)).is_some_and(&is_usable)
            && sessions::get(mappings, mapping, key).is_none()
            && !is_in_time_wait(mappings, mapping.outside, server)
    };
    let (positions, start) = (mappings.positions(), random_u32() >> 1);
    let candidates = (0..positions.min(MAX_POSITIONS_SEARCHED)).filter_map(|step| {
        let position = start.wrapping_add(step).checked_rem(positions)?;
        let mapping = mappings.at(position).filter(is_candidate)?;
        Some((mapping.last_used, step, position))
    });
    (candidates.take(CANDIDATES).min()).map(|(.., position)| position)
}

/// Removes the closed mapping at `position`, and returns its outside end.
#[cold]
pub fn evict(mappings: &mut Mappings, position: u32, now: Seconds) -> Result<Outside, NoMemory> {
    let old = mappings.at(position).ok_or(NoMemory)?;
    if let Some(own) = old.connection {
        let key = SessionKey::connection(old.outside, old.remote);
        remember(mappings, key, own.last_used)?;
    }
    let mut new = old;
    let moved = (0..mappings.further_sessions.count())
        .rev()
        .try_for_each(|at| {
            let found = (new.further_sessions != 0).then(|| mappings.further_sessions.at(at));
            if let Some((key, &session)) = found
                .flatten()
                .filter(|(key, _)| key.outside == old.outside)
            {
                if key.is_connection() {
                    remember(mappings, key, session.last_used)?;
                }
                sessions::remove_further(mappings, &mut new, key);
            }
            Ok(())
        });
    mappings.update(position, &old, &new);
    moved?;
    mappings.remove(position, &new, now);
    Ok(old.outside)
}

/// Keeps a port from going to the server of a closed connection.
pub fn remember(
    mappings: &mut Mappings,
    key: SessionKey,
    last_used: Seconds,
) -> Result<(), NoMemory> {
    mappings.time_wait.remove(&key);
    mappings.time_wait.insert(key, last_used).map(drop)
}
