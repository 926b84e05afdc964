// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a mapping knows of one remote host: a TCP connection, or a filter entry.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::changes::Part;
use super::keys::Outside;
use super::mapping::{Mapping, MANY_OPEN};
use super::mappings::Mappings;
use super::tcp::Connection;
use super::time::Seconds;
use crate::engine::collections::hash_table::Key;
use crate::platform::NoMemory;

/// Names a session by its mapping and its remote end.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct SessionKey {
    pub outside: Outside,
    address: [u8; 4],
    /// `None` in a filter entry.
    port: Option<u16>,
}

impl SessionKey {
    /// The key of a TCP connection, or under `flow-log destinations` of any flow.
    pub fn connection(outside: Outside, remote: SocketAddrV4) -> Self {
        Self {
            port: Some(remote.port()),
            ..Self::filter_entry(outside, *remote.ip())
        }
    }

    /// The key of an entry that lets a remote address in, under address-dependent filtering.
    pub fn filter_entry(outside: Outside, remote: Ipv4Addr) -> Self {
        Self {
            outside,
            address: remote.octets(),
            port: None,
        }
    }

    pub fn is_connection(&self) -> bool {
        self.port.is_some()
    }

    /// The remote end of a connection.
    pub fn remote_end(&self) -> Option<SocketAddrV4> {
        Some(SocketAddrV4::new(self.address.into(), self.port?))
    }

    /// The remote address, and a connection's remote port.
    pub fn remote(&self) -> (Ipv4Addr, Option<u16>) {
        (self.address.into(), self.port)
    }
}

impl Key for SessionKey {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        let address = u64::from(u32::from_ne_bytes(self.address));
        let port = self.port.map_or(u64::MAX, u64::from);
        [(address << 32) | u64::from(self.outside.bits()), port]
    }
}

#[derive(Clone, Copy, Default)]
pub struct Session {
    /// Without meaning in a filter entry.
    pub connection: Connection,
    pub last_used: Seconds,
    /// Whether the next round must send a further session to the partner.
    pub is_changed: bool,
}

impl Session {
    /// A filter entry, or a connection that has seen no segment.
    pub fn since(last_used: Seconds) -> Self {
        Self {
            last_used,
            ..Self::default()
        }
    }
}

/// A mapping's session, whether that is one of its own or a further one.
pub fn get(mappings: &Mappings, mapping: &Mapping, key: SessionKey) -> Option<Session> {
    let further = || (mapping.further_sessions != 0).then(|| mappings.further_sessions.get(&key));
    mapping.own_session(key).or_else(|| further()?.copied())
}

/// Adds or replaces a session, as an own one if there is room. The caller must store `mapping`.
pub fn set(
    mappings: &mut Mappings,
    mapping: &mut Mapping,
    key: SessionKey,
    session: Session,
) -> Result<(), NoMemory> {
    if mapping.set_own_session(key, session) {
        remove_further(mappings, mapping, key);
        return Ok(());
    }
    match mappings.further_sessions.get_mut(&key) {
        Some(old) => count_further(mapping, key, core::mem::replace(old, session), -1),
        None => drop(mappings.further_sessions.insert(key, session)?),
    }
    count_further(mapping, key, session, 1);
    Ok(())
}

/// Stores what a packet has made of a session, which was `old`. The caller must store `mapping`.
pub(super) fn note_packet(
    mappings: &mut Mappings,
    (position, mapping): (u32, &mut Mapping),
    key: SessionKey,
    old: Option<Session>,
    mut session: Session,
) -> Result<(), NoMemory> {
    let state = |session: Session| session.connection.to_bits().0;
    let is_news = old.map(state) != Some(state(session));
    session.is_changed |= is_news;
    set(mappings, mapping, key, session)?;
    if is_news {
        mappings.note_change(position);
        if mapping.further_sessions != 0 {
            mappings.changes.note(Part::Sessions);
        }
    }
    if let (None, Some(remote)) = (old, key.remote_end()) {
        mappings.log.note_session(mapping, remote, false);
    }
    Ok(())
}

/// Removes a further session, if there is one with this key. The caller must store `mapping`.
pub fn remove_further(mappings: &mut Mappings, mapping: &mut Mapping, key: SessionKey) {
    let removed = (mapping.further_sessions != 0).then(|| mappings.further_sessions.remove(&key));
    if let Some(session) = removed.flatten() {
        count_further(mapping, key, session, -1);
    }
}

/// Counts a further session that begins (1) or ends (-1).
fn count_further(mapping: &mut Mapping, key: SessionKey, session: Session, change: i16) {
    mapping.further_sessions = mapping
        .further_sessions
        .saturating_add_signed(change.into());
    if mapping.further_sessions == 0 {
        mapping.further_open = 0;
    } else if key.is_connection()
        && !session.connection.is_closed()
        && mapping.further_open != MANY_OPEN
    {
        mapping.further_open = mapping.further_open.saturating_add_signed(change);
    }
}
