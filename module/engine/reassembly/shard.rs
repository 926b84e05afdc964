// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The datagrams under one lock. No operation searches through them.

use super::datagram::Datagram;
use super::fragment::{Fragment, Sender};
use super::keys::{DatagramKey, SenderKey};
use super::queue::{Entries, SenderQueue, ShardQueue};
use super::split_table::{Place, SplitTable};
use crate::engine::collections::rate_limit::Instant;
use crate::engine::counters::Reason;
use crate::platform::NoMemory;

/// What became of a fragment.
pub enum Step<P> {
    Held,
    Complete(Datagram<P>),
    /// The fragment was dropped, perhaps with its datagram.
    Refused(Reason, Option<Datagram<P>>),
}

/// A datagram that has left its shard, for the caller to free once it has let go of the lock.
pub type Removed<P> = (Sender, Datagram<P>);

pub struct Shard<P> {
    entries: Entries<P>,
    queue: ShardQueue,
    /// Only the senders who have a datagram here.
    senders: SplitTable<SenderKey, SenderQueue>,
}

impl<P> Shard<P> {
    pub fn new() -> Self {
        Self {
            entries: Entries::default(),
            queue: ShardQueue::default(),
            senders: SplitTable::default(),
        }
    }

    pub fn add(&mut self, fragment: &Fragment, packet: P, memory: usize, now: Instant) -> Step<P> {
        let key = DatagramKey::of(fragment);
        let found = (self.entries.find(&key)).map_or_else(|| self.start(&key, now), Ok);
        let Some((place, entry)) =
            (found.ok()).and_then(|place| Some((place, self.entries.at_mut(place)?)))
        else {
            return Step::Refused(Reason::NoMemory, None);
        };
        let datagram = &mut entry.datagram;
        let old_charge = datagram.charge();
        let added = datagram.add(fragment, packet, memory);
        let is_complete = datagram.is_complete();
        let growth = datagram.charge().saturating_sub(old_charge);
        self.charge(&key.sender, growth);

        let mut remove = || self.remove(place).map(|(_, datagram)| datagram);
        match added {
            Ok(()) if is_complete => remove().map_or(Step::Held, Step::Complete),
            Ok(()) => Step::Held,
            Err(reason @ Reason::FragmentDuplicate) => Step::Refused(reason, None),
            // After an overlap, the whole datagram must be dropped (RFC 5722).
            Err(reason) => Step::Refused(reason, remove()),
        }
    }

    /// Removes the sender's oldest datagram if the sender has more than half of `limit` bytes, or else
    /// the oldest of anyone if the shard has more than `limit`.
    pub fn evict(&mut self, sender: Sender, limit: usize) -> Option<Removed<P>> {
        let own = self.senders.get_mut(&SenderKey(Some(sender)));
        let own = own.and_then(|queue| queue.oldest_if_above(limit / 2));
        self.remove(own.or(self.queue.oldest_if_above(limit))?)
    }

    /// Removes the oldest datagram, if it has waited for `timeout`.
    pub fn expire(&mut self, now: Instant, timeout: u64) -> Option<Removed<P>> {
        let place = self.queue.oldest()?;
        let (_, entry) = self.entries.at(place)?;
        (now.saturating_sub(entry.started) >= timeout).then(|| self.remove(place))?
    }

    /// Adds a datagram without fragments. A failure leaves nothing behind.
    fn start(&mut self, key: &DatagramKey, now: Instant) -> Result<Place, NoMemory> {
        let sender = match self.senders.find(&key.sender) {
            Some(sender) => sender,
            None => self.senders.insert(&key.sender)?,
        };
        let inserted = self.entries.insert(key);
        let place = inserted.inspect_err(|_| self.forget_if_idle(sender))?;
        let entry = self.entries.at_mut(place).ok_or(NoMemory)?;
        entry.started = now;
        let charge = entry.datagram.charge();
        let own = self.senders.at_mut(sender).ok_or(NoMemory)?;
        own.push(&mut self.entries, place, charge);
        self.queue.push(&mut self.entries, place, charge);
        Ok(place)
    }

    fn charge(&mut self, sender: &SenderKey, bytes: usize) {
        if let Some(own) = self.senders.get_mut(sender) {
            own.charge(bytes);
            self.queue.charge(bytes);
        }
    }

    fn remove(&mut self, place: Place) -> Option<Removed<P>> {
        let (DatagramKey { sender, .. }, entry) = self.entries.at(place)?;
        let (own, charge) = (self.senders.find(&sender)?, entry.datagram.charge());
        (self.senders.at_mut(own)?).unlink(&mut self.entries, place, charge);
        self.queue.unlink(&mut self.entries, place, charge);
        self.forget_if_idle(own);
        let entry = self.entries.remove(place)?;
        self.relink(place);
        Some((sender.0?, entry.datagram))
    }

    /// Mends the queues of the entry that a removal has moved to `place`, if there is one.
    fn relink(&mut self, place: Place) -> Option<()> {
        let (DatagramKey { sender, .. }, _) = self.entries.at(place)?;
        self.queue.relink(&mut self.entries, place);
        (self.senders.get_mut(&sender)?).relink(&mut self.entries, place);
        Some(())
    }

    fn forget_if_idle(&mut self, sender: Place) {
        if (self.senders.at(sender)).is_some_and(|(_, queue)| queue.oldest().is_none()) {
            self.senders.remove(sender);
        }
    }
}
