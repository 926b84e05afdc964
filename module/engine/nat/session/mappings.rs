// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One subscriber's mappings, with their index, sessions and leases.

use core::mem;
use core::net::{Ipv4Addr, SocketAddrV4};

use super::changes::{Changes, Ends, Marks, Part};
use super::expiry::Schedule;
use super::flow_log::FlowLog;
use super::keys::{Inside, Outside, SoftwireId};
use super::lease::Lease;
use super::mapping::Mapping;
use super::port_sets::{Kind, PortSets};
use super::sessions::{Session, SessionKey};
use super::slots::Slots;
use super::time::Seconds;
use crate::engine::collections::hash_table::{hash, HashTable};
use crate::engine::collections::position_index::PositionIndex;
use crate::engine::packet::Protocol;
use crate::engine::ports::Word;
use crate::engine::settings::reservation::CONFIGURED;
use crate::platform::{random, NoMemory};

/// What counts toward the quotas, for one protocol or for all.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    /// All mappings but the reservations.
    pub mappings: u32,
    pub sessions: u32,
}

#[derive(Default)]
pub struct Mappings {
    pub port_sets: PortSets,
    pub slots: Slots,
    /// Has each mapping twice: by its inside end, and by its outside end.
    index: PositionIndex,
    secret: u64,
    /// A bit for each port that has a mapping, in words of 64 ports. The key is a word's first port.
    taken: HashTable<Outside, u64>,
    total: Counts,
    by_protocol: [Counts; Protocol::MAPPED.len()],
    reserved: u32,
    requested: u32,
    closed: u32,
    pub(super) schedule: Schedule,
    /// Whether a lease has ended early, and PCP's epoch does not show that yet.
    pub has_lost_leases: bool,
    pub leases: HashTable<Outside, Lease>,
    pub further_sessions: HashTable<SessionKey, Session>,
    /// The closed connections whose port has gone to another mapping, and when each was last used.
    pub time_wait: HashTable<SessionKey, Seconds>,
    /// When a mapping was last imported whose sessions may come in a later piece.
    pub(super) sessions_awaited_at: Seconds,
    pub changes: Changes,
    pub log: FlowLog,
}

impl Mappings {
    /// The number of mappings.
    pub fn count(&self) -> u32 {
        self.total.mappings.saturating_add(self.reserved)
    }

    pub fn total(&self) -> Counts {
        self.total
    }

    pub fn counts(&self, protocol: Protocol) -> Counts {
        let counts = self.by_protocol.get(protocol as usize);
        counts.copied().unwrap_or_default()
    }

    /// The number of reservations.
    pub fn reserved(&self) -> u32 {
        self.reserved
    }

    /// The number of mappings that PCP or NAT-PMP has made.
    pub fn requested(&self) -> u32 {
        self.requested
    }

    /// The number of mappings whose connections have all closed.
    pub fn closed(&self) -> u32 {
        self.closed
    }

    /// One more than the highest position that may have a mapping.
    pub fn positions(&self) -> u32 {
        self.slots.bound()
    }

    pub fn at(&self, position: u32) -> Option<Mapping> {
        self.slots.get(position)
    }

    /// The mapping of an inside end, and its position.
    pub fn by_inside(&self, inside: &Inside) -> Option<(u32, Mapping)> {
        self.find(hash(inside, self.secret), |found| found.inside == *inside)
    }

    /// The mapping of an outside end, and its position.
    pub fn by_outside(&self, outside: &Outside) -> Option<(u32, Mapping)> {
        self.find(hash(outside, self.secret), |found| {
            found.outside == *outside
        })
    }

    pub fn position(&self, inside: &Inside) -> Option<u32> {
        self.by_inside(inside).map(|(position, _)| position)
    }

    pub fn get(&self, inside: &Inside) -> Option<Mapping> {
        self.by_inside(inside).map(|(_, mapping)| mapping)
    }

    pub fn inside_of(&self, outside: &Outside) -> Option<Inside> {
        self.by_outside(outside).map(|(_, mapping)| mapping.inside)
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
        if !self.index.has_room_for(2) {
            self.rebuild_index()?;
        }
        self.taken.reserve()?;
        self.slots.reserve().map(drop)
    }

    /// Adds a mapping between two free ends, and returns its position.
    pub fn insert(&mut self, mapping: &mut Mapping) -> Result<u32, NoMemory> {
        mapping.address = *self.public_end(mapping.outside).ok_or(NoMemory)?.ip();
        self.reserve()?;
        let position = self.slots.reserve()?;
        let (word, bit) = bitmap_place(mapping.outside);
        match self.taken.get_mut(&word) {
            Some(taken) => *taken |= bit,
            None => drop(self.taken.insert(word, bit)?),
        }
        self.slots.fill(position, mapping);
        for hash in self.hashes(mapping) {
            self.index.insert(hash, position);
        }
        self.count_kind(mapping, 1, mapping.last_used);
        self.count_sessions(mapping, 1);
        self.note_change(position);
        Ok(position)
    }

    /// Notes that this node has changed a mapping in a way that the partner must learn.
    pub fn note_change(&mut self, position: u32) {
        let marks = Marks {
            is_changed: true,
            is_copy: false,
            ..self.slots.marks(position)
        };
        self.slots.set_marks(position, marks);
        self.changes.note(Part::Mappings);
    }

    /// Notes that a packet has used a mapping, which makes a copy this node's own.
    pub fn note_use(&mut self, position: u32) {
        if self.slots.marks(position).is_copy {
            self.note_change(position);
        }
    }

    /// Notes that the partner may have a mapping with the ends of the one at `position`.
    pub fn note_shared(&mut self, position: u32) {
        let marks = Marks {
            is_shared: true,
            ..self.slots.marks(position)
        };
        self.slots.set_marks(position, marks);
    }

    /// Leaves a tombstone for the mapping at `position`, which a command is about to end or has just
    /// ended. A reservation of a configuration is for each node's own file to remove.
    pub fn note_ended(&mut self, position: u32, mapping: &Mapping) {
        let (ends, tombstones) = (Ends::of(mapping), &mut self.changes.tombstones);
        if self.slots.marks(position).is_shared && mapping.origin != CONFIGURED {
            tombstones.remove(&ends);
            // Without memory, the partner's copy lasts until its timer runs out.
            let _ = tombstones.insert(ends, None);
            self.changes.note(Part::Header);
        }
    }

    /// Keeps the TCP mappings that have no session for a moment, since an import is bringing those.
    pub fn await_sessions(&mut self, now: Seconds) {
        self.sessions_awaited_at = now;
    }

    /// Stores the changes between two versions of a mapping, whose ends are the same. A caller that
    /// changes the kind must also call `count_kind`.
    pub fn update(&mut self, position: u32, old: &Mapping, new: &Mapping) {
        self.slots.update(position, old, new);
        self.count_sessions(old, -1);
        self.count_sessions(new, 1);
    }

    /// Removes a mapping and its lease. Its further sessions are left to the caller.
    pub(super) fn remove(&mut self, position: u32, mapping: &Mapping, now: Seconds) -> Option<()> {
        if self.log.ends_copies || !self.slots.marks(position).is_copy {
            self.log.note_mapping(mapping, true);
        }
        self.take_out(position, mapping, now);
        if let Some(lease) = self.leases.remove(&mapping.outside) {
            self.has_lost_leases |=
                lease.is_held(now) || (mapping.kind == Kind::Requested && lease.is_open(now));
        }
        let (word, bit) = bitmap_place(mapping.outside);
        let taken = self.taken.get_mut(&word)?;
        *taken &= !bit;
        if *taken == 0 {
            self.taken.remove(&word);
        }
        Some(())
    }

    /// Removes the mappings that `picks` picks, with their sessions. Returns how many.
    pub fn remove_where(&mut self, now: Seconds, picks: impl Fn(&Self, &Mapping) -> bool) -> u32 {
        let (before, mut has_orphans) = (self.count(), false);
        for position in 0..self.positions() {
            if let Some(mapping) = self.at(position).filter(|mapping| picks(self, mapping)) {
                has_orphans |= mapping.further_sessions != 0;
                self.remove(position, &mapping, now);
            }
        }
        if has_orphans {
            self.remove_orphans();
        }
        before.saturating_sub(self.count())
    }

    /// Does what [`Self::remove_where`] does for a command, which ends the partner's copies too.
    pub fn end_where(&mut self, now: Seconds, picks: impl Fn(&Mapping) -> bool) -> u32 {
        for position in 0..self.positions() {
            if let Some(mapping) = self.at(position).filter(&picks) {
                self.note_ended(position, &mapping);
            }
        }
        self.remove_where(now, |_, mapping| picks(mapping))
    }

    /// Frees two ends for a reservation, which may be gone again before the partner hears of it.
    ///
    /// A mapping with both of those ends leaves no tombstone, since that would name the reservation
    /// too. Returns whether the partner may have such a mapping.
    pub fn displace(&mut self, inside: Inside, outside: Outside, now: Seconds) -> bool {
        let has_both = |old: &Mapping| old.inside.end() == inside.end() && old.outside == outside;
        let mut was_shared = false;
        if let Some((position, old)) = self.by_outside(&outside).filter(|(_, old)| has_both(old)) {
            was_shared = self.slots.marks(position).is_shared;
            self.remove_with_sessions(position, &old, now);
        }
        self.end_where(now, |old| old.inside == inside || old.outside == outside);
        was_shared
    }

    /// Removes one mapping, with its lease and its sessions.
    pub fn remove_with_sessions(&mut self, position: u32, mapping: &Mapping, now: Seconds) {
        self.remove(position, mapping, now);
        if mapping.further_sessions != 0 {
            self.remove_orphans();
        }
    }

    /// Removes the further sessions whose mappings have gone.
    fn remove_orphans(&mut self) {
        let mut sessions = mem::take(&mut self.further_sessions);
        sessions.retain(|key, _| self.by_outside(&key.outside).is_some());
        self.further_sessions = sessions;
    }

    /// Removes all mappings without looking at them. The port sets stay, as if they never had any.
    pub fn clear(&mut self, now: Seconds) {
        self.slots.clear();
        self.port_sets.clear_counts(now);
        self.has_lost_leases |= self.leases.count() != 0;
        (self.index, self.taken, self.leases) = Default::default();
        (self.further_sessions, self.time_wait) = Default::default();
        (self.total, self.by_protocol) = Default::default();
        (self.reserved, self.requested, self.closed) = (0, 0, 0);
    }

    /// Removes the claims that protect nothing, since their port set has no translations left.
    pub fn remove_needless_claims(&mut self, now: Seconds) {
        if self
            .port_sets
            .iter()
            .any(|(_, set)| set.has_needless_claims())
        {
            self.remove_where(now, |all, mapping| {
                let set = all.port_sets.get(mapping.outside.port_set);
                mapping.kind == Kind::Claimed
                    && !set.is_some_and(|set| set.is_stateful(mapping.inside.protocol))
            });
        }
    }

    /// Ends the mappings of the softwire `closed`, and moves its reservations to the softwire `heir`.
    #[inline(never)]
    pub fn close_softwire(&mut self, closed: SoftwireId, heir: SoftwireId, now: Seconds) {
        let on = |softwire, inside: Inside| Inside::new(softwire, inside.protocol, inside.end());
        self.remove_where(now, |all, &Mapping { inside, kind, .. }| {
            let twin = all.get(&on(closed, inside));
            let is_in_the_way =
                inside.softwire == heir && twin.is_some_and(|twin| twin.kind == Kind::Reserved);
            kind != Kind::Reserved && (inside.softwire == closed || is_in_the_way)
        });
        for position in 0..self.positions() {
            let Some(mut mapping) = self.at(position).filter(|m| m.inside.softwire == closed)
            else {
                continue;
            };
            let moved = on(heir, mapping.inside);
            if self.position(&moved).is_none() && self.reserve().is_ok() {
                self.take_out(position, &mapping, now);
                mapping.inside = moved;
                // This cannot fail: `reserve` has made room, and `take_out` frees nothing.
                let _ = self.insert(&mut mapping);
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
        let outside = self.at(position)?.outside;
        match self.leases.get_mut(&outside) {
            Some(old) => *old = lease,
            None => drop(self.leases.insert(outside, lease).ok()?),
        }
        self.note_change(position);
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

    /// Whether a mapping is TCP or UDP that its own words say all about, so that it can be published.
    pub fn is_ordinary(&self, mapping: &Mapping) -> bool {
        mapping.kind == Kind::Translated
            && matches!(mapping.inside.protocol, Protocol::Tcp | Protocol::Udp)
            && self.leases.get(&mapping.outside).is_none()
    }

    /// Sets the kind of a mapping that has a lease. From now on, the mapping's packets take the lock.
    pub fn set_kind(&mut self, position: u32, kind: Kind, now: Seconds) -> Option<()> {
        let old = self.at(position)?;
        let new = Mapping {
            kind,
            is_published: false,
            is_dns_only: false,
            ..old
        };
        self.update(position, &old, &new);
        if kind != old.kind {
            self.count_kind(&old, -1, now);
            self.count_kind(&new, 1, now);
        }
        Some(())
    }

    fn find(&self, hash: u32, is_it: impl Fn(&Mapping) -> bool) -> Option<(u32, Mapping)> {
        self.index.find(hash, |position| {
            Some((position, self.at(position).filter(&is_it)?))
        })
    }

    fn hashes(&self, mapping: &Mapping) -> [u32; 2] {
        [
            hash(&mapping.inside, self.secret),
            hash(&mapping.outside, self.secret),
        ]
    }

    #[cold]
    fn rebuild_index(&mut self) -> Result<(), NoMemory> {
        self.index = PositionIndex::with_room_for(self.count().saturating_add(1) << 1)?;
        self.secret = random();
        for position in 0..self.positions() {
            if let Some(mapping) = self.at(position) {
                for hash in self.hashes(&mapping) {
                    self.index.insert(hash, position);
                }
            }
        }
        Ok(())
    }

    /// Takes a mapping out of its slot, the index and the counts. Its port stays taken.
    fn take_out(&mut self, position: u32, mapping: &Mapping, now: Seconds) {
        self.slots.remove(position, mapping);
        for hash in self.hashes(mapping) {
            self.index.remove(hash, position);
        }
        self.count_kind(mapping, -1, now);
        self.count_sessions(mapping, -1);
    }

    /// Counts a mapping that begins (1) or ends (-1).
    fn count_kind(&mut self, mapping: &Mapping, change: i32, now: Seconds) {
        let (protocol, kind) = (mapping.inside.protocol, mapping.kind);
        let add = |count: &mut u32| *count = count.saturating_add_signed(change);
        match (kind, self.by_protocol.get_mut(protocol as usize)) {
            (Kind::Reserved, _) | (_, None) => add(&mut self.reserved),
            (_, Some(counts)) => {
                add(&mut counts.mappings);
                add(&mut self.total.mappings);
            }
        }
        if kind == Kind::Requested {
            add(&mut self.requested);
        }
        if let Some(set) = self.port_sets.get_mut(mapping.outside.port_set) {
            let translates = mapping.public_end() != mapping.inside.end();
            set.count(protocol, kind, translates, change);
            set.idle_since = now;
        }
    }

    /// Counts the sessions of a version of a mapping that begins (1) or ends (-1).
    fn count_sessions(&mut self, mapping: &Mapping, change: i32) {
        let add = |count: &mut u32, number: u32| {
            *count = count.saturating_add_signed(change.saturating_mul(number as i32));
        };
        add(&mut self.closed, mapping.is_closed().into());
        add(&mut self.total.sessions, mapping.sessions());
        if let Some(counts) = self.by_protocol.get_mut(mapping.inside.protocol as usize) {
            add(&mut counts.sessions, mapping.sessions());
        }
        self.schedule.note_change();
    }
}

/// The key of a port's word in [`Mappings::taken`], and the port's bit in that word.
fn bitmap_place(outside: Outside) -> (Outside, u64) {
    let (first, bit) = Word::place_of(outside.port);
    (outside.with_port(first), bit)
}
