// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A timer queue: keys, each with the time at which it falls due.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use crate::model::Prefix;

pub(super) struct Schedule<K, V> {
    entries: BTreeMap<K, (Instant, V)>,
    order: BTreeSet<(Instant, K)>,
}

impl<K: Clone + Ord, V> Schedule<K, V> {
    pub(super) fn new() -> Self {
        let (entries, order) = (BTreeMap::new(), BTreeSet::new());
        Self { entries, order }
    }

    pub(super) fn count(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn get(&self, key: &K) -> Option<&V> {
        self.entries.get(key).map(|(_, value)| value)
    }

    pub(super) fn set(&mut self, key: K, value: V, due: Instant) {
        self.remove(&key);
        self.order.insert((due, key.clone()));
        self.entries.insert(key, (due, value));
    }

    pub(super) fn remove(&mut self, key: &K) -> Option<V> {
        let (due, value) = self.entries.remove(key)?;
        self.order.remove(&(due, key.clone()));
        Some(value)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.entries.iter().map(|(key, (_, value))| (key, value))
    }

    /// Makes a key due now.
    pub(super) fn hurry(&mut self, key: K) {
        self.postpone(key, Duration::ZERO);
    }

    /// Makes a key due after a time from now.
    pub(super) fn postpone(&mut self, key: K, time: Duration) {
        if let Some(value) = self.remove(&key) {
            self.set(key, value, Instant::now() + time);
        }
    }

    /// The key that falls due first, and when.
    pub(super) fn first(&self) -> Option<(Instant, K)> {
        self.order.first().cloned()
    }

    /// Removes the keys that are due, and then the earliest keys until at most `most` are left.
    pub(super) fn expire(&mut self, most: usize) {
        while let Some((_, key)) = self
            .first()
            .filter(|(due, _)| *due <= Instant::now() || self.count() > most)
        {
            self.remove(&key);
        }
    }
}

impl<V> Schedule<Prefix, V> {
    /// The keys that overlap a prefix, if no key overlaps another.
    pub(super) fn overlapping(&self, prefix: Prefix) -> impl Iterator<Item = (Prefix, &V)> {
        overlapping(&self.entries, prefix).map(|(key, (_, value))| (key, value))
    }

    /// Removes the keys that overlap a prefix, and returns them.
    pub(super) fn remove_overlapping(&mut self, prefix: Prefix) -> Vec<Prefix> {
        let keys: Vec<_> = self.overlapping(prefix).map(|(key, _)| key).collect();
        for key in &keys {
            self.remove(key);
        }
        keys
    }
}

/// The entries that overlap a prefix, in a map in which no key overlaps another.
pub(super) fn overlapping<V>(
    map: &BTreeMap<Prefix, V>,
    prefix: Prefix,
) -> impl Iterator<Item = (Prefix, &V)> {
    let overlaps = move |(key, _): &(&Prefix, &V)| key.bits.overlaps(prefix.bits);
    // A prefix sorts just before all the prefixes inside it.
    let around = map.range(..prefix).next_back().filter(overlaps);
    let inside = map.range(prefix..).take_while(overlaps);
    around
        .into_iter()
        .chain(inside)
        .map(|(&key, value)| (key, value))
}
