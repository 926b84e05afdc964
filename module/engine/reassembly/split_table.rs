// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A hash table in parts, so that no allocation exceeds a page.
//!
//! A [`HashTable`] has one list of its pages, which the highest `reassembly-memory` would grow to 200 KiB.
//! So the first part takes only a limited number of entries, and a hash spreads the others over more parts.

use core::mem;
use core::num::NonZeroU32;

use crate::engine::collections::hash_table::{hash, HashTable, Key};
use crate::platform::{random, AtomicVec, NoMemory};

/// More than a shard holds with the default `reassembly-memory`.
const FIRST_PART_ENTRIES: u32 = 640;

const FURTHER_PARTS: usize = 64;
const POSITION_BITS: u32 = 24;

/// The number of a part, and an entry's position in that part. The first part has the number 0.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Place(NonZeroU32);

impl Place {
    fn new(part: usize, position: u32) -> Option<Self> {
        NonZeroU32::new(((part as u32) << POSITION_BITS) | position).map(Self)
    }

    fn part(self) -> usize {
        (self.0.get() >> POSITION_BITS) as usize
    }

    fn position(self) -> u32 {
        self.0.get() & !(u32::MAX << POSITION_BITS)
    }
}

/// Values by key. The default key must not be used.
#[derive(Default)]
pub struct SplitTable<K, V> {
    /// Position 0 keeps a dummy entry. An empty table would free its memory, and each datagram that is
    /// alone in its shard would allocate that again.
    first: HashTable<K, V>,
    further: AtomicVec<HashTable<K, V>>,
    secret: u64,
}

impl<K: Key, V: Default> SplitTable<K, V> {
    pub fn find(&self, key: &K) -> Option<Place> {
        if let Some(position) = self.first.position(key) {
            return Place::new(0, position);
        }
        (!self.further.is_empty()).then_some(())?;
        let part = self.further_part_for(key);
        Place::new(part, self.part(part)?.position(key)?)
    }

    pub fn at(&self, place: Place) -> Option<(K, &V)> {
        self.part(place.part())?.at(place.position())
    }

    pub fn at_mut(&mut self, place: Place) -> Option<&mut V> {
        let (_, value) = self.part_mut(place.part())?.at_mut(place.position())?;
        Some(value)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.at_mut(self.find(key)?)
    }

    /// Adds a key that the table does not have, with the default value.
    #[inline(never)]
    pub fn insert(&mut self, key: &K) -> Result<Place, NoMemory> {
        if self.first.count() == 0 {
            self.first.insert(K::default(), V::default())?;
        }
        let part = match self.first.count() < FIRST_PART_ENTRIES {
            true => 0,
            false => self
                .add_further_parts()
                .map(|()| self.further_part_for(key))?,
        };
        let table = self.part_mut(part).ok_or(NoMemory)?;
        Place::new(part, table.insert(*key, V::default())?).ok_or(NoMemory)
    }

    /// Removes an entry, and returns its value. Another entry may move to its place.
    #[inline(never)]
    pub fn remove(&mut self, place: Place) -> Option<V> {
        let value = mem::take(self.at_mut(place)?);
        self.part_mut(place.part())?.remove_at(place.position());
        Some(value)
    }

    fn add_further_parts(&mut self) -> Result<(), NoMemory> {
        if self.further.is_empty() {
            let mut parts = AtomicVec::with_capacity(FURTHER_PARTS)?;
            (0..FURTHER_PARTS).try_for_each(|_| parts.push(HashTable::default()))?;
            (self.further, self.secret) = (parts, random());
        }
        Ok(())
    }

    fn further_part_for(&self, key: &K) -> usize {
        (hash(key, self.secret) as usize % FURTHER_PARTS).saturating_add(1)
    }

    fn part(&self, number: usize) -> Option<&HashTable<K, V>> {
        match number.checked_sub(1) {
            Some(further) => self.further.get(further),
            None => Some(&self.first),
        }
    }

    fn part_mut(&mut self, number: usize) -> Option<&mut HashTable<K, V>> {
        match number.checked_sub(1) {
            Some(further) => self.further.get_mut(further),
            None => Some(&mut self.first),
        }
    }
}
