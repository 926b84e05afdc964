// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One subscriber's chunks of the store, and the publishing of its mappings.
//!
//! A mapping's *position* counts through the slots of those chunks. It stays while the mapping does.

use core::net::Ipv6Addr;

use super::changes::Marks;
use super::mapping::Mapping;
use super::store::{Slot, SlotId, Store, SLOTS};
use crate::engine::collections::position_index::MAX_POSITIONS;
use crate::engine::counters::Direction;
use crate::platform::{Arc, AtomicVec, NoMemory, ReadGuard};

const ALL_USED: u32 = (1 << SLOTS) - 1;

#[derive(Clone, Copy, Default)]
struct ChunkUsage {
    /// The chunk's number in the store. `None` after the chunk has been given back.
    number: Option<u32>,
    /// A bit for each slot that has a mapping.
    used: u32,
    /// A bit for each slot, for each of the [`Marks`].
    changed: u32,
    copies: u32,
    shared: u32,
}

/// Which mappings an export sends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Selection {
    All,
    /// All but the copies.
    Own,
    Changed,
}

impl ChunkUsage {
    fn selected(&self, selection: Selection) -> u32 {
        self.used
            & match selection {
                Selection::All => ALL_USED,
                Selection::Own => !self.copies,
                Selection::Changed => self.changed,
            }
    }
}

#[derive(Default)]
pub struct Slots {
    /// `None` only in the blank value that fills the unused places of a table.
    store: Option<Arc<Store>>,
    chunks: AtomicVec<ChunkUsage>,
    /// The first chunk that may have a free slot.
    first_with_room: u32,
    /// Whether a chunk may have no mapping.
    may_have_empty_chunk: bool,
    /// The B4 of the open chunks, if there are any.
    published_b4: Option<Ipv6Addr>,
}

impl Slots {
    pub fn new(store: &Arc<Store>) -> Self {
        Self {
            store: Some(store.clone()),
            ..Self::default()
        }
    }

    /// One more than the highest position that may have a mapping.
    pub fn bound(&self) -> u32 {
        (self.chunks.len() as u32).saturating_mul(SLOTS)
    }

    pub fn get(&self, position: u32) -> Option<Mapping> {
        let usage = self.chunks.get((position / SLOTS) as usize)?;
        (usage.used & (1 << (position % SLOTS)) != 0).then_some(())?;
        self.slot(position, &ReadGuard::new())?.2.read()
    }

    pub fn marks(&self, position: u32) -> Marks {
        let usage = self.chunks.get((position / SLOTS) as usize);
        let (usage, bit) = (usage.copied().unwrap_or_default(), 1 << (position % SLOTS));
        Marks {
            is_changed: usage.changed & bit != 0,
            is_copy: usage.copies & bit != 0,
            is_shared: usage.shared & bit != 0,
        }
    }

    pub fn set_marks(&mut self, position: u32, marks: Marks) -> Option<()> {
        let usage = self.chunks.get_mut((position / SLOTS) as usize)?;
        let set = |bits: &mut u32, is_set: bool| {
            *bits =
                (*bits & !(1 << (position % SLOTS))) | (u32::from(is_set) << (position % SLOTS));
        };
        set(&mut usage.changed, marks.is_changed);
        set(&mut usage.copies, marks.is_copy);
        set(&mut usage.shared, marks.is_shared);
        Some(())
    }

    /// The highest position below `limit` that has a selected mapping.
    pub fn last_below(&self, limit: u32, selection: Selection) -> Option<u32> {
        let last = limit.min(self.bound()).checked_sub(1)?;
        let mut within = u32::MAX >> (u32::BITS - 1).wrapping_sub(last % SLOTS);
        (0..=last / SLOTS).rev().find_map(|chunk| {
            let selected = self.chunks.get(chunk as usize)?.selected(selection);
            let slot = (selected & core::mem::replace(&mut within, ALL_USED)).checked_ilog2()?;
            Some(chunk.wrapping_mul(SLOTS).wrapping_add(slot))
        })
    }

    /// Whether any mapping is not a copy.
    pub fn has_own(&self) -> bool {
        (self.chunks.iter()).any(|usage| usage.selected(Selection::Own) != 0)
    }

    /// The position that the next mapping will get. Nothing can fail between this and [`Self::fill`].
    pub fn reserve(&mut self) -> Result<u32, NoMemory> {
        let is_full = |usage: &ChunkUsage| usage.used == ALL_USED;
        while (self.chunks.get(self.first_with_room as usize)).is_some_and(is_full) {
            self.first_with_room = self.first_with_room.saturating_add(1);
        }
        let first = self.first_with_room.saturating_mul(SLOTS);
        if first >= MAX_POSITIONS - SLOTS {
            return Err(NoMemory);
        } else if first == self.bound() {
            self.chunks.push(ChunkUsage::default())?;
        }
        let usage = self.chunks.get_mut(self.first_with_room as usize);
        let (usage, store) = usage.zip(self.store.as_ref()).ok_or(NoMemory)?;
        if usage.number.is_none() {
            usage.number = Some(store.add_chunk(&ReadGuard::new())?);
            self.may_have_empty_chunk = true;
        }
        Ok(first.saturating_add(usage.used.trailing_ones()))
    }

    /// Puts a mapping at the position that [`Self::reserve`] gave.
    pub fn fill(&mut self, position: u32, mapping: &Mapping) -> Option<()> {
        self.slot(position, &ReadGuard::new())?
            .2
            .write(Some(mapping));
        self.chunks.get_mut((position / SLOTS) as usize)?.used |= 1 << (position % SLOTS);
        self.set_marks(position, Marks::default())
    }

    /// Changes a mapping, but neither of its ends.
    pub fn update(&self, position: u32, old: &Mapping, new: &Mapping) -> Option<()> {
        let guard = ReadGuard::new();
        let (store, id, slot) = self.slot(position, &guard)?;
        slot.update(old, new);
        if old.is_published && !new.is_published {
            store.remove_hints(old, slot.chunk.b4(), id, &guard);
        }
        Some(())
    }

    /// Empties a slot. Its chunk stays until [`Self::trim`].
    pub fn remove(&mut self, position: u32, mapping: &Mapping) -> Option<()> {
        let guard = ReadGuard::new();
        let (store, id, slot) = self.slot(position, &guard)?;
        slot.write(None);
        if mapping.is_published {
            store.remove_hints(mapping, slot.chunk.b4(), id, &guard);
        }
        let usage = self.chunks.get_mut((position / SLOTS) as usize)?;
        usage.used &= !(1 << (position % SLOTS));
        self.may_have_empty_chunk |= usage.used == 0;
        self.first_with_room = self.first_with_room.min(position / SLOTS);
        Some(())
    }

    /// Gives back the chunks that have no mapping.
    pub fn trim(&mut self) -> Option<()> {
        core::mem::take(&mut self.may_have_empty_chunk).then_some(())?;
        let (store, guard) = (self.store.as_ref()?, ReadGuard::new());
        let with_room = self.chunks.get_mut(self.first_with_room as usize..)?;
        for usage in with_room.iter_mut().filter(|usage| usage.used == 0) {
            if let Some(number) = usage.number.take() {
                store.remove_chunk(number, &guard);
            }
        }
        Some(())
    }

    /// Gives back all chunks at once. The hints of their mappings are left to the store.
    pub fn clear(&mut self) -> Option<()> {
        self.chunks.iter_mut().for_each(|usage| usage.used = 0);
        (self.first_with_room, self.may_have_empty_chunk) = (0, true);
        if self.published_b4.take().is_some() {
            self.store.as_ref()?.note_litter();
        }
        self.trim()
    }

    /// Lets the packets of `b4` use a mapping without the lock, unless others are published for another
    /// B4. A packet of `direction` has just taken the lock, so that direction's hint is set again.
    pub fn publish(&mut self, position: u32, b4: Ipv6Addr, direction: Direction) -> Option<()> {
        (*self.published_b4.get_or_insert(b4) == b4).then_some(())?;
        let guard = ReadGuard::new();
        let (store, id, slot) = self.slot(position, &guard)?;
        if !slot.chunk.is_open() {
            // The chunk's hints may be those of an earlier B4.
            let first = position.saturating_sub(position % SLOTS);
            for neighbour in first..first.saturating_add(SLOTS) {
                self.withdraw(neighbour);
            }
            slot.chunk.open(b4);
        }
        let old = slot.read()?;
        let [outbound, inbound] = store.hashes(&old, b4);
        if !old.is_published || direction == Direction::Upstream {
            store.set_hint(outbound, id, &guard);
        }
        if !old.is_published || direction == Direction::Downstream {
            store.set_hint(inbound, id, &guard);
        }
        let is_published = true;
        slot.update(
            &old,
            &Mapping {
                is_published,
                ..old
            },
        );
        Some(())
    }

    /// The B4 for which mappings are published.
    pub fn published_b4(&self) -> Option<Ipv6Addr> {
        self.published_b4
    }

    /// Makes the next packet of each mapping take the lock.
    pub fn withdraw_all(&mut self) -> Option<()> {
        self.published_b4.take()?;
        let (store, guard) = (self.store.as_ref()?, ReadGuard::new());
        for number in self.chunks.iter().filter_map(|usage| usage.number) {
            store.chunk(number, &guard)?.close();
        }
        Some(())
    }

    #[inline(never)]
    fn withdraw(&self, position: u32) -> Option<()> {
        let old = self.get(position).filter(|old| old.is_published)?;
        let is_published = false;
        self.update(
            position,
            &old,
            &Mapping {
                is_published,
                ..old
            },
        )
    }

    fn slot<'a>(
        &'a self,
        position: u32,
        guard: &'a ReadGuard,
    ) -> Option<(&'a Store, SlotId, Slot<'a>)> {
        let number = self.chunks.get((position / SLOTS) as usize)?.number?;
        let (store, id) = (
            self.store.as_deref()?,
            SlotId::new(number, position % SLOTS),
        );
        Some((store, id, store.slot(id, guard)?))
    }
}
