// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A kilobyte of one subscriber's mappings.
//!
//! Only the holder of the subscriber's lock changes a chunk. Packets read it without that lock, under a
//! sequence count as in the kernel's `seqcount_t`, and may write the [`Volatile`] words of a mapping.
//! Such a write can come late, and hit the slot's next mapping. That is one of the same subscriber,
//! since a chunk is freed under RCU, and at worst it lives a little longer, or misjudges a reset
//! until its next outbound segment.

use core::net::{Ipv6Addr, SocketAddrV4};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{fence, AtomicU32};

use crate::engine::nat::session::mapping::{self, Mapping, Volatile, Words};
use crate::platform::prefetch;

/// The mappings in a chunk. With one more, the allocation would exceed a kilobyte.
pub const SLOTS: u32 = 22;

/// The sequence count, whether the chunk is open, and the B4's address.
const HEADER_WORDS: usize = 6;

pub const WORDS: usize = HEADER_WORDS + SLOTS as usize * mapping::WORDS;

/// The words of a chunk. Its published mappings all have the B4 in its header, and packets may use them
/// only while the chunk is *open*.
#[derive(Clone, Copy)]
pub struct Chunk<'a>(pub(super) &'a [AtomicU32; WORDS]);

impl<'a> Chunk<'a> {
    pub fn slot(self, number: u32) -> Option<Slot<'a>> {
        let start = (number as usize).checked_mul(mapping::WORDS)?;
        let words = self.0.get(start.checked_add(HEADER_WORDS)?..)?;
        Some(Slot {
            chunk: self,
            words: words.first_chunk()?,
        })
    }

    pub fn is_open(self) -> bool {
        self.0[1].load(Relaxed) != 0
    }

    pub fn b4(self) -> Ipv6Addr {
        let [_, _, a, b, c, d, ..] = self.0;
        let pair = |low: &AtomicU32, high: &AtomicU32| {
            u128::from(u64::from(low.load(Relaxed)) | (u64::from(high.load(Relaxed)) << 32))
        };
        (pair(a, b) | (pair(c, d) << 64)).to_le_bytes().into()
    }

    pub fn open(self, b4: Ipv6Addr) {
        let ([_, is_open, a, b, c, d, ..], bits) = (self.0, u128::from_le_bytes(b4.octets()));
        self.change(|| {
            a.store(bits as u32, Relaxed);
            b.store((bits >> 32) as u32, Relaxed);
            c.store((bits >> 64) as u32, Relaxed);
            d.store((bits >> 96) as u32, Relaxed);
            is_open.store(1, Relaxed);
        });
    }

    pub fn close(self) {
        self.change(|| self.0[1].store(0, Relaxed));
    }

    fn change(self, write: impl FnOnce()) {
        let (sequence, before) = (&self.0[0], self.0[0].load(Relaxed));
        sequence.store(before.wrapping_add(1), Relaxed);
        fence(Release);
        write();
        sequence.store(before.wrapping_add(2), Release);
    }
}

/// The place of one mapping in a chunk.
#[derive(Clone, Copy)]
pub struct Slot<'a> {
    pub chunk: Chunk<'a>,
    words: &'a [AtomicU32; mapping::WORDS],
}

impl Slot<'_> {
    /// The mapping, for the holder of the subscriber's lock.
    pub fn read(self) -> Option<Mapping> {
        Mapping::from_words(self.load())
    }

    /// The mapping and its B4, if a packet may use them without the lock. A reader never waits: during
    /// a change, the result is `None`.
    #[inline(always)]
    pub fn read_published(self) -> Option<(Mapping, Ipv6Addr)> {
        let sequence = &self.chunk.0[0];
        let before = sequence.load(Acquire);
        let (words, b4, is_open) = (self.load(), self.chunk.b4(), self.chunk.is_open());
        fence(Acquire);
        (is_open && before % 2 == 0 && sequence.load(Relaxed) == before).then_some(())?;
        Mapping::from_words(words)
            .filter(|mapping| mapping.is_published)
            .map(|mapping| (mapping, b4))
    }

    /// Fills or empties the slot.
    pub fn write(self, mapping: Option<&Mapping>) {
        let new = mapping.map_or(Words::default(), |mapping| mapping.to_words());
        self.write_changes(self.load(), new);
    }

    /// Writes what differs between two versions of the mapping. So a timer that a packet has set
    /// since `old` was read is not set back.
    pub fn update(self, old: &Mapping, new: &Mapping) {
        self.write_changes(old.to_words(), new.to_words());
    }

    /// Writes a word without the lock, if its value changes.
    pub fn set(self, word: Volatile, value: u32) {
        let word = self.words.get(word as usize);
        if let Some(word) = word.filter(|word| word.load(Relaxed) != value) {
            word.store(value, Relaxed);
        }
    }

    /// Starts to bring all that [`Self::read_published`] reads into the CPU's cache.
    pub fn prefetch(self) {
        let [first, .., last] = self.words;
        [&self.chunk.0[0], first, last]
            .into_iter()
            .for_each(prefetch);
    }

    /// The public end of the slot's mapping, unchecked. That is only good for finding a row early.
    pub fn peek_at_public_end(self) -> SocketAddrV4 {
        let [_, _, address, port, ..] = self.words;
        SocketAddrV4::new(address.load(Relaxed).into(), port.load(Relaxed) as u16)
    }

    #[inline(always)]
    fn load(self) -> Words {
        let mut words = Words::default();
        for (word, stored) in words.iter_mut().zip(self.words) {
            *word = stored.load(Relaxed);
        }
        words
    }

    fn write_changes(self, old: Words, new: Words) {
        if old != new {
            self.chunk.change(|| {
                for ((stored, old), new) in self.words.iter().zip(&old).zip(&new) {
                    if old != new {
                        stored.store(*new, Relaxed);
                    }
                }
            });
        }
    }
}
