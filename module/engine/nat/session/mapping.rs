// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A mapping, and the words in which it is stored.
//!
//! Nearly every mapping talks to one remote host. So it has room for one TCP connection and one filter
//! entry with that host: its *own* sessions. Any *further* sessions lie in a table of the subscriber.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::keys::{Inside, Outside};
use super::port_sets::Kind;
use super::sessions::{Session, SessionKey};
use super::tcp::Connection;
use super::time::Seconds;
use crate::engine::packet::Protocol;

/// The number of words in a stored mapping.
pub const WORDS: usize = 11;

/// A stored mapping. Zeros stand for none.
pub type Words = [u32; WORDS];

/// The words that a packet may write without the subscriber's lock, by their places.
#[derive(Clone, Copy)]
pub enum Volatile {
    LastUsed = 7,
    FilterEntryLastUsed = 8,
    ConnectionLastUsed = 9,
    ExpectedNumber = 10,
}

const CONNECTION_SHIFT: u32 = 16;
const KIND_SHIFT: u32 = 20;
const HAS_CONNECTION: u32 = 1 << 23;
const HAS_FILTER_ENTRY: u32 = 1 << 24;
const DNS_ONLY: u32 = 1 << 25;
const PUBLISHED: u32 = 1 << 26;

/// The count of further sessions takes these bits of its word, and `further_open` the others.
const SESSION_BITS: u32 = 20;

/// A count of open connections that has reached this stays there until all further sessions have ended.
pub const MANY_OPEN: u16 = (u32::MAX >> SESSION_BITS) as u16;

#[derive(Clone, Copy)]
pub struct Mapping {
    pub inside: Inside,
    pub outside: Outside,
    /// The public address, for which `outside` has only a port set.
    pub address: Ipv4Addr,
    pub kind: Kind,
    /// The program that made a reservation. 0 in all other mappings.
    pub origin: u8,
    /// When the subscriber last sent through the mapping.
    pub last_used: Seconds,
    /// Whether the mapping is one of UDP that has sent only to port 53.
    pub is_dns_only: bool,
    /// Whether packets may use the mapping without the subscriber's lock.
    pub is_published: bool,
    /// The other end of the own sessions. The port belongs to `connection`.
    pub remote: SocketAddrV4,
    pub connection: Option<Session>,
    /// When the own filter entry was last used.
    pub filter_entry: Option<Seconds>,
    pub further_sessions: u32,
    /// The number of further sessions that are open connections.
    pub further_open: u16,
}

impl Mapping {
    /// A mapping without sessions.
    pub fn new(inside: Inside, outside: Outside, kind: Kind, now: Seconds) -> Self {
        Self {
            inside,
            outside,
            address: Ipv4Addr::UNSPECIFIED,
            kind,
            origin: 0,
            last_used: now,
            is_dns_only: false,
            is_published: false,
            remote: SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0),
            connection: None,
            filter_entry: None,
            further_sessions: 0,
            further_open: 0,
        }
    }

    pub fn public_end(&self) -> SocketAddrV4 {
        SocketAddrV4::new(self.address, self.outside.port)
    }

    /// The number of the mapping's sessions.
    pub fn sessions(&self) -> u32 {
        self.further_sessions
            .saturating_add(self.connection.is_some().into())
            .saturating_add(self.filter_entry.is_some().into())
    }

    /// Whether a packet made the mapping for TCP, and all its connections have closed.
    pub fn is_closed(&self) -> bool {
        let has_closed = match self.connection {
            Some(own) => own.connection.is_closed(),
            None => self.further_sessions != 0,
        };
        (self.inside.protocol, self.kind) == (Protocol::Tcp, Kind::Translated)
            && has_closed
            && self.further_open == 0
    }

    /// The own connection, if it is with this remote end.
    pub fn connection_with(&self, remote: SocketAddrV4) -> Option<Session> {
        self.connection.filter(|_| self.remote == remote)
    }

    /// Whether the own filter entry lets this address in.
    pub fn has_filter_entry_for(&self, remote: Ipv4Addr) -> bool {
        self.filter_entry.is_some() && *self.remote.ip() == remote
    }

    /// The keys of the own sessions.
    pub fn own_session_keys(&self) -> impl Iterator<Item = SessionKey> {
        let (outside, remote) = (self.outside, self.remote);
        let connection = (self.connection).map(|_| SessionKey::connection(outside, remote));
        let filter_entry =
            (self.filter_entry).map(|_| SessionKey::filter_entry(outside, *remote.ip()));
        connection.into_iter().chain(filter_entry)
    }

    /// The own session with this key.
    pub(super) fn own_session(&self, key: SessionKey) -> Option<Session> {
        match key.remote() {
            (address, Some(port)) => self.connection_with(SocketAddrV4::new(address, port)),
            (address, None) => (self.filter_entry)
                .filter(|_| self.has_filter_entry_for(address))
                .map(Session::since),
        }
    }

    /// Makes a session one of the own, and tells whether there was room for it.
    pub fn set_own_session(&mut self, key: SessionKey, session: Session) -> bool {
        let (address, port) = key.remote();
        let is_unused = self.connection.is_none() && self.filter_entry.is_none();
        let has_room = (is_unused || *self.remote.ip() == address)
            && (self.connection.is_none() || port.map_or(true, |port| port == self.remote.port()));
        if has_room {
            self.remote = SocketAddrV4::new(address, port.unwrap_or(self.remote.port()));
            match port {
                Some(_) => self.connection = Some(session),
                None => self.filter_entry = Some(session.last_used),
            }
        }
        has_room
    }

    pub fn to_words(self) -> Words {
        let flag = |is_set: bool, flag: u32| if is_set { flag } else { 0 };
        let with_port = |port: u16, [low, high]: [u8; 2]| {
            u32::from(port) | (u32::from(low) << 16) | (u32::from(high) << 24)
        };
        let (inside, session) = (self.inside, self.connection.unwrap_or_default());
        let (state, expected) = session.connection.to_bits();
        let flags = (u32::from(state) << CONNECTION_SHIFT)
            | (self.kind.number() << KIND_SHIFT)
            | flag(self.connection.is_some(), HAS_CONNECTION)
            | flag(self.filter_entry.is_some(), HAS_FILTER_ENTRY)
            | flag(self.is_dns_only, DNS_ONLY)
            | flag(self.is_published, PUBLISHED);
        [
            inside.host().into(),
            with_port(
                inside.end().port(),
                [inside.protocol as u8, inside.softwire],
            ),
            self.address.into(),
            with_port(self.outside.port, [self.outside.port_set, self.origin]),
            (*self.remote.ip()).into(),
            u32::from(self.remote.port()) | flags,
            self.further_sessions | (u32::from(self.further_open) << SESSION_BITS),
            self.last_used,
            self.filter_entry.unwrap_or(0),
            session.last_used,
            expected,
        ]
    }

    /// Inlined, so that a caller decodes only the fields that it reads.
    #[inline(always)]
    pub fn from_words(words: Words) -> Option<Self> {
        let [host, inside, address, outside, remote, flags, further, timers @ .., expected] = words;
        let [last_used, filter_entry_last_used, connection_last_used] = timers;
        let ([.., protocol, softwire], [.., port_set, origin]) =
            (inside.to_le_bytes(), outside.to_le_bytes());
        let protocol = *Protocol::MAPPED.get(usize::from(protocol))?;
        let end = |address: u32, port: u32| SocketAddrV4::new(address.into(), port as u16);
        let session = Session {
            connection: Connection::from_bits((flags >> CONNECTION_SHIFT) as u8, expected),
            ..Session::since(connection_last_used)
        };
        Some(Self {
            inside: Inside::new(softwire, protocol, end(host, inside)),
            outside: Outside::new(port_set, protocol, outside as u16),
            address: address.into(),
            kind: Kind::from_number((flags >> KIND_SHIFT) & 0b111)?,
            origin,
            last_used,
            is_dns_only: flags & DNS_ONLY != 0,
            is_published: flags & PUBLISHED != 0,
            remote: end(remote, flags),
            connection: (flags & HAS_CONNECTION != 0).then_some(session),
            filter_entry: (flags & HAS_FILTER_ENTRY != 0).then_some(filter_entry_last_used),
            further_sessions: further & !(u32::MAX << SESSION_BITS),
            further_open: (further >> SESSION_BITS) as u16,
        })
    }
}
