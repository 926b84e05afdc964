// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Datagrams in the order of their arrival, as doubly linked lists through a shard's table.

use super::datagram::Datagram;
use super::keys::DatagramKey;
use super::split_table::{Place, SplitTable};
use crate::engine::collections::rate_limit::Instant;

pub type Entries<P> = SplitTable<DatagramKey, Entry<P>>;

/// A datagram that waits in two queues: its shard's and its sender's.
pub struct Entry<P> {
    pub datagram: Datagram<P>,
    pub started: Instant,
    in_shard: Links,
    in_sender: Links,
}

impl<P> Default for Entry<P> {
    fn default() -> Self {
        Self {
            datagram: Datagram::new(),
            started: 0,
            in_shard: Links::default(),
            in_sender: Links::default(),
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Links {
    older: Option<Place>,
    newer: Option<Place>,
}

pub type ShardQueue = Queue<false>;
pub type SenderQueue = Queue<true>;

#[derive(Default)]
pub struct Queue<const OF_SENDER: bool> {
    oldest: Option<Place>,
    newest: Option<Place>,
    /// The sum of the datagrams' charges.
    memory: usize,
}

impl<const OF_SENDER: bool> Queue<OF_SENDER> {
    pub fn oldest(&self) -> Option<Place> {
        self.oldest
    }

    /// The oldest datagram, if all together take more than `limit` bytes.
    pub fn oldest_if_above(&self, limit: usize) -> Option<Place> {
        self.oldest.filter(|_| self.memory > limit)
    }

    pub fn charge(&mut self, bytes: usize) {
        self.memory = self.memory.saturating_add(bytes);
    }

    pub fn push<P>(&mut self, entries: &mut Entries<P>, place: Place, charge: usize) {
        self.join(entries, self.newest, Some(place));
        self.newest = Some(place);
        self.charge(charge);
    }

    pub fn unlink<P>(&mut self, entries: &mut Entries<P>, place: Place, charge: usize) {
        if let Some(&mut Links { older, newer }) = Self::links(entries, Some(place)) {
            self.join(entries, older, newer);
            self.memory = self.memory.saturating_sub(charge);
        }
    }

    /// Points the neighbours of an entry to the place that the entry has moved to.
    pub fn relink<P>(&mut self, entries: &mut Entries<P>, place: Place) {
        if let Some(&mut Links { older, newer }) = Self::links(entries, Some(place)) {
            self.join(entries, older, Some(place));
            self.join(entries, Some(place), newer);
        }
    }

    /// Makes two entries neighbours. `None` stands for an end of the queue.
    fn join<P>(&mut self, entries: &mut Entries<P>, older: Option<Place>, newer: Option<Place>) {
        *Self::links(entries, older).map_or(&mut self.oldest, |links| &mut links.newer) = newer;
        *Self::links(entries, newer).map_or(&mut self.newest, |links| &mut links.older) = older;
    }

    fn links<P>(entries: &mut Entries<P>, place: Option<Place>) -> Option<&mut Links> {
        let entry = entries.at_mut(place?)?;
        Some(match OF_SENDER {
            true => &mut entry.in_sender,
            false => &mut entry.in_shard,
        })
    }
}
