// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A cache of the subscribers who lately had a packet refused or answered.
//!
//! It holds what would be too large to keep for every row. Its size is fixed, and the entry
//! that was used longest ago makes room for a new one.

use core::net::Ipv6Addr;

use super::rate::{Instant, Limiter};
use super::settings::Settings;
use crate::platform::{HashKey, LockArray, NoMemory};

const SETS: usize = 1024;
const WAYS: usize = 4;

/// Probes come from every subscriber, and errors only from some.
const DEVICE_PROBES_PER_ERROR: u32 = 10;

/// Kinds of answer that are limited apart, so that none can starve another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// An error to a subscriber.
    Error,
    /// The answer to a probe.
    Probe,
}

#[derive(Default)]
struct Limiters {
    errors: Limiter,
    probes: Limiter,
}

impl Limiters {
    fn of(&self, class: Class) -> &Limiter {
        match class {
            Class::Error => &self.errors,
            Class::Probe => &self.probes,
        }
    }
}

#[derive(Default)]
struct Offender {
    b4: Option<Ipv6Addr>,
    last_seen: Instant,
    limiters: Limiters,
}

/// The cache, and the device's own limits.
pub struct Offenders {
    sets: LockArray<[Offender; WAYS]>,
    key: HashKey,
    device: Limiters,
}

impl Offenders {
    /// An empty cache.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            sets: LockArray::new(SETS, Default::default)?,
            key: HashKey::random(),
            device: Limiters::default(),
        })
    }

    /// Whether this subscriber may have one more answer now.
    pub fn allow(&self, b4: Ipv6Addr, class: Class, now: Instant, settings: &Settings) -> bool {
        let device_rate = match class {
            Class::Probe => settings
                .device_error_rate
                .saturating_mul(DEVICE_PROBES_PER_ERROR),
            Class::Error => settings.device_error_rate,
        };
        // The subscriber's limit comes first, so that its excess costs the others nothing.
        let allowed = self.update(b4, now, |offender| {
            offender.limiters.of(class).allow(now, settings.error_rate)
        });
        allowed == Some(true) && self.device.of(class).allow(now, device_rate)
    }

    /// Drops what is known of a B4, whose next owner must inherit nothing.
    pub fn forget(&self, b4: Ipv6Addr) {
        self.with_set(b4, |set| {
            if let Some(offender) = set.iter_mut().find(|offender| offender.b4 == Some(b4)) {
                *offender = Offender::default();
            }
        });
    }

    fn with_set<R>(&self, b4: Ipv6Addr, f: impl FnOnce(&mut [Offender; WAYS]) -> R) -> Option<R> {
        self.sets
            .with(self.key.hash(&b4.octets()) as usize % SETS, f)
    }

    fn update<R>(
        &self,
        b4: Ipv6Addr,
        now: Instant,
        f: impl FnOnce(&mut Offender) -> R,
    ) -> Option<R> {
        self.with_set(b4, |set| {
            let rank = |offender: &&mut Offender| (offender.b4 != Some(b4), offender.last_seen);
            let offender = set.iter_mut().min_by_key(rank)?;
            if offender.b4 != Some(b4) {
                *offender = Offender::default();
                offender.b4 = Some(b4);
            }
            offender.last_seen = now;
            Some(f(offender))
        })?
    }
}
