// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One subscriber's mappings, with their indexes and their peers.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::flow::{Flow, Protocol, Signal};
use super::lease::Lease;
use super::port_sets::{PortSetId, PortSets};
use super::softwires::SoftwireId;
use super::tcp::Connection;
use crate::engine::collections::hash_table::{HashTable, Key};
use crate::engine::nat::{has_lapsed, Context, Seconds};
use crate::engine::ports::Word;
use crate::engine::settings::Settings;
use crate::platform::NoMemory;

numbered! {
    /// How a mapping came to be.
    pub enum Kind: u32 {
        /// A packet needed a port of the set.
        Translated = 1, "translated";
        /// A packet came from this port of the set, which translations must therefore avoid.
        Claimed = 2, "claimed";
        /// The operator made it.
        Reserved = 3, "reserved";
        /// The subscriber asked for it, by PCP or NAT-PMP.
        Requested = 4, "requested";
        /// An ALG opened it.
        Related = 5, "related";
    }
}

/// The subscriber's end of a mapping.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C, align(4))]
pub(crate) struct Inside {
    address: [u8; 4],
    port: u16,
    pub(crate) protocol: Protocol,
    pub(crate) softwire: SoftwireId,
}

impl Inside {
    pub(crate) fn new(softwire: SoftwireId, protocol: Protocol, end: SocketAddrV4) -> Self {
        Self {
            address: end.ip().octets(),
            port: end.port(),
            protocol,
            softwire,
        }
    }

    pub(crate) fn end(&self) -> SocketAddrV4 {
        SocketAddrV4::new(self.address.into(), self.port)
    }

    /// The end so many ports further.
    pub(crate) fn plus(self, step: u16) -> Option<Self> {
        let port = self.port.checked_add(step)?;
        Some(Self { port, ..self })
    }
}

impl Key for Inside {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        let ([a, b, c, d], [e, f]) = (self.address, self.port.to_ne_bytes());
        [u64::from_ne_bytes([
            a,
            b,
            c,
            d,
            e,
            f,
            self.protocol as u8,
            self.softwire,
        ])]
    }
}

/// The public end of a mapping.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(C, align(4))]
pub(crate) struct Outside {
    pub(crate) port: u16,
    pub(crate) protocol: Protocol,
    pub(crate) share: PortSetId,
}

impl Outside {
    fn number(&self) -> u32 {
        let [high, low] = self.port.to_ne_bytes();
        u32::from_ne_bytes([high, low, self.protocol as u8, self.share])
    }

    /// The key of the port's word, and its bit there.
    fn in_word(self) -> (Self, u64) {
        let (port, bit) = Word::place_of(self.port);
        (Self { port, ..self }, bit)
    }
}

impl Key for Outside {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        [self.number().into()]
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Mapping {
    pub(crate) outside: Outside,
    pub(crate) kind: Kind,
    pub(crate) origin: u8,
    /// When the subscriber last sent through it.
    pub(crate) last_used: Seconds,
    pub(crate) peers: u32,
}

impl Default for Mapping {
    fn default() -> Self {
        Self {
            outside: Outside::default(),
            kind: Kind::Translated,
            origin: 0,
            last_used: 0,
            peers: 0,
        }
    }
}

/// A mapping's TCP connection or, without a port, an address that filtering lets in.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct PeerKey {
    outside: Outside,
    address: [u8; 4],
    port: Option<u16>,
}

impl PeerKey {
    fn new(outside: Outside, address: &Ipv4Addr, port: Option<u16>) -> Self {
        let address = address.octets();
        Self {
            outside,
            address,
            port,
        }
    }
}

impl Key for PeerKey {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        let address = u64::from(u32::from_ne_bytes(self.address));
        let port = self.port.map_or(u64::MAX, u64::from);
        [(address << 32) | u64::from(self.outside.number()), port]
    }
}

#[derive(Default)]
struct Peer {
    connection: Connection,
    last_used: Seconds,
}

#[derive(Default)]
pub(crate) struct Mappings {
    pub(crate) shares: PortSets,
    by_inside: HashTable<Inside, Mapping>,
    by_outside: HashTable<Outside, Inside>,
    /// A bit for each port that has a mapping.
    taken: HashTable<Outside, u64>,
    peers: HashTable<PeerKey, Peer>,
    pub(crate) leases: HashTable<Outside, Lease>,
    reserved: u32,
    requested: u32,
    /// Whether a requested mapping has ended before its time, and the epoch is yet to show that.
    pub(crate) has_lost_leases: bool,
}

impl Mappings {
    /// The number of mappings.
    pub(crate) fn count(&self) -> u32 {
        self.by_inside.count()
    }

    /// The number of mappings that the operator has not made.
    #[inline(always)]
    pub(crate) fn dynamic(&self) -> u32 {
        self.count().saturating_sub(self.reserved)
    }

    pub(crate) fn requested(&self) -> u32 {
        self.requested
    }

    pub(crate) fn has_connection(&self, outside: Outside, far: SocketAddrV4) -> bool {
        let key = PeerKey::new(outside, far.ip(), Some(far.port()));
        self.peers.position(&key).is_some()
    }

    pub(crate) fn set_kind(&mut self, position: u32, kind: Kind, now: Seconds) -> Option<()> {
        let (inside, mapping) = self.by_inside.at_mut(position)?;
        let old = *mapping;
        mapping.kind = kind;
        if kind != old.kind {
            self.count_mapping(inside, &old, -1, now);
            self.count_mapping(inside, &Mapping { kind, ..old }, 1, now);
        }
        Some(())
    }

    pub(crate) fn peers(&self) -> u32 {
        self.peers.count()
    }

    #[inline(always)]
    pub(crate) fn position(&self, inside: &Inside) -> Option<u32> {
        self.by_inside.position(inside)
    }

    #[inline(always)]
    pub(crate) fn at(&self, position: u32) -> Option<(Inside, &Mapping)> {
        self.by_inside.at(position)
    }

    #[inline(always)]
    pub(crate) fn inside_of(&self, outside: &Outside) -> Option<Inside> {
        self.by_outside.get(outside).copied()
    }

    /// The key of a public end, if a share holds its port.
    #[inline(always)]
    pub(crate) fn outside(&self, protocol: Protocol, end: SocketAddrV4) -> Option<Outside> {
        let (share, _) = self.shares.holding(end)?;
        Some(Outside {
            port: end.port(),
            protocol,
            share,
        })
    }

    pub(crate) fn public_end(&self, outside: Outside) -> Option<SocketAddrV4> {
        let share = self.shares.get(outside.share)?;
        Some(SocketAddrV4::new(share.address, outside.port))
    }

    /// The taken ports among the 64 that start at this one.
    #[inline(always)]
    pub(crate) fn taken(&self, first: Outside) -> u64 {
        self.taken.get(&first).copied().unwrap_or(0)
    }

    /// Makes sure that the next insertion succeeds, unless a removal comes first.
    #[inline(always)]
    pub(crate) fn reserve(&mut self) -> Result<(), NoMemory> {
        self.by_inside.reserve()?;
        self.by_outside.reserve()?;
        self.taken.reserve()
    }

    /// Adds a mapping between two free ends, and returns its position.
    pub(crate) fn insert(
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
            peers: 0,
        };
        let (word, bit) = outside.in_word();
        match self.taken.get_mut(&word) {
            Some(taken) => *taken |= bit,
            None => drop(self.taken.insert(word, bit)?),
        }
        self.by_outside.insert(outside, inside)?;
        self.count_mapping(inside, &mapping, 1, now);
        self.by_inside.insert(inside, mapping)
    }

    /// Removes the mappings that `condemns` picks, and their peers. Returns how many.
    pub(crate) fn remove_where(
        &mut self,
        now: Seconds,
        condemns: impl Fn(&Self, Inside, &Mapping) -> bool,
    ) -> u32 {
        let (before, mut has_orphans) = (self.count(), false);
        for position in (0..before).rev() {
            match self.at(position) {
                Some((inside, mapping)) if condemns(self, inside, mapping) => {
                    has_orphans |= mapping.peers != 0;
                    self.remove_at(position, now);
                }
                _ => {}
            }
        }
        for position in (0..if has_orphans { self.peers() } else { 0 }).rev() {
            let peer = self.peers.at(position);
            if peer.is_some_and(|(key, _)| self.inside_of(&key.outside).is_none()) {
                self.peers.remove_at(position);
            }
        }
        before.saturating_sub(self.count())
    }

    /// Ends the mappings of a softwire, and gives its reservations to another.
    pub(crate) fn close_softwire(&mut self, closed: SoftwireId, heir: SoftwireId, now: Seconds) {
        self.remove_where(now, |all, inside, mapping| {
            let twin = all.by_inside.get(&Inside {
                softwire: closed,
                ..inside
            });
            let is_in_the_way =
                inside.softwire == heir && twin.is_some_and(|twin| twin.kind == Kind::Reserved);
            mapping.kind != Kind::Reserved && (inside.softwire == closed || is_in_the_way)
        });
        for position in (0..self.count()).rev() {
            let Some((inside, &mapping)) = self.at(position) else {
                continue;
            };
            let moved = Inside {
                softwire: heir,
                ..inside
            };
            let may_move = inside.softwire == closed && self.position(&moved).is_none();
            if may_move && self.by_inside.insert(moved, mapping).is_ok() {
                self.by_inside.remove_at(position);
                if let Some(entry) = self.by_outside.get_mut(&mapping.outside) {
                    *entry = moved;
                }
            }
        }
    }

    /// Whether a packet from the subscriber would add a peer to a mapping, or to a new one.
    pub(crate) fn adds_a_peer(
        &self,
        outside: Option<Outside>,
        flow: &Flow,
        settings: &Settings,
    ) -> bool {
        let is_new = |port| {
            let key = outside.map(|outside| PeerKey::new(outside, flow.far.ip(), port));
            key.and_then(|key| self.peers.position(&key)).is_none()
        };
        peer_ports(flow, settings).any(is_new)
    }

    /// Follows a packet from the subscriber through the mapping at a position.
    #[inline(always)]
    pub(crate) fn sent(
        &mut self,
        position: u32,
        flow: &Flow,
        settings: &Settings,
        now: Seconds,
    ) -> Result<(), NoMemory> {
        let (_, mapping) = self.by_inside.at_mut(position).ok_or(NoMemory)?;
        if flow.refreshes() {
            mapping.last_used = now;
        }
        if mapping.kind == Kind::Reserved {
            return Ok(());
        }
        match flow.signal != Signal::Datagram || settings.filter_by_address {
            true => self.sent_to_peers(position, flow, settings, now),
            false => Ok(()),
        }
    }

    fn sent_to_peers(
        &mut self,
        position: u32,
        flow: &Flow,
        settings: &Settings,
        now: Seconds,
    ) -> Result<(), NoMemory> {
        let (_, mapping) = self.by_inside.at_mut(position).ok_or(NoMemory)?;
        for port in peer_ports(flow, settings) {
            let key = PeerKey::new(mapping.outside, flow.far.ip(), port);
            let position = match self.peers.position(&key) {
                Some(position) => position,
                None if !flow.refreshes() => continue,
                None => {
                    let position = self.peers.insert(key, Peer::default())?;
                    mapping.peers = mapping.peers.saturating_add(1);
                    position
                }
            };
            let (_, peer) = self.peers.at_mut(position).ok_or(NoMemory)?;
            peer.last_used = now;
            if let Signal::Segment(segment) = flow.signal {
                peer.connection.sent(segment);
            }
        }
        Ok(())
    }

    /// Follows a packet for the subscriber, and tells whether filtering lets it in.
    #[inline(always)]
    pub(crate) fn received(
        &mut self,
        inside: &Inside,
        outside: Outside,
        flow: &Flow,
        cx: &Context<'_>,
        now: Seconds,
    ) -> bool {
        let key = |port| PeerKey::new(outside, flow.far.ip(), port);
        if flow.protocol == Protocol::Tcp {
            if let Some(peer) = self.peers.get_mut(&key(Some(flow.far.port()))) {
                if matches!(flow.signal, Signal::Segment(segment) if !cx.dry_run && peer.connection.received(segment))
                {
                    peer.last_used = now;
                }
                return true;
            }
        }
        let has_leases = self.leases.count() != 0;
        if let Some(is_let_in) = has_leases
            .then(|| self.lease_lets_in(inside, flow.far, now, cx.dry_run))
            .flatten()
        {
            return is_let_in;
        }
        // A CPE filters the ports that it claims, and a reservation is meant to be reached.
        !cx.settings.filter_by_address
            || self.peers.position(&key(None)).is_some()
            || (self.by_inside.get(inside))
                .is_some_and(|mapping| matches!(mapping.kind, Kind::Claimed | Kind::Reserved))
    }

    /// The number of positions that [`Mappings::expire_at`] takes.
    pub(crate) fn timers(&self) -> u32 {
        self.count().max(self.peers())
    }

    /// Removes the peer and the mapping at a position, each if its time is up.
    pub(crate) fn expire_at(&mut self, position: u32, settings: &Settings, now: Seconds) {
        if let Some((key, peer)) = self.peers.at(position) {
            let timeout = match key.port {
                Some(_) => peer.connection.timeout(settings),
                None => idle_timeout(key.outside.protocol, settings),
            };
            let is_held = || {
                (key.port.is_none() || peer.connection.is_established())
                    && self.is_held(key.outside, now)
            };
            if has_lapsed(peer.last_used, timeout, now) && !is_held() {
                self.peers.remove_at(position);
                let inside = self.inside_of(&key.outside);
                if let Some(mapping) = inside.and_then(|inside| self.by_inside.get_mut(&inside)) {
                    mapping.peers = mapping.peers.saturating_sub(1);
                }
            }
        }
        if self.leases.count() != 0 && self.review_lease(position, now).is_some() {
            return;
        }
        let Some((inside, mapping)) = self.at(position) else {
            return;
        };
        // A TCP mapping lasts as long as its connections.
        let is_idle = inside.protocol == Protocol::Tcp
            || has_lapsed(
                mapping.last_used,
                idle_timeout(inside.protocol, settings),
                now,
            );
        if is_idle && mapping.peers == 0 && mapping.kind != Kind::Reserved {
            self.remove_at(position, now);
        }
    }

    /// Removes the claims in shares that are not stateful any more.
    pub(crate) fn remove_needless_claims(&mut self, now: Seconds) {
        if self
            .shares
            .iter()
            .any(|(_, share)| share.has_needless_claims())
        {
            self.remove_where(now, |all, inside, mapping| {
                let share = all.shares.get(mapping.outside.share);
                mapping.kind == Kind::Claimed
                    && !share.is_some_and(|share| share.is_stateful(inside.protocol))
            });
        }
    }

    pub(crate) fn remove_at(&mut self, position: u32, now: Seconds) -> Option<()> {
        let (inside, _) = self.at(position)?;
        let mapping = self.by_inside.remove_at(position)?;
        self.by_outside.remove(&mapping.outside);
        if let Some(lease) = self.leases.remove(&mapping.outside) {
            self.has_lost_leases |=
                now < lease.held_until || (mapping.kind == Kind::Requested && lease.is_open(now));
        }
        self.count_mapping(inside, &mapping, -1, now);
        let (word, bit) = mapping.outside.in_word();
        let taken = self.taken.get_mut(&word)?;
        *taken &= !bit;
        if *taken == 0 {
            self.taken.remove(&word);
        }
        Some(())
    }

    #[inline(always)]
    fn count_mapping(&mut self, inside: Inside, mapping: &Mapping, change: i32, now: Seconds) {
        let translates = self.public_end(mapping.outside) != Some(inside.end());
        match mapping.kind {
            Kind::Reserved => self.reserved = self.reserved.saturating_add_signed(change),
            Kind::Requested => self.requested = self.requested.saturating_add_signed(change),
            _ => {}
        }
        if let Some(share) = self.shares.get_mut(mapping.outside.share) {
            share.count(inside.protocol, mapping.kind, translates, change);
            share.idle_since = now;
        }
    }
}

/// The ports in the keys of the peers that a packet from the subscriber touches.
fn peer_ports(flow: &Flow, settings: &Settings) -> impl Iterator<Item = Option<u16>> {
    let connection = matches!(flow.signal, Signal::Segment(_)).then_some(Some(flow.far.port()));
    let permit = (settings.filter_by_address && flow.refreshes()).then_some(None);
    connection.into_iter().chain(permit)
}

/// The timer of all that is not a TCP connection.
fn idle_timeout(protocol: Protocol, settings: &Settings) -> u32 {
    match protocol {
        Protocol::Tcp => settings
            .tcp_opening_timeout
            .min(settings.tcp_closing_timeout),
        Protocol::Udp | Protocol::Gre | Protocol::Esp => settings.udp_timeout,
        Protocol::Icmp => settings.icmp_timeout,
    }
}
