// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The two ends of a mapping, as keys of a subscriber's hash tables.

use core::net::{Ipv4Addr, SocketAddrV4};

use crate::engine::collections::hash_table::Key;
use crate::engine::packet::Protocol;

/// A softwire's place among those of its subscriber. Mappings name their B4 by this, so they follow
/// when its address changes.
pub type SoftwireId = u8;

/// A port set's place among those that its subscriber uses. It stands for the public address.
pub type PortSetId = u8;

/// The subscriber's end of a mapping.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C, align(4))]
pub struct Inside {
    address: [u8; 4],
    port: u16,
    pub protocol: Protocol,
    pub softwire: SoftwireId,
}

impl Inside {
    pub fn new(softwire: SoftwireId, protocol: Protocol, end: SocketAddrV4) -> Self {
        Self {
            address: end.ip().octets(),
            port: end.port(),
            protocol,
            softwire,
        }
    }

    pub fn end(&self) -> SocketAddrV4 {
        SocketAddrV4::new(self.host(), self.port)
    }

    pub fn host(&self) -> Ipv4Addr {
        self.address.into()
    }

    /// Another end of the same host.
    pub fn with_port(self, protocol: Protocol, port: u16) -> Self {
        Self {
            port,
            protocol,
            ..self
        }
    }

    /// The end whose port is `step` higher.
    pub fn plus(self, step: u16) -> Option<Self> {
        Some(self.with_port(self.protocol, self.port.checked_add(step)?))
    }
}

impl Key for Inside {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        let ([a, b, c, d], [e, f]) = (self.address, self.port.to_ne_bytes());
        let (protocol, softwire) = (self.protocol as u8, self.softwire);
        [u64::from_ne_bytes([a, b, c, d, e, f, protocol, softwire])]
    }
}

/// The public end of a mapping.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C, align(4))]
pub struct Outside {
    pub port: u16,
    pub protocol: Protocol,
    pub port_set: PortSetId,
}

impl Outside {
    pub fn new(port_set: PortSetId, protocol: Protocol, port: u16) -> Self {
        Self {
            port,
            protocol,
            port_set,
        }
    }

    /// Another port of the same set and protocol.
    pub fn with_port(self, port: u16) -> Self {
        Self { port, ..self }
    }

    /// All the fields in one number, for a hash.
    pub fn bits(&self) -> u32 {
        let [high, low] = self.port.to_ne_bytes();
        u32::from_ne_bytes([high, low, self.protocol as u8, self.port_set])
    }
}

impl Key for Outside {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        [self.bits().into()]
    }
}
