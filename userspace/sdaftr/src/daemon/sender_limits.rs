// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Rate limits that keep one sender from using up a service.

use std::hash::{BuildHasher, Hash, RandomState};
use std::net::IpAddr;
use std::time::Instant;

use sdaftr_engine::collections::rate_limit::Limiter;

const LIMITERS: usize = 4096;

/// The length of the prefix that one subscriber usually has.
const SITE_LEN: u32 = 56;

/// A rate limit for each IPv4 address or IPv6 site. Senders with the same hash share a limit.
pub(super) struct SenderLimits {
    limiters: Vec<Limiter>,
    hasher: RandomState,
    started: Instant,
}

impl SenderLimits {
    pub(super) fn new() -> Self {
        let limiters = std::iter::repeat_with(Limiter::default)
            .take(LIMITERS)
            .collect();
        Self {
            limiters,
            hasher: RandomState::new(),
            started: Instant::now(),
        }
    }

    pub(super) fn allow(&self, origin: IpAddr, per_second: u32) -> bool {
        let key = match origin {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => address.to_bits() >> (u128::BITS - SITE_LEN),
        };
        self.allow_for(key, per_second)
    }

    /// Does what [`Self::allow`] does, for a sender that is known better than by its address.
    pub(super) fn allow_for(&self, key: impl Hash, per_second: u32) -> bool {
        let limiter = &self.limiters[self.hasher.hash_one(key) as usize % LIMITERS];
        limiter.allow(self.started.elapsed().as_nanos() as u64, per_second)
    }
}
