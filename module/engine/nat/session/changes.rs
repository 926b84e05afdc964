// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the partner of a pair has yet to learn of one subscriber.
//!
//! Packets only set bits, here and in a mapping's [`Marks`]. So a slow or dead partner costs them
//! nothing, and no queue grows. Both nodes run their own timers, and only a mapping that a command ends
//! early leaves a *tombstone*.

use core::mem;
use core::net::SocketAddrV4;

use super::mapping::Mapping;
use super::time::Seconds;
use crate::engine::collections::hash_table::{HashTable, Key};
use crate::engine::packet::Protocol;

/// Within this time, a node sends its partner all its own mappings again, with their timers.
pub const REFRESH_SECONDS: u32 = 32;

/// A copy outlives its timers by this much, since they may be a refresh behind.
pub const GRACE_SECONDS: u32 = REFRESH_SECONDS + 8;

/// How a mapping stands toward the partner.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Marks {
    /// The next round must send the mapping.
    pub is_changed: bool,
    /// The mapping was imported, and this node has not used it since. All others are its *own*.
    pub is_copy: bool,
    /// The partner may have the mapping.
    pub is_shared: bool,
}

/// The parts of a subscriber's state that can change by themselves, as bits.
#[derive(Clone, Copy)]
pub enum Part {
    /// The softwires and the blocks.
    Header = 1,
    Mappings = 2,
    Sessions = 4,
    /// The sessions of the ALGs, and the flows of GRE and ESP.
    Algs = 8,
}

/// A mapping by its two ends, which mean the same on both nodes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Ends {
    /// The protocol.
    pub protocol: Protocol,
    /// The inside host's end.
    pub inside: SocketAddrV4,
    /// The public end.
    pub outside: SocketAddrV4,
}

impl Ends {
    pub(in crate::engine::nat) fn of(mapping: &Mapping) -> Self {
        Self {
            protocol: mapping.inside.protocol,
            inside: mapping.inside.end(),
            outside: mapping.public_end(),
        }
    }
}

impl Default for Ends {
    fn default() -> Self {
        let nowhere = SocketAddrV4::new(0.into(), 0);
        Self {
            protocol: Protocol::default(),
            inside: nowhere,
            outside: nowhere,
        }
    }
}

impl Key for Ends {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        let word =
            |end: SocketAddrV4| (u64::from(u32::from(*end.ip())) << 16) | u64::from(end.port());
        [
            word(self.inside),
            word(self.outside) | ((self.protocol as u64) << 48),
        ]
    }
}

#[derive(Default)]
pub struct Changes {
    /// The parts that have changed since an export last began.
    pending: u8,
    /// The parts that an unfinished export has taken over.
    exporting: u8,
    /// The mappings that commands have ended, each with the round that has last said so. Only shared
    /// mappings get here, so there are never more than the partner has had.
    pub tombstones: HashTable<Ends, Option<u32>>,
    /// When the softwires last changed, and whether that was on this node.
    pub softwires: Option<(Seconds, bool)>,
    /// Whether the state must stay, blank as it may be, until the partner has been told.
    pub is_awaited: bool,
}

impl Changes {
    pub fn note(&mut self, part: Part) {
        self.pending |= part as u8;
    }

    /// Notes that this node has changed the softwires.
    pub fn note_softwires(&mut self, now: Seconds) {
        self.softwires = Some((now, true));
        self.note(Part::Header);
    }

    pub fn is_empty(&self) -> bool {
        self.pending | self.exporting == 0
    }

    /// Whether the partner still needs something that the subscriber's other state does not show.
    pub fn must_stay(&self) -> bool {
        self.is_awaited || self.tombstones.count() != 0
    }

    /// Starts an export. What changes from now on is left for the next one.
    pub fn begin_export(&mut self) {
        self.exporting |= mem::take(&mut self.pending);
    }

    pub fn is_exporting(&self, part: Part) -> bool {
        self.exporting & part as u8 != 0
    }

    pub fn end_export(&mut self) {
        self.exporting = 0;
        self.is_awaited &= self.pending & Part::Header as u8 != 0;
    }

    /// Drops what was kept for a partner.
    pub fn abandon(&mut self) {
        (self.tombstones, self.is_awaited) = Default::default();
    }
}
