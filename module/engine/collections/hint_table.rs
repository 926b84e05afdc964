// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A table of hints: for the hash of a key, the number of the item that probably has that key.
//!
//! A hint can be missing or wrong, so the caller checks the item, and has a slower way to find it.
//! In return, a look-up reads one cache line, and neither readers nor writers take a lock.

use core::sync::atomic::{AtomicU16, AtomicU32, Ordering::Relaxed};

use crate::platform::{prefetch, NoMemory, Vec};

/// The hints in one bucket.
pub const WAYS: usize = 10;

/// The tag of a free place.
const FREE: u16 = 0;

/// Two writers may mix their tags and numbers. That only makes a wrong hint.
#[derive(Default)]
#[repr(C, align(64))]
struct Bucket {
    numbers: [AtomicU32; WAYS],
    tags: [AtomicU16; WAYS],
}

impl Bucket {
    /// The last place with this tag. The search has no branch, since a mispredicted one would keep
    /// the cache misses of a batch from overlapping.
    fn place_of(&self, tag: u16) -> Option<usize> {
        let places = self.tags.iter().enumerate();
        let matches = places.fold(0u32, |matches, (place, other)| {
            matches | (u32::from(other.load(Relaxed) == tag) << place)
        });
        matches.checked_ilog2().map(|place| place as usize)
    }
}

fn tag_of(hash: u64) -> u16 {
    (hash as u16).max(1)
}

/// Hints by 64-bit hashes.
#[derive(Default)]
pub struct HintTable(Vec<Bucket>);

impl HintTable {
    /// An empty table.
    pub fn new(buckets: usize) -> Result<Self, NoMemory> {
        Vec::from_fn(buckets, Bucket::default).map(Self)
    }

    /// A table that has no buckets yet, for a caller that adds them in steps with [`Self::extend`].
    pub fn with_capacity(buckets: usize) -> Result<Self, NoMemory> {
        Vec::with_capacity(buckets).map(Self)
    }

    /// Adds buckets to a table that has no hints yet.
    pub fn extend(&mut self, buckets: usize) -> Result<(), NoMemory> {
        (0..buckets).try_for_each(|_| self.0.push(Bucket::default()))
    }

    /// The number of buckets.
    pub fn buckets(&self) -> usize {
        self.0.len()
    }

    /// Starts to bring a hash's bucket into the CPU's cache.
    pub fn prefetch(&self, hash: u64) {
        self.bucket(hash).map(prefetch);
    }

    /// The hint for a hash.
    pub fn get(&self, hash: u64) -> Option<u32> {
        let bucket = self.bucket(hash)?;
        let number = bucket.numbers.get(bucket.place_of(tag_of(hash))?)?;
        Some(number.load(Relaxed))
    }

    /// Sets the hint for a hash. In a full bucket, that displaces another.
    pub fn set(&self, hash: u64, number: u32) -> Option<()> {
        let (bucket, tag) = (self.bucket(hash)?, tag_of(hash));
        let place = bucket.place_of(tag).or_else(|| bucket.place_of(FREE));
        let place = place.unwrap_or(usize::from(tag) % WAYS);
        let (old_number, old_tag) = bucket.numbers.get(place).zip(bucket.tags.get(place))?;
        // Other CPUs read this cache line, so it is written only for a change.
        if (old_number.load(Relaxed), old_tag.load(Relaxed)) != (number, tag) {
            old_number.store(number, Relaxed);
            old_tag.store(tag, Relaxed);
        }
        Some(())
    }

    /// Removes the hint for a hash, if it names this number.
    pub fn remove(&self, hash: u64, number: u32) -> Option<()> {
        let bucket = self.bucket(hash)?;
        let place = bucket.place_of(tag_of(hash))?;
        let (old_number, tag) = bucket.numbers.get(place).zip(bucket.tags.get(place))?;
        (old_number.load(Relaxed) == number).then(|| tag.store(FREE, Relaxed))
    }

    fn bucket(&self, hash: u64) -> Option<&Bucket> {
        self.0
            .get(((hash >> 32).wrapping_mul(self.0.len() as u64) >> 32) as usize)
    }
}
