// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A block of ports that is lent.

use core::sync::atomic::{AtomicU64, AtomicU8, Ordering::Relaxed};

use crate::engine::counters::{Direction, Traffic};
use crate::engine::packet::Protocol;
use crate::engine::ports::{Run, Word};
use crate::engine::prefix::Prefix;
use crate::engine::profiles::ProfileId;
use crate::engine::table::traffic_counter::TrafficCounter;
use crate::platform::{AtomicVec, NoMemory};

/// What packets read and count of a block, without a lock. An established flow needs only the first
/// cache line.
#[repr(C)]
pub struct Block {
    upstream: TrafficCounter,
    downstream: TrafficCounter,
    /// The subscriber who has borrowed the block.
    pub subscriber: Prefix,
    /// The ports.
    pub ports: Run,
    /// The number of the subscriber's profile, or 0.
    profile: AtomicU8,
    /// A bit for each port and protocol that may have a mapping. A flood at the others takes no lock.
    mapped: AtomicVec<[AtomicU64; Protocol::ALL.len()]>,
}

impl Block {
    pub(super) fn new(subscriber: Prefix, ports: Run) -> Result<Self, NoMemory> {
        let words = ports.first / 64..=ports.last / 64;
        let mut mapped = AtomicVec::with_capacity(words.len())?;
        for _ in words {
            mapped.push(Default::default())?;
        }
        Ok(Self {
            upstream: TrafficCounter::default(),
            downstream: TrafficCounter::default(),
            subscriber,
            ports,
            profile: AtomicU8::new(0),
            mapped,
        })
    }

    /// The subscriber's profile, from the block's first mapping on.
    #[inline(always)]
    pub fn profile(&self) -> Option<ProfileId> {
        ProfileId::new(self.profile.load(Relaxed))
    }

    /// Notes the subscriber's profile. The caller must hold the subscriber's lock.
    pub fn set_profile(&self, profile: Option<ProfileId>) {
        if self.profile() != profile {
            self.profile
                .store(profile.map_or(0, ProfileId::get), Relaxed);
        }
    }

    /// The counts of the packets that were forwarded in a direction.
    pub fn counter(&self, direction: Direction) -> &TrafficCounter {
        match direction {
            Direction::Upstream => &self.upstream,
            Direction::Downstream => &self.downstream,
        }
    }

    /// What was forwarded upstream and downstream.
    pub fn traffic(&self) -> [Traffic; 2] {
        [self.upstream.read(), self.downstream.read()]
    }

    /// Takes over the counts of another block of the subscriber, which is going back to the pool. The
    /// caller must hold the subscriber's lock, as every reader of the counts does.
    pub fn inherit(&self, other: &Self) {
        self.upstream.add_much(other.upstream.read());
        self.downstream.add_much(other.downstream.read());
    }

    /// Whether a port of the block may have a mapping.
    pub fn may_be_mapped(&self, protocol: Protocol, port: u16) -> bool {
        let word = self.word(protocol, port);
        word.map_or(true, |word| {
            word.load(Relaxed) & Word::place_of(port).1 != 0
        })
    }

    /// Notes that a port has a mapping. The caller must hold the subscriber's lock.
    pub fn note_mapped(&self, protocol: Protocol, port: u16) {
        if let Some(word) = self.word(protocol, port) {
            word.store(word.load(Relaxed) | Word::place_of(port).1, Relaxed);
        }
    }

    /// Forgets the ports whose mappings have ended. `taken` gives the bitmap of the 64 ports from a given
    /// one on. The caller must hold the subscriber's lock.
    pub fn review_mapped(&self, taken: impl Fn(Protocol, u16) -> u64) {
        let firsts = (Word::place_of(self.ports.first).0..=self.ports.last).step_by(64);
        for (first, words) in firsts.zip(self.mapped.iter()) {
            for (protocol, word) in Protocol::ALL.into_iter().zip(words) {
                if word.load(Relaxed) != 0 {
                    word.store(taken(protocol, first), Relaxed);
                }
            }
        }
    }

    fn word(&self, protocol: Protocol, port: u16) -> Option<&AtomicU64> {
        let words = (port / 64).checked_sub(self.ports.first / 64)?;
        self.mapped.get(usize::from(words))?.get(protocol as usize)
    }
}
