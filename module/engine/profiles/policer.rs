// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Holds each subscriber to a rate, without a lock.
//!
//! A token bucket is kept as the time until which earlier packets have used up the rate. Once that time
//! has passed, the bucket says nothing, and may go to another subscriber. So a fixed number of buckets
//! serves any number of rows, and a subscriber's rows and blocks share one.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::engine::collections::hash_table::{mix, Key};
use crate::engine::collections::rate_limit::{Instant, SECOND};
use crate::engine::counters::Direction;
use crate::engine::prefix::Prefix;
use crate::platform::{random, spread, NoMemory, Vec};

const SETS: usize = spread(1 << 16);
const WAYS: usize = 4;

/// An idle subscriber may send this much time's worth at once. It outlasts Linux's shortest
/// retransmission time-out of 200 ms, so TCP that has stalled makes up for the pause.
const BURST: u64 = 300 * (SECOND / 1000);

#[derive(Default)]
struct Bucket {
    /// A keyed hash of the subscriber, the direction and the rate.
    owner: AtomicU64,
    used_until: AtomicU64,
}

/// The buckets of one cache line. An owner can have any bucket of two sets.
#[derive(Default)]
#[repr(align(64))]
struct Set([Bucket; WAYS]);

pub(super) struct Policer {
    sets: Vec<Set>,
    secret: u64,
}

impl Policer {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            sets: Vec::from_fn(SETS, Set::default)?,
            secret: random(),
        })
    }

    /// Whether a buffer of so many bytes fits in `rate` bits a second. If so, all its bytes are counted.
    /// An aggregate may thus overdraw the bucket, and later packets pay for that.
    pub(super) fn allow(
        &self,
        (subscriber, direction): (Prefix, Direction),
        rate: u64,
        bytes: u64,
        now: Instant,
    ) -> bool {
        // A new rate gets a new bucket, so that no debt at the old rate delays it.
        let words = subscriber
            .words()
            .into_iter()
            .chain([(rate << 1) | direction as u64]);
        let Some(bucket) = self.bucket_of(mix(words, self.secret), now) else {
            return true;
        };
        let cost = bytes
            .saturating_mul(8 * SECOND)
            .checked_div(rate)
            .unwrap_or(0);
        let book = |used_until: u64| {
            (used_until <= now.saturating_add(BURST))
                .then(|| used_until.max(now).saturating_add(cost))
        };
        bucket
            .used_until
            .fetch_update(Relaxed, Relaxed, book)
            .is_ok()
    }

    /// An owner without a bucket takes the first without debt, or else the one with the least. A race for a
    /// bucket, like two full sets, can only forgive some debt.
    fn bucket_of(&self, owner: u64, now: Instant) -> Option<&Bucket> {
        let set = |shift: u32| self.sets.get(owner.rotate_right(shift) as usize % SETS);
        let (Set(first), Set(second)) = (set(32)?, set(48)?);
        let buckets = || first.iter().chain(second);
        let own = buckets().find(|bucket| bucket.owner.load(Relaxed) == owner);
        own.or_else(|| {
            let taken = buckets().min_by_key(|bucket| bucket.used_until.load(Relaxed).max(now))?;
            taken.used_until.store(0, Relaxed);
            taken.owner.store(owner, Relaxed);
            Some(taken)
        })
    }
}
