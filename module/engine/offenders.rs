// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A cache of the subscribers who lately had a packet refused or answered.
//!
//! It holds what would be too large to keep for every row. Its size is fixed, and the entry
//! that was used longest ago makes room for a new one.

use core::net::Ipv4Addr;

use super::counters::Reason;
use super::packet::Packet;
use super::prefix::Prefix;
use super::rate::{Instant, Limiter};
use super::settings::Settings;
use crate::platform::{HashKey, InnerLockArray, NoMemory};

const SETS: usize = 1024;
const WAYS: usize = 4;

/// Probes come from every subscriber, and errors only from some.
const DEVICE_PROBES_PER_ERROR: u32 = 10;

/// More requests a second than the daemon can answer.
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
    /// Why it was refused.
    pub reason: Reason,
    /// When.
    pub at: Instant,
}

impl Refused {
    /// The source of a packet from a subscriber, if that is what `reason` objects to.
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
}

#[derive(Default)]
struct Offender {
    subscriber: Option<Prefix>,
    last_seen: Instant,
    limiters: Limiters,
    record: Record,
}

/// The cache, and the device's own limits.
pub struct Offenders {
    sets: InnerLockArray<[Offender; WAYS]>,
    key: HashKey,
    device: Limiters,
}

impl Offenders {
    /// An empty cache.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            sets: InnerLockArray::new(SETS, Default::default)?,
            key: HashKey::random(),
            device: Limiters::default(),
        })
    }

    /// Whether there may be one more answer to, or about, this subscriber now.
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
        let allowed = self.update(subscriber, now, |offender| {
            offender.limiters.of(class).allow(now, own_rate)
        });
        allowed == Some(true) && self.device.of(class).allow(now, device_rate)
    }

    /// Adds to a subscriber's record.
    pub fn note(&self, subscriber: Prefix, now: Instant, change: impl FnOnce(&mut Record)) {
        self.update(subscriber, now, |offender| change(&mut offender.record));
    }

    /// A subscriber's record, if it is in the cache.
    pub fn record(&self, subscriber: Prefix) -> Option<Record> {
        self.if_cached(subscriber, |offender| offender.record)
    }

    /// Drops what is known of a prefix, whose next owner must inherit nothing.
    pub fn forget(&self, subscriber: Prefix) {
        self.if_cached(subscriber, |offender| *offender = Offender::default());
    }

    fn with_set<R>(
        &self,
        subscriber: Prefix,
        f: impl FnOnce(&mut [Offender; WAYS]) -> Option<R>,
    ) -> Option<R> {
        self.sets.with(
            self.key.hash(&subscriber.address().octets()) as usize % SETS,
            f,
        )?
    }

    fn if_cached<R>(&self, subscriber: Prefix, f: impl FnOnce(&mut Offender) -> R) -> Option<R> {
        self.with_set(subscriber, |set| {
            set.iter_mut()
                .find(|offender| offender.subscriber == Some(subscriber))
                .map(f)
        })
    }

    fn update<R>(
        &self,
        subscriber: Prefix,
        now: Instant,
        f: impl FnOnce(&mut Offender) -> R,
    ) -> Option<R> {
        self.with_set(subscriber, |set| {
            let rank = |offender: &&mut Offender| {
                (offender.subscriber != Some(subscriber), offender.last_seen)
            };
            let offender = set.iter_mut().min_by_key(rank)?;
            if offender.subscriber != Some(subscriber) {
                *offender = Offender::default();
                offender.subscriber = Some(subscriber);
            }
            offender.last_seen = now;
            Some(f(offender))
        })
    }
}
