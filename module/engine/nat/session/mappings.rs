// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One subscriber's mappings, with their indexes, sessions and leases.
//!
//! A mapping's *position* is its place in the hash table. It is valid until the next removal.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::keys::{Inside, Outside, SoftwireId};
use super::lease::Lease;
use super::port_sets::{Kind, PortSets};
use super::sessions::{Session, SessionKey};
use super::time::Seconds;
use crate::engine::collections::hash_table::HashTable;
use crate::engine::packet::Protocol;
use crate::engine::ports::Word;
use crate::platform::NoMemory;

#[derive(Clone, Copy)]
pub struct Mapping {
    pub outside: Outside,
    pub kind: Kind,
    /// The program that made a reservation. 0 in all other mappings.
    pub origin: u8,
    /// When the subscriber last sent through the mapping.
    pub last_used: Seconds,
    /// The number of the mapping's sessions.
    pub sessions: u32,
}

impl Default for Mapping {
    fn default() -> Self {
        Self {
            outside: Outside::default(),
            kind: Kind::Translated,
            origin: 0,
            last_used: 0,
            sessions: 0,
        }
    }
}

#[derive(Default)]
pub struct Mappings {
    pub port_sets: PortSets,
    pub(super) by_inside: HashTable<Inside, Mapping>,
    by_outside: HashTable<Outside, Inside>,
    /// A bit for each port that has a mapping, in words of 64 ports. The key is a word's first port.
    taken: HashTable<Outside, u64>,
    pub(super) sessions: HashTable<SessionKey, Session>,
    pub leases: HashTable<Outside, Lease>,
    reserved: u32,
    requested: u32,
    /// Whether a lease has ended early, and PCP's epoch does not show that yet.
    pub has_lost_leases: bool,
}

impl Mappings {
    /// The number of mappings.
    pub fn count(&self) -> u32 {
        self.by_inside.count()
    }

    /// The number of mappings that count toward the quotas, which is all but the reservations.
    pub fn dynamic(&self) -> u32 {
        self.count().saturating_sub(self.reserved)
    }

    /// The number of mappings that PCP or NAT-PMP has made.
    pub fn requested(&self) -> u32 {
        self.requested
    }

    /// The number of sessions.
    pub fn session_count(&self) -> u32 {
        self.sessions.count()
    }

    pub fn position(&self, inside: &Inside) -> Option<u32> {
        self.by_inside.position(inside)
    }

    pub fn at(&self, position: u32) -> Option<(Inside, &Mapping)> {
        self.by_inside.at(position)
    }

    pub fn get(&self, inside: &Inside) -> Option<&Mapping> {
        self.by_inside.get(inside)
    }

    pub fn inside_of(&self, outside: &Outside) -> Option<Inside> {
        self.by_outside.get(outside).copied()
    }

    /// The key of a public end, if it lies in a port set that the subscriber uses.
    pub fn outside(&self, protocol: Protocol, end: SocketAddrV4) -> Option<Outside> {
        let (port_set, _) = self.port_sets.holding(end)?;
        Some(Outside::new(port_set, protocol, end.port()))
    }

    /// The public address and port that a key stands for.
    pub fn public_end(&self, outside: Outside) -> Option<SocketAddrV4> {
        let port_set = self.port_sets.get(outside.port_set)?;
        Some(SocketAddrV4::new(port_set.address, outside.port))
    }

    /// A bit for each of the 64 ports from `first` on, set if the port has a mapping.
    pub fn taken(&self, first: Outside) -> u64 {
        self.taken.get(&first).copied().unwrap_or(0)
    }

    /// Whether the inside end whose port is `step` above that of `first` exists, and has no mapping.
    pub fn is_free(&self, first: Inside, step: u16) -> bool {
        first
            .plus(step)
            .is_some_and(|inside| self.position(&inside).is_none())
    }

    /// Makes sure that the next insertion succeeds, unless a removal comes first.
    pub fn reserve(&mut self) -> Result<(), NoMemory> {
        self.by_inside.reserve()?;
        self.by_outside.reserve()?;
        self.taken.reserve()
    }

    /// Adds a mapping between two free ends, and returns its position.
    pub fn insert(
        &mut self,
        inside: Inside,
        outside: Outside,
        kind: Kind,
        origin: u8,
        now: Seconds,
    ) -> Result<u32, NoMemory> {
        self.reserve()?;
        let mapping = Mapping {
            outside,
            kind,
            origin,
            last_used: now,
            sessions: 0,
        };
        let (word, bit) = bitmap_place(outside);
        match self.taken.get_mut(&word) {
            Some(taken) => *taken |= bit,
            None => drop(self.taken.insert(word, bit)?),
        }
        self.by_outside.insert(outside, inside)?;
        self.count_mapping(inside, &mapping, 1, now);
        self.by_inside.insert(inside, mapping)
    }

    /// Removes a mapping and its lease. Its sessions are left to the caller.
    pub(super) fn remove_at(&mut self, position: u32, now: Seconds) -> Option<()> {
        let (inside, &mapping) = self.at(position)?;
        self.by_inside.remove_at(position);
        self.by_outside.remove(&mapping.outside);
        if let Some(lease) = self.leases.remove(&mapping.outside) {
            self.has_lost_leases |=
                lease.is_held(now) || (mapping.kind == Kind::Requested && lease.is_open(now));
        }
        self.count_mapping(inside, &mapping, -1, now);
        let (word, bit) = bitmap_place(mapping.outside);
        let taken = self.taken.get_mut(&word)?;
        *taken &= !bit;
        if *taken == 0 {
            self.taken.remove(&word);
        }
        Some(())
    }

    /// Removes the mappings that `picks` picks, with their sessions. Returns how many.
    pub fn remove_where(
        &mut self,
        now: Seconds,
        picks: impl Fn(&Self, Inside, &Mapping) -> bool,
    ) -> u32 {
        let (before, mut has_orphans) = (self.count(), false);
        for position in (0..before).rev() {
            match self.at(position) {
                Some((inside, mapping)) if picks(self, inside, mapping) => {
                    has_orphans |= mapping.sessions != 0;
                    self.remove_at(position, now);
                }
                _ => {}
            }
        }
        if has_orphans {
            let by_outside = &self.by_outside;
            self.sessions
                .retain(|key, _| by_outside.get(&key.outside).is_some());
        }
        before.saturating_sub(self.count())
    }

    /// Removes the claims that protect nothing, since their port set has no translations left.
    pub fn remove_needless_claims(&mut self, now: Seconds) {
        if self
            .port_sets
            .iter()
            .any(|(_, set)| set.has_needless_claims())
        {
            self.remove_where(now, |all, inside, mapping| {
                let set = all.port_sets.get(mapping.outside.port_set);
                mapping.kind == Kind::Claimed
                    && !set.is_some_and(|set| set.is_stateful(inside.protocol))
            });
        }
    }

    /// Ends the mappings of the softwire `closed`, and moves its reservations to the softwire `heir`.
    pub fn close_softwire(&mut self, closed: SoftwireId, heir: SoftwireId, now: Seconds) {
        let on = |softwire, inside: Inside| Inside::new(softwire, inside.protocol, inside.end());
        self.remove_where(now, |all, inside, mapping| {
            let twin = all.get(&on(closed, inside));
            let is_in_the_way =
                inside.softwire == heir && twin.is_some_and(|twin| twin.kind == Kind::Reserved);
            mapping.kind != Kind::Reserved && (inside.softwire == closed || is_in_the_way)
        });
        for position in (0..self.count()).rev() {
            let Some((inside, &mapping)) = self.at(position) else {
                continue;
            };
            let moved = on(heir, inside);
            let may_move = inside.softwire == closed && self.position(&moved).is_none();
            if may_move && self.by_inside.insert(moved, mapping).is_ok() {
                self.by_inside.remove_at(position);
                if let Some(entry) = self.by_outside.get_mut(&mapping.outside) {
                    *entry = moved;
                }
            }
        }
    }

    /// Gives a mapping a lease in place of any that it has, and makes it a mapping of this kind.
    pub fn set_lease(
        &mut self,
        position: u32,
        kind: Kind,
        lease: Lease,
        now: Seconds,
    ) -> Option<()> {
        let outside = self.at(position)?.1.outside;
        match self.leases.get_mut(&outside) {
            Some(old) => *old = lease,
            None => drop(self.leases.insert(outside, lease).ok()?),
        }
        self.set_kind(position, kind, now)
    }

    /// The seconds that a mapping's lease has left.
    pub fn lifetime(&self, outside: Outside, now: Seconds) -> Option<u32> {
        self.leases.get(&outside)?.seconds_left(now)
    }

    /// Whether the mapping is an open pinhole between this inside host and this remote host.
    pub fn is_pinhole(
        &self,
        outside: Outside,
        host: Ipv4Addr,
        remote: Ipv4Addr,
        now: Seconds,
    ) -> bool {
        let is_open = |lease: &Lease| {
            lease.is_pinhole()
                && lease.is_open(now)
                && lease.filters.admit(SocketAddrV4::new(remote, 0))
        };
        self.leases.get(&outside).is_some_and(is_open)
            && self
                .inside_of(&outside)
                .is_some_and(|inside| inside.host() == host)
    }

    pub(super) fn set_kind(&mut self, position: u32, kind: Kind, now: Seconds) -> Option<()> {
        let (inside, mapping) = self.by_inside.at_mut(position)?;
        let old = *mapping;
        mapping.kind = kind;
        if kind != old.kind {
            self.count_mapping(inside, &old, -1, now);
            self.count_mapping(inside, &Mapping { kind, ..old }, 1, now);
        }
        Some(())
    }

    /// Counts a mapping that begins (1) or ends (-1).
    fn count_mapping(&mut self, inside: Inside, mapping: &Mapping, change: i32, now: Seconds) {
        let translates = self.public_end(mapping.outside) != Some(inside.end());
        match mapping.kind {
            Kind::Reserved => self.reserved = self.reserved.saturating_add_signed(change),
            Kind::Requested => self.requested = self.requested.saturating_add_signed(change),
            _ => {}
        }
        if let Some(set) = self.port_sets.get_mut(mapping.outside.port_set) {
            set.count(inside.protocol, mapping.kind, translates, change);
            set.idle_since = now;
        }
    }
}

/// The key of a port's word in [`Mappings::taken`], and the port's bit in that word.
fn bitmap_place(outside: Outside) -> (Outside, u64) {
    let (first, bit) = Word::place_of(outside.port);
    (outside.with_port(first), bit)
}
