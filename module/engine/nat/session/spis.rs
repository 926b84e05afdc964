// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which mapping an inbound SPI belongs to.
//!
//! IKE hides the SPIs, so the first new one from a server is taken for the answer to the last host
//! that began to send there. The hosts of one public address take turns at that.

use core::net::{Ipv4Addr, SocketAddrV4};

use crate::engine::collections::hash_table::{hash, HashTable, Key};
use crate::engine::nat::{has_lapsed, Context, Seconds};
use crate::engine::prefix::Prefix;
use crate::platform::{random, spread, InnerLockArray, NoMemory};

const SHARDS: usize = spread(256);
const MAX_ENTRIES_PER_SHARD: u32 = 1024;

/// The seconds that a host waits for its answer before another may try.
const TURN: u32 = 2;

/// No security association has this SPI, so it stands for the turn.
const AWAITED: u32 = 0;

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
    /// The mapping's public number. The mapping itself decides whether a packet passes.
    number: u16,
    since: Seconds,
    /// A hash of its subscriber.
    owner: u32,
    /// That of another mapping that has been kept waiting, and of another subscriber if one has.
    waiting: Option<u32>,
}

type Shard = HashTable<Association, Entry>;

pub(crate) struct Spis {
    shards: InnerLockArray<Shard>,
    secret: u64,
}

impl Spis {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            shards: InnerLockArray::new(SHARDS, HashTable::default)?,
            secret: random(),
        })
    }

    fn with<R>(&self, turn: Association, f: impl FnOnce(&mut Shard) -> Option<R>) -> Option<R> {
        self.shards
            .with(hash(&turn, self.secret) as usize % SHARDS, f)?
    }

    /// Whether a mapping that has had no answer may send now.
    pub(crate) fn take_turn(
        &self,
        subscriber: Prefix,
        public: SocketAddrV4,
        remote: Ipv4Addr,
        now: Seconds,
    ) -> bool {
        let key = Association::new(*public.ip(), remote, AWAITED);
        let own = Entry {
            number: public.port(),
            since: now,
            owner: hash(&subscriber, self.secret),
            waiting: None,
        };
        let taken = self.with(key, |shard| {
            let Some(turn) = shard.get_mut(&key) else {
                return (shard.count() < MAX_ENTRIES_PER_SHARD)
                    .then(|| shard.insert(key, own).is_ok());
            };
            let is_own = turn.number == own.number;
            if !has_lapsed(turn.since, TURN, now) {
                if !is_own && (turn.waiting.is_none() || own.owner != turn.owner) {
                    turn.waiting = Some(own.owner);
                }
                return Some(is_own);
            }
            let is_in_the_way =
                |waiting| is_own || (own.owner == turn.owner && waiting != own.owner);
            let must_yield =
                turn.waiting.is_some_and(is_in_the_way) && !has_lapsed(turn.since, 2 * TURN, now);
            (!must_yield).then(|| *turn = own).map(|()| true)
        });
        taken == Some(true)
    }

    /// The number of the mapping that an inbound packet is for.
    pub(crate) fn number_of(
        &self,
        cx: &Context<'_>,
        public: Ipv4Addr,
        remote: Ipv4Addr,
        spi: u32,
    ) -> Option<u16> {
        let [key, turn] = [spi, AWAITED].map(|spi| Association::new(public, remote, spi));
        let now = cx.environment.seconds();
        self.with(turn, |shard| {
            if let Some(known) = shard.get_mut(&key) {
                known.since = if cx.dry_run { known.since } else { now };
                return Some(known.number);
            }
            let awaiting = *shard
                .get(&turn)
                .filter(|turn| !has_lapsed(turn.since, TURN, now))?;
            if !cx.dry_run {
                shard
                    .insert(
                        key,
                        Entry {
                            since: now,
                            ..awaiting
                        },
                    )
                    .ok()?;
                shard.remove(&turn);
            }
            Some(awaiting.number)
        })
    }

    /// Forgets an SPI whose mapping has ended.
    pub(crate) fn forget(&self, public: Ipv4Addr, remote: Ipv4Addr, spi: u32) {
        let [key, turn] = [spi, AWAITED].map(|spi| Association::new(public, remote, spi));
        self.with(turn, |shard| shard.remove(&key));
    }

    /// Forgets what has been idle in a shard, if there is one with this number.
    pub(crate) fn expire(&self, shard: usize, cx: &Context<'_>) {
        let now = cx.environment.seconds();
        self.shards.with(shard, |shard| {
            for position in (0..shard.count()).rev() {
                let timeout = |key: Association| {
                    if key.spi == AWAITED {
                        2 * TURN
                    } else {
                        cx.settings.udp_timeout
                    }
                };
                if shard
                    .at(position)
                    .is_some_and(|(key, entry)| has_lapsed(entry.since, timeout(key), now))
                {
                    shard.remove_at(position);
                }
            }
        });
    }
}
