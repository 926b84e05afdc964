// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Each subscriber's recent drops, and its rate limits for answers: ICMP errors, TCP resets, answers to
//! probes, and PCP requests that go to the daemon.
//!
//! These would be too large to keep for every row. So they lie in a cache of fixed size, in which
//! the entry that was used longest ago makes room for a new one.
//!
//! A flood at one subscriber must not make all CPUs wait for that subscriber's entry. So each CPU
//! first gathers drops in a few entries of its own, which reach the cache when they are displaced
//! or when somebody reads.

use core::cell::Cell;
use core::net::Ipv4Addr;

use crate::engine::collections::rate_limit::{Instant, Limiter};
use crate::engine::counters::Reason;
use crate::engine::packet::Packet;
use crate::engine::prefix::Prefix;
use crate::engine::settings::Settings;
use crate::platform::{
    cpus, random, this_cpu, CpuLockArray, HashKey, InnerLockArray, NoMemory, Vec,
};

const SETS: usize = 1024;
const WAYS: usize = 4;

/// Each CPU gathers the drops of two to the power of this many subscribers.
const PENDING_BITS: u32 = 3;

/// The device answers this many times as many probes as it sends errors, since every subscriber
/// probes.
const DEVICE_PROBES_PER_ERROR: u32 = 10;

/// The device's limit for PCP requests a second, which is above what the daemon can answer.
const DEVICE_REQUEST_RATE: u32 = 50_000;

/// Kinds of answer that are limited apart, so that none can starve another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// An error to a subscriber.
    Error,
    /// The answer to a probe.
    Probe,
    /// An error to someone who sent a packet to a subscriber.
    Remote,
    /// A request that the daemon will answer.
    Request,
}

#[derive(Default)]
struct Limiters {
    errors: Limiter,
    probes: Limiter,
    remote: Limiter,
    requests: Limiter,
}

impl Limiters {
    fn of(&self, class: Class) -> &Limiter {
        match class {
            Class::Error => &self.errors,
            Class::Probe => &self.probes,
            Class::Remote => &self.remote,
            Class::Request => &self.requests,
        }
    }
}

/// A source that a subscriber may not use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refused {
    /// The address.
    pub ipv4: Ipv4Addr,
    /// The port, if the packet had one.
    pub port: Option<u16>,
    /// The packet's protocol.
    pub protocol: u8,
    /// Why the packet was refused.
    pub reason: Reason,
    /// When the packet was refused.
    pub at: Instant,
}

impl Refused {
    /// The source of a subscriber's packet, if that source is the reason for the drop.
    pub fn of(packet: &Packet, reason: Reason, at: Instant) -> Option<Self> {
        let is_about_source = matches!(
            reason,
            Reason::WrongSource | Reason::PortRestricted | Reason::NoPort
        );
        is_about_source.then(|| Self {
            ipv4: packet.ip.source,
            port: packet.payload.source_port(),
            protocol: packet.ip.protocol,
            reason,
            at,
        })
    }
}

/// What has gone wrong for a subscriber since it entered the cache.
#[derive(Clone, Copy)]
pub struct Record {
    drops: [u32; Reason::ALL.len()],
    /// The last source that was refused.
    pub last_refused: Option<Refused>,
}

impl Default for Record {
    fn default() -> Self {
        Self {
            drops: [0; Reason::ALL.len()],
            last_refused: None,
        }
    }
}

impl Record {
    /// The drops in both directions, for each reason that has occurred.
    pub fn drops(&self) -> impl Iterator<Item = (Reason, u64)> + '_ {
        let counts = Reason::ALL.iter().zip(&self.drops);
        counts
            .filter(|(_, &count)| count != 0)
            .map(|(&reason, &count)| (reason, count.into()))
    }

    /// Counts dropped packets.
    pub fn count(&mut self, reason: Reason, packets: u64) {
        if let Some(count) = self.drops.get_mut((reason as usize).wrapping_sub(1)) {
            *count = count.saturating_add(packets as u32);
        }
    }

    fn merge(&mut self, other: &Self) {
        for (count, &more) in self.drops.iter_mut().zip(&other.drops) {
            *count = count.saturating_add(more);
        }
        let refusals = self.last_refused.into_iter().chain(other.last_refused);
        self.last_refused = refusals.max_by_key(|refused| refused.at);
    }
}

#[derive(Default)]
struct CacheEntry {
    subscriber: Option<Prefix>,
    last_seen: Instant,
    limiters: Limiters,
    record: Record,
}

/// What one CPU has noted of a subscriber, and the cache does not have yet.
#[derive(Default)]
struct Pending {
    subscriber: Option<Prefix>,
    last_seen: Instant,
    record: Record,
    /// The last answer that the subscriber's limit refused: its class, the time and the rate. Until
    /// the clock ticks, the same answer is refused here, without the cache's lock.
    denied: Option<(Class, Instant, u32)>,
}

/// The cache, and the device's own limits.
pub struct SubscriberLimits {
    pending: CpuLockArray<Vec<Pending>>,
    multiplier: u64,
    sets: InnerLockArray<[CacheEntry; WAYS]>,
    key: HashKey,
    device: Limiters,
}

impl SubscriberLimits {
    /// An empty cache.
    pub fn new() -> Result<Self, NoMemory> {
        let mut pending = Vec::with_capacity(cpus())?;
        for _ in 0..cpus() {
            pending.push(Vec::from_fn(1 << PENDING_BITS, Pending::default)?)?;
        }
        let mut pending = pending.into_iter();
        Ok(Self {
            pending: CpuLockArray::new(cpus(), || pending.next().unwrap_or_default())?,
            multiplier: random() | 1,
            sets: InnerLockArray::new(SETS, Default::default)?,
            key: HashKey::random(),
            device: Limiters::default(),
        })
    }

    /// Whether the subscriber's and the device's limits allow one more answer of this class now. An
    /// allowed answer is counted against both.
    pub fn allow(
        &self,
        subscriber: Prefix,
        class: Class,
        now: Instant,
        settings: &Settings,
    ) -> bool {
        let (own_rate, device_rate) = match class {
            Class::Probe => (
                settings.error_rate,
                settings
                    .device_error_rate
                    .saturating_mul(DEVICE_PROBES_PER_ERROR),
            ),
            Class::Error | Class::Remote => (settings.error_rate, settings.device_error_rate),
            Class::Request => (settings.request_rate, DEVICE_REQUEST_RATE),
        };
        // The subscriber's limit comes first, so that its excess costs the others nothing.
        let allowed = self.with_pending(subscriber, now, |pending| {
            let request = Some((class, now, own_rate));
            let book = |entry: &mut CacheEntry| entry.limiters.of(class).allow(now, own_rate);
            let is_allowed =
                pending.denied != request && self.update(subscriber, now, book) == Some(true);
            pending.denied = request.filter(|_| !is_allowed);
            is_allowed
        });
        allowed == Some(true) && self.device.of(class).allow(now, device_rate)
    }

    /// Adds to a subscriber's record.
    pub fn note(&self, subscriber: Prefix, now: Instant, change: impl FnOnce(&mut Record)) {
        self.with_pending(subscriber, now, |pending| change(&mut pending.record));
    }

    /// The records, for a caller that reads or forgets some.
    pub fn records(&self) -> Records<'_> {
        Records {
            subscriber_limits: self,
            is_gathered: Cell::new(false),
        }
    }

    fn with_pending<R>(
        &self,
        subscriber: Prefix,
        now: Instant,
        f: impl FnOnce(&mut Pending) -> R,
    ) -> Option<R> {
        let mix =
            |hash: u64, word: &u64| (hash.rotate_left(32) ^ word).wrapping_mul(self.multiplier);
        let place = subscriber.first().iter().fold(0, mix) >> (u64::BITS - PENDING_BITS);
        self.pending.with(this_cpu(), |entries| {
            let pending = entries.get_mut(place as usize)?;
            if pending.subscriber != Some(subscriber) {
                self.hand_in(pending);
                pending.subscriber = Some(subscriber);
            }
            pending.last_seen = now;
            Some(f(pending))
        })?
    }

    /// Moves what a CPU has noted into the cache.
    #[inline(never)]
    fn hand_in(&self, pending: &mut Pending) {
        if let Some(subscriber) = pending.subscriber {
            self.update(subscriber, pending.last_seen, |entry| {
                entry.record.merge(&pending.record)
            });
            *pending = Pending::default();
        }
    }

    fn with_set<R>(
        &self,
        subscriber: Prefix,
        f: impl FnOnce(&mut [CacheEntry; WAYS]) -> Option<R>,
    ) -> Option<R> {
        self.sets.with(
            self.key.hash(&subscriber.address().octets()) as usize % SETS,
            f,
        )?
    }

    fn if_cached<R>(&self, subscriber: Prefix, f: impl FnOnce(&mut CacheEntry) -> R) -> Option<R> {
        self.with_set(subscriber, |set| {
            set.iter_mut()
                .find(|entry| entry.subscriber == Some(subscriber))
                .map(f)
        })
    }

    fn update<R>(
        &self,
        subscriber: Prefix,
        now: Instant,
        f: impl FnOnce(&mut CacheEntry) -> R,
    ) -> Option<R> {
        self.with_set(subscriber, |set| {
            let rank =
                |entry: &&mut CacheEntry| (entry.subscriber != Some(subscriber), entry.last_seen);
            let entry = set.iter_mut().min_by_key(rank)?;
            if entry.subscriber != Some(subscriber) {
                *entry = CacheEntry::default();
                entry.subscriber = Some(subscriber);
            }
            entry.last_seen = now.max(entry.last_seen);
            Some(f(entry))
        })
    }
}

/// The subscribers' records. At the first use, all that any CPU has noted is moved into the cache.
pub struct Records<'a> {
    subscriber_limits: &'a SubscriberLimits,
    is_gathered: Cell<bool>,
}

impl Records<'_> {
    /// A subscriber's record, if it is in the cache.
    pub fn get(&self, subscriber: Prefix) -> Option<Record> {
        self.gathered().if_cached(subscriber, |entry| entry.record)
    }

    /// Drops what is known of a prefix, whose next owner must inherit nothing.
    pub fn forget(&self, subscriber: Prefix) {
        self.gathered()
            .if_cached(subscriber, |entry| *entry = CacheEntry::default());
    }

    fn gathered(&self) -> &SubscriberLimits {
        let subscriber_limits = self.subscriber_limits;
        if !self.is_gathered.replace(true) {
            for cpu in 0..cpus() {
                subscriber_limits.pending.with(cpu, |entries| {
                    entries
                        .iter_mut()
                        .for_each(|entry| subscriber_limits.hand_in(entry))
                });
            }
        }
        subscriber_limits
    }
}
