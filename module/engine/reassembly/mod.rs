// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Holds fragments until their datagram is complete.
//!
//! Only a datagram's first fragment has its ports, so a shared address needs the whole datagram. The
//! datapath describes each piece as a [`Fragment`], and gives it to its direction's [`Reassembler`].
//! That returns a [`Datagram`] once the last piece has come, and reports each [`Loss`].
//!
//! The kernel's own queues share one limit, and refuse everybody's fragments once it is reached. Here
//! each sender's datagrams lie in one shard, of which the sender may fill half. A sender who needs room
//! loses its own oldest datagram, and only a full shard loses the oldest of anyone. A flood of
//! incomplete datagrams thus displaces itself.
//!
//! - `fragment` describes a piece, and `datagram` puts the pieces together.
//! - `shard` holds datagrams and senders, each in a `split_table` with one of the `keys`.
//! - `queue` keeps the datagrams of a shard, and those of each sender, in the order of their age.

mod datagram;
mod fragment;
mod keys;
mod queue;
mod shard;
mod split_table;

use core::iter;

use crate::engine::collections::rate_limit::{Instant, SECOND};
use crate::engine::counters::Reason;
use crate::engine::settings::Settings;
use crate::platform::{relax, HashKey, LockArray, NoMemory};
pub use datagram::Datagram;
pub use fragment::{Fragment, Identity, Sender};
use shard::{Removed, Shard, Step};

const SHARDS: usize = 64;

/// The most datagrams that one fragment evicts. Only a lowered `reassembly-memory` leaves more to evict.
const MAX_EVICTIONS: usize = 512;

/// Fragments that were dropped together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Loss {
    /// The sender of the fragments.
    pub sender: Sender,
    /// Why the fragments were dropped.
    pub reason: Reason,
    /// The number of fragments.
    pub fragments: usize,
}

impl Loss {
    fn of<P>((sender, datagram): Removed<P>, reason: Reason) -> Self {
        Self {
            sender,
            reason,
            fragments: datagram.fragments(),
        }
    }
}

/// The incomplete datagrams of one direction.
pub struct Reassembler<P> {
    shards: LockArray<Shard<P>>,
    key: HashKey,
}

impl<P: Unpin> Reassembler<P> {
    /// An empty reassembler.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            shards: LockArray::new(SHARDS, Shard::new)?,
            key: HashKey::random(),
        })
    }

    /// Takes a fragment whose buffer occupies `memory` bytes, and returns the datagram if that
    /// completes it. `on_loss` is called with no lock held.
    pub fn insert(
        &self,
        fragment: &Fragment,
        (packet, memory): (P, usize),
        now: Instant,
        settings: &Settings,
        mut on_loss: impl FnMut(Loss),
    ) -> Option<Datagram<P>> {
        let sender = fragment.sender;
        let shard = match sender {
            Sender::Subscriber(prefix) => self.key.hash(&prefix.address().octets()),
            Sender::Remote(ends) => self.key.hash(&ends),
        } as usize
            % SHARDS;
        let step = match fragment.is_sound() {
            true => self
                .shards
                .with(shard, |shard| shard.add(fragment, packet, memory, now))?,
            false => Step::Refused(Reason::Malformed, None),
        };
        match step {
            Step::Complete(datagram) => return Some(datagram),
            Step::Refused(reason, datagram) => on_loss(Loss {
                sender,
                reason,
                fragments: datagram.map_or(0, |d| d.fragments()).saturating_add(1),
            }),
            Step::Held => {
                let memory = ((settings.reassembly_memory as usize) << 20) / SHARDS;
                let evict = || {
                    self.shards
                        .with(shard, |shard| shard.evict(sender, memory))?
                };
                for evicted in iter::from_fn(evict).take(MAX_EVICTIONS) {
                    on_loss(Loss::of(evicted, Reason::FragmentEvicted));
                }
            }
        }
        None
    }

    /// Drops the datagrams that have waited too long, and takes a lock for only one at a time. This
    /// may sleep. `on_loss` is called with no lock held.
    pub fn expire(&self, now: Instant, settings: &Settings, mut on_loss: impl FnMut(Loss)) {
        let timeout = u64::from(settings.reassembly_timeout).saturating_mul(SECOND);
        let take_late = |shard: &mut Shard<P>| shard.expire(now, timeout);
        for shard in 0..SHARDS {
            while let Some(late) = self.shards.with(shard, take_late).flatten() {
                on_loss(Loss::of(late, Reason::FragmentTimeout));
                relax();
            }
        }
    }
}
