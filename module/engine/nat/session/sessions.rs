// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a mapping knows of one remote host: a TCP connection, or a filter entry.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::keys::Outside;
use super::tcp::Connection;
use super::time::Seconds;
use crate::engine::collections::hash_table::Key;

/// Names a session by its mapping and its remote end.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct SessionKey {
    pub outside: Outside,
    address: [u8; 4],
    /// `None` in a filter entry.
    port: Option<u16>,
}

impl SessionKey {
    /// The key of a TCP connection.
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
}

impl Key for SessionKey {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        let address = u64::from(u32::from_ne_bytes(self.address));
        let port = self.port.map_or(u64::MAX, u64::from);
        [(address << 32) | u64::from(self.outside.bits()), port]
    }
}

#[derive(Default)]
pub struct Session {
    /// Without meaning in a filter entry.
    pub connection: Connection,
    pub last_used: Seconds,
}
