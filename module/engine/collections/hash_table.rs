// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A hash table that the packet path can grow and shrink.
//!
//! The table uses linear hashing: there are as many buckets as entries, and each insertion splits
//! one bucket. So no step rehashes the table, and no allocation is much larger than [`PAGE_BYTES`].
//! The entries have the positions from 0 to `len`. Removing an entry moves the last one into its
//! place, so a walk from the end misses none, whatever happens between its steps.

use core::mem::{self, size_of};

use super::slices::split_mut;
use crate::engine::prefix::Prefix;
use crate::platform::{random, AtomicVec, NoMemory};

const PAGE_BYTES: usize = 1024;

/// The slots of a table's first allocation. The first page then grows fourfold at a time.
const FEW: usize = 4;

/// A position that holds no entry.
const NONE: u32 = u32::MAX;

/// What a table is searched by.
pub trait Key: Copy + Default + Eq {
    /// Words that tell keys apart.
    fn words(&self) -> impl IntoIterator<Item = u64>;
}

impl Key for u32 {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        [u64::from(*self)]
    }
}

impl Key for [u64; 2] {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        *self
    }
}

impl Key for Prefix {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        let [high, low] = self.first();
        [high, low ^ u64::from(self.length())]
    }
}

/// A hash that only those who know the secret can make collide.
pub fn hash(key: &impl Key, secret: u64) -> u32 {
    (mix(key.words(), secret) >> 32) as u32
}

/// All 64 bits of the hash of some words.
pub fn mix(words: impl IntoIterator<Item = u64>, secret: u64) -> u64 {
    let round = |state: u64, word: u64| {
        let product = (state ^ word).wrapping_mul(secret | 1);
        product ^ (product >> 32)
    };
    round(words.into_iter().fold(secret, round), 0)
}

/// The entry at a position, and the head of the bucket that has the same number.
#[derive(Default)]
struct Slot<K, V> {
    key: K,
    value: V,
    next: u32,
    first_in_bucket: u32,
}

/// Values by key.
pub struct HashTable<K, V> {
    pages: AtomicVec<AtomicVec<Slot<K, V>>>,
    len: u32,
    secret: u64,
}

impl<K, V> Default for HashTable<K, V> {
    fn default() -> Self {
        Self {
            pages: AtomicVec::default(),
            len: 0,
            secret: 0,
        }
    }
}

impl<K: Key, V: Default> HashTable<K, V> {
    const PAGE_SLOTS: usize = match PAGE_BYTES / size_of::<Slot<K, V>>() {
        0 => 1,
        slots => slots,
    };

    /// The number of entries.
    pub fn count(&self) -> u32 {
        self.len
    }

    /// Where the entry with this key is, and its value.
    pub fn find(&self, key: &K) -> Option<(u32, &V)> {
        (self.len != 0).then_some(())?;
        let mut at = self.slot(self.bucket_of(key)?)?.first_in_bucket;
        loop {
            let slot = self.slot(at)?;
            if slot.key == *key {
                return Some((at, &slot.value));
            }
            at = slot.next;
        }
    }

    /// Where the entry with this key is.
    pub fn position(&self, key: &K) -> Option<u32> {
        self.find(key).map(|(position, _)| position)
    }

    /// The value for a key.
    pub fn get(&self, key: &K) -> Option<&V> {
        self.find(key).map(|(_, value)| value)
    }

    /// The value for a key.
    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.at_mut(self.position(key)?).map(|(_, value)| value)
    }

    /// The entry at a position.
    pub fn at(&self, position: u32) -> Option<(K, &V)> {
        let slot = self.slot(position).filter(|_| position < self.len)?;
        Some((slot.key, &slot.value))
    }

    /// The entry at a position.
    pub fn at_mut(&mut self, position: u32) -> Option<(K, &mut V)> {
        let is_used = position < self.len;
        let slot = self.slot_mut(position).filter(|_| is_used)?;
        Some((slot.key, &mut slot.value))
    }

    /// Makes sure that the next insertion succeeds, unless a removal comes first.
    pub fn reserve(&mut self) -> Result<(), NoMemory> {
        match self.slot(self.len) {
            Some(_) => Ok(()),
            None => self.grow(),
        }
    }

    #[cold]
    #[inline(never)]
    fn grow(&mut self) -> Result<(), NoMemory> {
        if self.len == 0 {
            self.secret = random();
        }
        let (number, _) = Self::locate(self.len);
        if number == self.pages.len() {
            self.pages.push(AtomicVec::default())?;
        }
        let page = self.pages.get_mut(number).ok_or(NoMemory)?;
        let slots = (self.len as usize).saturating_mul(4);
        let slots = slots.max(FEW).min(Self::PAGE_SLOTS);
        let mut grown = AtomicVec::with_capacity(slots)?;
        for _ in 0..slots {
            grown.push(Slot::default())?;
        }
        (grown.iter_mut().zip(page.iter_mut())).for_each(|(new, old)| mem::swap(new, old));
        *page = grown;
        Ok(())
    }

    /// Adds an entry whose key the table does not have, and returns its position.
    pub fn insert(&mut self, key: K, value: V) -> Result<u32, NoMemory> {
        self.insert_with(key, |place| *place = value)
    }

    /// Does what [`Self::insert`] does, for a value that is too large for the stack. If the value's type
    /// owns anything, `fill` finds its default.
    pub fn insert_with(&mut self, key: K, fill: impl FnOnce(&mut V)) -> Result<u32, NoMemory> {
        self.reserve()?;
        let position = self.len;
        let slot = self.slot_mut(position).ok_or(NoMemory)?;
        (slot.key, slot.next, slot.first_in_bucket) = (key, NONE, NONE);
        fill(&mut slot.value);
        // The new bucket takes its entries from the bucket that has held them so far.
        let parent = self.bucket_for_hash(position);
        self.len = position.saturating_add(1);
        if let Some(parent) = parent {
            self.redistribute(parent);
        }
        self.link(position);
        Ok(position)
    }

    /// Removes the entry with this key, and returns its value.
    pub fn remove(&mut self, key: &K) -> Option<V> {
        let position = self.position(key)?;
        let value = mem::take(self.at_mut(position)?.1);
        self.remove_at(position).map(|()| value)
    }

    /// Removes the entries that `keeps` does not pick.
    pub fn retain(&mut self, keeps: impl Fn(K, &V) -> bool) {
        for position in (0..self.len).rev() {
            if self
                .at(position)
                .is_some_and(|(key, value)| !keeps(key, value))
            {
                self.remove_at(position);
            }
        }
    }

    /// Removes the entry at a position, and moves the last entry there.
    pub fn remove_at(&mut self, position: u32) -> Option<()> {
        let last = self.len.checked_sub(1).filter(|&last| position <= last)?;
        self.unlink(position);
        if position != last {
            self.unlink(last);
        }
        if position != last {
            let [to, from] = self.two_slots(position, last)?;
            to.key = from.key;
            mem::swap(&mut to.value, &mut from.value);
            self.link(position);
        }
        // A value can be too large for the stack, so it is replaced only if it owns something.
        if mem::needs_drop::<V>() {
            self.slot_mut(last)?.value = V::default();
        }
        self.len = last;
        self.redistribute(last);

        // One spare page keeps a table at a page's edge from allocating all the time.
        let (page, _) = Self::locate(last);
        if last == 0 {
            *self = Self::default();
        } else if let Some(unused) = self.pages.get_mut(page.saturating_add(1)) {
            *unused = AtomicVec::default();
        }
        Some(())
    }

    fn locate(position: u32) -> (usize, usize) {
        let slots = Self::PAGE_SLOTS as u32;
        let page = position.checked_div(slots).unwrap_or(0);
        (
            page as usize,
            position.checked_rem(slots).unwrap_or(0) as usize,
        )
    }

    fn slot(&self, position: u32) -> Option<&Slot<K, V>> {
        let (page, slot) = Self::locate(position);
        self.pages.get(page)?.get(slot)
    }

    fn slot_mut(&mut self, position: u32) -> Option<&mut Slot<K, V>> {
        let (page, slot) = Self::locate(position);
        self.pages.get_mut(page)?.get_mut(slot)
    }

    /// The slots at two positions, of which the first is the lower.
    fn two_slots(&mut self, low: u32, high: u32) -> Option<[&mut Slot<K, V>; 2]> {
        let ((low_page, low), (high_page, high)) = (Self::locate(low), Self::locate(high));
        let (before, rest) = split_mut(&mut self.pages, high_page);
        let (start, end) = split_mut(rest.first_mut()?, high);
        let low_page = before.get_mut(low_page).map_or(start, |page| page);
        Some([low_page.get_mut(low)?, end.first_mut()?])
    }

    fn bucket_for_hash(&self, hash: u32) -> Option<u32> {
        let highest = self.len.checked_sub(1)?;
        let mask = u32::MAX >> (highest | 1).leading_zeros();
        Some(match hash & mask {
            bucket if bucket <= highest => bucket,
            bucket => bucket & (mask >> 1),
        })
    }

    fn bucket_of(&self, key: &K) -> Option<u32> {
        self.bucket_for_hash(hash(key, self.secret))
    }

    fn link(&mut self, position: u32) -> Option<()> {
        let bucket = self.bucket_of(&self.slot(position)?.key)?;
        let next = mem::replace(&mut self.slot_mut(bucket)?.first_in_bucket, position);
        self.slot_mut(position)?.next = next;
        Some(())
    }

    fn unlink(&mut self, position: u32) -> Option<()> {
        let &Slot { key, next, .. } = self.slot(position)?;
        let mut link = &mut self.slot_mut(self.bucket_of(&key)?)?.first_in_bucket;
        while *link != position {
            let following = *link;
            link = &mut self.slot_mut(following)?.next;
        }
        *link = next;
        Some(())
    }

    /// Empties a bucket, and puts each of its entries where it now belongs.
    fn redistribute(&mut self, bucket: u32) -> Option<()> {
        let mut at = mem::replace(&mut self.slot_mut(bucket)?.first_in_bucket, NONE);
        while let Some(&Slot { next, .. }) = self.slot(at) {
            self.link(mem::replace(&mut at, next));
        }
        Some(())
    }
}
