// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The records of one subscriber's mappings and sessions, while `flow-log` is on.
//!
//! Records wait under the subscriber's lock, which their writer holds anyway, until the daemon fetches
//! them in bulk. A notification for each would cost more than the mapping does.

use core::net::SocketAddrV4;

use super::changes::Ends;
use super::mapping::Mapping;
use super::port_sets::Kind;
use crate::engine::collections::hash_table::HashTable;
use crate::engine::settings::FlowLogging;
use crate::platform::wall_clock;

/// The start or the end of a mapping, or of one of its sessions.
#[derive(Clone, Copy, Default)]
pub struct FlowEntry {
    /// Nanoseconds since 1970.
    pub time: u64,
    /// Whether the entry is of an end, and not of a start.
    pub is_end: bool,
    /// The mapping.
    pub ends: Ends,
    /// The session's remote end. `None` in the entry of a mapping.
    pub remote: Option<SocketAddrV4>,
}

#[derive(Default)]
pub struct FlowLog {
    /// What to record. It is set each time the subscriber's lock is taken.
    pub level: FlowLogging,
    /// Whether the device has no room for more entries. It is set together with `level`.
    pub is_full: bool,
    /// Whether new mappings come from another node or an earlier module, which has logged their start.
    pub is_importing: bool,
    /// Whether to record the end of a copy, since no partner is there to record that of its original.
    pub ends_copies: bool,
    /// The entries that found no room, and have yet to be counted.
    pub lost: u32,
    /// The entries by their numbers, of which `first` is the lowest.
    entries: HashTable<u32, FlowEntry>,
    first: u32,
}

impl FlowLog {
    pub fn count(&self) -> u32 {
        self.entries.count()
    }

    /// Records that a mapping starts or ends.
    #[inline(always)]
    pub fn note_mapping(&mut self, mapping: &Mapping, is_end: bool) {
        if self.level != FlowLogging::Off {
            self.push(mapping, None, is_end);
        }
    }

    /// Records that a mapping's session with `remote` starts or ends.
    #[inline(always)]
    pub fn note_session(&mut self, mapping: &Mapping, remote: SocketAddrV4, is_end: bool) {
        if self.level == FlowLogging::Destinations {
            self.push(mapping, Some(remote), is_end);
        }
    }

    pub fn oldest(&self) -> Option<&FlowEntry> {
        self.entries.get(&self.first)
    }

    pub fn remove_oldest(&mut self) {
        if self.entries.remove(&self.first).is_some() {
            self.first = self.first.wrapping_add(1);
        }
    }

    #[cold]
    #[inline(never)]
    fn push(&mut self, mapping: &Mapping, remote: Option<SocketAddrV4>, is_end: bool) {
        // A claim translates nothing, so it is no flow.
        if mapping.kind == Kind::Claimed || (self.is_importing && !is_end) {
            return;
        }
        let entry = FlowEntry {
            time: wall_clock(),
            is_end,
            ends: Ends::of(mapping),
            remote,
        };
        let number = self.first.wrapping_add(self.count());
        if self.is_full || self.entries.insert(number, entry).is_err() {
            self.lost = self.lost.saturating_add(1);
        }
    }
}
