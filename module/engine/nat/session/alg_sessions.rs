// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The control connections that the ALGs follow for one subscriber.

use core::net::SocketAddrV4;

use super::keys::Outside;
use super::mappings::Mappings;
use super::sessions::{self, SessionKey};
use crate::engine::alg::AlgSession;
use crate::engine::collections::hash_table::HashTable;

/// A subscriber's further control connections pass unedited.
const MAX_ALG_SESSIONS: u32 = 128;

/// Names a control connection, as the session of its mapping.
#[derive(Clone, Copy)]
pub struct ConnectionKey(SessionKey);

impl ConnectionKey {
    pub fn new(outside: Outside, server: SocketAddrV4) -> Self {
        Self(SessionKey::connection(outside, server))
    }

    pub fn outside(self) -> Outside {
        self.0.outside
    }

    pub fn server(self) -> SocketAddrV4 {
        let (address, port) = self.0.remote();
        SocketAddrV4::new(address, port.unwrap_or(0))
    }
}

#[derive(Default)]
pub struct AlgSessions(HashTable<SessionKey, AlgSession>);

impl AlgSessions {
    pub fn count(&self) -> u32 {
        self.0.count()
    }

    pub fn at(&self, position: u32) -> Option<(ConnectionKey, &AlgSession)> {
        let (key, session) = self.0.at(position)?;
        Some((ConnectionKey(key), session))
    }

    pub fn get(&self, key: ConnectionKey) -> Option<&AlgSession> {
        self.0.get(&key.0)
    }

    pub fn get_mut(&mut self, key: ConnectionKey) -> Option<&mut AlgSession> {
        self.0.get_mut(&key.0)
    }

    /// Adds a session whose key is new, if there is room.
    pub fn insert(&mut self, key: ConnectionKey, session: AlgSession) {
        if self.0.count() < MAX_ALG_SESSIONS {
            // Without memory, the connection passes unedited too.
            let _ = self.0.insert(key.0, session);
        }
    }

    pub fn remove(&mut self, key: ConnectionKey) {
        self.0
            .position(&key.0)
            .and_then(|position| self.0.remove_at(position));
    }

    /// Forgets the sessions whose TCP connections have ended.
    pub fn remove_ended(&mut self, mappings: &Mappings) {
        self.0.retain(|key, _| {
            let mapping = mappings.by_outside(&key.outside);
            mapping.is_some_and(|(_, mapping)| sessions::get(mappings, &mapping, key).is_some())
        });
    }
}
