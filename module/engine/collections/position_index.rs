// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A hash index of items that lie elsewhere, in four bytes for each.
//!
//! The index holds only each item's position and a few bits of its hash, in open addressing. It cannot
//! grow by itself: when it is full, the caller makes a larger one and fills that from the items.

use crate::platform::{AtomicVec, NoMemory};

const POSITION_BITS: u32 = 21;
const POSITION_MASK: u32 = (1 << POSITION_BITS) - 1;

/// A cell that ends a search.
const FREE: u32 = u32::MAX;

/// A cell whose item was removed. A search goes on past it.
const REMOVED: u32 = u32::MAX - 1;

/// Positions must be below this.
pub const MAX_POSITIONS: u32 = POSITION_MASK - 1;

/// The packet path allocates no more than a page at a time.
const PAGE_CELLS: usize = 1024;

const MIN_CELLS: usize = 64;

/// Positions by hash.
#[derive(Default)]
pub struct PositionIndex {
    /// Most indexes have only this page, so it is reached without the list of the others.
    first: AtomicVec<u32>,
    further: AtomicVec<AtomicVec<u32>>,
    /// The number of cells, which is 0 or a power of two.
    cells: u32,
    /// How many more free cells may be taken. A quarter stays free, to keep searches short.
    room: u32,
}

fn free_page(cells: usize) -> Result<AtomicVec<u32>, NoMemory> {
    let mut page = AtomicVec::with_capacity(cells)?;
    (0..cells).try_for_each(|_| page.push(FREE))?;
    Ok(page)
}

fn cell_of(hash: u32, position: u32) -> u32 {
    (hash & !POSITION_MASK) | position
}

impl PositionIndex {
    /// An empty index with room for this many items, and for at least a fifth more.
    pub fn with_room_for(items: u32) -> Result<Self, NoMemory> {
        let cells = ((items as usize).saturating_mul(8) / 5).max(MIN_CELLS);
        let cells = cells.checked_next_power_of_two().ok_or(NoMemory)?;
        let mut further = AtomicVec::default();
        for _ in 1..cells / PAGE_CELLS {
            further.push(free_page(PAGE_CELLS)?)?;
        }
        Ok(Self {
            first: free_page(cells.min(PAGE_CELLS))?,
            further,
            cells: cells as u32,
            room: (cells / 4).saturating_mul(3) as u32,
        })
    }

    /// Whether this many more items can be inserted.
    pub fn has_room_for(&self, items: u32) -> bool {
        self.room >= items
    }

    /// What `check` makes of the first position that may have this hash, and that it accepts.
    pub fn find<R>(&self, hash: u32, check: impl Fn(u32) -> Option<R>) -> Option<R> {
        for place in self.places(hash) {
            match *self.cell(place)? {
                FREE => return None,
                cell if cell != REMOVED && (cell ^ hash) & !POSITION_MASK == 0 => {
                    if let Some(found) = check(cell & POSITION_MASK) {
                        return Some(found);
                    }
                }
                _ => {}
            }
        }
        None
    }

    /// Adds an item, for which there must be room.
    pub fn insert(&mut self, hash: u32, position: u32) -> Option<()> {
        let cell = self.first_cell(hash, |cell| cell >= REMOVED)?;
        if core::mem::replace(cell, cell_of(hash, position)) == FREE {
            self.room = self.room.saturating_sub(1);
        }
        Some(())
    }

    /// Removes an item.
    pub fn remove(&mut self, hash: u32, position: u32) -> Option<()> {
        *self.first_cell(hash, |cell| cell == cell_of(hash, position))? = REMOVED;
        Some(())
    }

    fn places(&self, hash: u32) -> impl Iterator<Item = usize> {
        let mask = self.cells.wrapping_sub(1);
        (0..self.cells).map(move |step| (hash.wrapping_add(step) & mask) as usize)
    }

    fn cell(&self, place: usize) -> Option<&u32> {
        match (place / PAGE_CELLS).checked_sub(1) {
            None => self.first.get(place),
            Some(page) => self.further.get(page)?.get(place % PAGE_CELLS),
        }
    }

    fn first_cell(&mut self, hash: u32, picks: impl Fn(u32) -> bool) -> Option<&mut u32> {
        let mut places = self.places(hash);
        let place = places.find(|&place| self.cell(place).is_some_and(|&cell| picks(cell)))?;
        match (place / PAGE_CELLS).checked_sub(1) {
            None => self.first.get_mut(place),
            Some(page) => self.further.get_mut(page)?.get_mut(place % PAGE_CELLS),
        }
    }
}
