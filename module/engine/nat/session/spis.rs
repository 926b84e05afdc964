// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which mapping an inbound ESP packet belongs to, by its SPI (RFC 3715, section 2.1).
//!
//! IKE negotiates the SPIs under encryption, so the NAT cannot read them. Instead, the first unknown
//! SPI from a server is taken as the answer to the host that has just begun to send there. For that to
//! be unambiguous, only one mapping of a public address may await a server's answer at a time: it has
//! the *turn*.
//!
//! An ICMP error quotes an outbound packet, with the SPI or call identifier that the server has chosen.
//! So those are recorded too.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::time::{has_lapsed, Seconds};
use crate::engine::collections::hash_table::{hash, HashTable, Key};
use crate::engine::packet::Protocol;
use crate::engine::prefix::Prefix;
use crate::engine::settings::Settings;
use crate::platform::{random, spread, InnerLockArray, NoMemory};

const SHARDS: usize = spread(256);
const MAX_ENTRIES_PER_SHARD: u32 = 1024;

/// How long a mapping keeps the turn before another may take it.
const TURN_SECONDS: u32 = 2;

/// How long after a packet an error about it can find the sender.
const SENT_SECONDS: u32 = 10;

/// No security association has SPI 0, so the entry with this SPI records who has the turn.
const TURN_SPI: u32 = 0;

/// An inbound security association: a public address, a server, and the server's SPI.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Association {
    ends: u64,
    spi: u32,
}

impl Association {
    fn new(public: Ipv4Addr, remote: Ipv4Addr, spi: u32) -> Self {
        let ends = (u64::from(u32::from(public)) << 32) | u64::from(u32::from(remote));
        Self { ends, spi }
    }
}

impl Key for Association {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        [self.ends, self.spi.into()]
    }
}

#[derive(Clone, Copy, Default)]
struct Entry {
    /// The outside "port" that names the mapping. The mapping itself decides whether a packet passes.
    port: u16,
    /// When the turn began, or when the SPI was last seen.
    since: Seconds,
    /// A hash of the mapping's subscriber.
    owner: u32,
    /// The `owner` of a mapping that was refused during this turn. Another subscriber goes first.
    waiting: Option<u32>,
}

/// The outbound packets of one protocol from a public address to a server that have one identifier.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct SentId(Association, Protocol);

impl SentId {
    pub fn new(protocol: Protocol, public: Ipv4Addr, remote: Ipv4Addr, id: u32) -> Self {
        Self(Association::new(public, remote, id), protocol)
    }
}

impl Key for SentId {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        self.0.words().into_iter().chain([self.1 as u64])
    }
}

/// The outside "port" of the mapping that sends some packets, and when it last did.
type Sender = (u16, Seconds);

type Shard = HashTable<Association, Entry>;

/// The SPIs of a device. All entries between two addresses lie in one shard.
pub struct Spis {
    shards: InnerLockArray<Shard>,
    /// What was sent, for ESP and for GRE. It lies apart, so that it cannot take the room of the turns.
    sent: InnerLockArray<HashTable<SentId, Sender>>,
    secret: u64,
}

impl Spis {
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            shards: InnerLockArray::new(SHARDS, HashTable::default)?,
            sent: InnerLockArray::new(SHARDS, HashTable::default)?,
            secret: random(),
        })
    }

    fn with_shard<R>(
        &self,
        turn: Association,
        f: impl FnOnce(&mut Shard) -> Option<R>,
    ) -> Option<R> {
        self.shards
            .with(hash(&turn, self.secret) as usize % SHARDS, f)?
    }

    /// Whether the mapping at `public`, which has had no answer from `remote`, has the turn or gets it.
    pub fn take_turn(
        &self,
        subscriber: Prefix,
        public: SocketAddrV4,
        remote: Ipv4Addr,
        now: Seconds,
    ) -> bool {
        let key = Association::new(*public.ip(), remote, TURN_SPI);
        let own = Entry {
            port: public.port(),
            since: now,
            owner: hash(&subscriber, self.secret),
            waiting: None,
        };
        let taken = self.with_shard(key, |shard| {
            let Some(turn) = shard.get_mut(&key) else {
                return (shard.count() < MAX_ENTRIES_PER_SHARD)
                    .then(|| shard.insert(key, own).is_ok());
            };
            let is_own = turn.port == own.port;
            if !has_lapsed(turn.since, TURN_SECONDS, now) {
                if !is_own && (turn.waiting.is_none() || own.owner != turn.owner) {
                    turn.waiting = Some(own.owner);
                }
                return Some(is_own);
            }
            // For one turn more, neither the last mapping nor its subscriber may pass one that waits.
            let jumps_the_queue =
                |waiting| is_own || (own.owner == turn.owner && waiting != own.owner);
            let must_yield = turn.waiting.is_some_and(jumps_the_queue)
                && !has_lapsed(turn.since, 2 * TURN_SECONDS, now);
            (!must_yield).then(|| *turn = own).map(|()| true)
        });
        taken == Some(true)
    }

    /// The outside port of the mapping that an inbound packet is for. An unknown SPI goes to the
    /// mapping that has the turn, and ends that turn.
    pub fn port_of(
        &self,
        public: Ipv4Addr,
        remote: Ipv4Addr,
        spi: u32,
        now: Seconds,
        dry_run: bool,
    ) -> Option<u16> {
        let [key, turn] = [spi, TURN_SPI].map(|spi| Association::new(public, remote, spi));
        self.with_shard(turn, |shard| {
            if let Some(known) = shard.get_mut(&key) {
                known.since = if dry_run { known.since } else { now };
                return Some(known.port);
            }
            let mut awaiting = *shard
                .get(&turn)
                .filter(|turn| !has_lapsed(turn.since, TURN_SECONDS, now))?;
            if !dry_run {
                awaiting.since = now;
                shard.insert(key, awaiting).ok()?;
                shard.remove(&turn);
            }
            Some(awaiting.port)
        })
    }

    /// Forgets an SPI whose mapping has ended.
    pub fn forget(&self, public: Ipv4Addr, remote: Ipv4Addr, spi: u32) {
        let [key, turn] = [spi, TURN_SPI].map(|spi| Association::new(public, remote, spi));
        self.with_shard(turn, |shard| shard.remove(&key));
    }

    /// Notes that the mapping with this outside port sends some packets, unless another does already.
    pub fn note_sent(&self, id: SentId, port: u16, now: Seconds) {
        self.sent
            .with(hash(&id, self.secret) as usize % SHARDS, |shard| {
                let has_room = shard.count() < MAX_ENTRIES_PER_SHARD;
                match shard.get_mut(&id) {
                    Some((owner, since)) if *owner == port => *since = now,
                    // Without a record, only the errors about the packets are lost.
                    None if has_room => drop(shard.insert(id, (port, now))),
                    _ => {}
                }
            });
    }

    /// The outside port of the mapping that sends some packets.
    pub fn sender_of(&self, id: SentId) -> Option<u16> {
        self.sent
            .with(hash(&id, self.secret) as usize % SHARDS, |shard| {
                shard.get(&id).map(|&(port, _)| port)
            })?
    }

    /// Forgets the idle entries of a shard. A number beyond the last shard does nothing.
    pub fn expire(&self, shard: usize, settings: &Settings, now: Seconds) {
        let timeout = |key: Association| match key.spi {
            TURN_SPI => 2 * TURN_SECONDS,
            _ => settings.udp_timeout,
        };
        self.shards.with(shard, |shard| {
            shard.retain(|key, entry| !has_lapsed(entry.since, timeout(key), now));
        });
        self.sent.with(shard, |shard| {
            shard.retain(|_, &(_, since)| !has_lapsed(since, SENT_SECONDS, now));
        });
    }
}
