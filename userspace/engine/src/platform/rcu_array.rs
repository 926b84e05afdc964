// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The kernel's `RcuArray` without unsafe code: a cell keeps every array that it ever had.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::OnceLock;

use super::memory::{allocate_atomically, NoMemory};
use super::ReadGuard;

/// Places for arrays. Each shelf has twice as many as the one before, so the latest is found quickly.
struct Shelf<T, const N: usize> {
    places: Box<[OnceLock<Box<[T; N]>>]>,
    next: OnceLock<Box<Self>>,
}

/// A cell that is empty, or holds `N` items.
pub struct RcuArray<T, const N: usize> {
    /// How often the cell has been filled or cleared. The number is odd while the cell is full.
    changes: AtomicUsize,
    first: OnceLock<Box<Shelf<T, N>>>,
}

impl<T, const N: usize> Default for RcuArray<T, N> {
    fn default() -> Self {
        Self {
            changes: AtomicUsize::new(0),
            first: OnceLock::new(),
        }
    }
}

impl<T, const N: usize> RcuArray<T, N> {
    /// The items.
    pub fn get<'a>(&'a self, _: &'a ReadGuard) -> Option<&'a [T; N]> {
        let changes = self.changes.load(Ordering::Acquire);
        (changes % 2 == 1).then(|| self.place(changes / 2).get().map(|items| &**items))?
    }

    /// Fills the cell if it is empty, and tells whether it was. This never sleeps.
    pub fn fill(&self, mut make: impl FnMut() -> T) -> Result<bool, NoMemory> {
        allocate_atomically()?;
        let changes = self.changes.load(Ordering::Acquire);
        let items = Box::new(std::array::from_fn(|_| make()));
        let was_empty = changes % 2 == 0 && self.place(changes / 2).set(items).is_ok();
        // A caller who has lost the race must find the winner's items.
        self.changes.fetch_max(changes | 1, Ordering::AcqRel);
        Ok(was_empty)
    }

    /// Empties the cell, without waiting for its readers.
    pub fn clear(&self) {
        let changes = self.changes.load(Ordering::Acquire);
        self.changes
            .fetch_max(changes + changes % 2, Ordering::AcqRel);
    }

    fn place(&self, mut number: usize) -> &OnceLock<Box<[T; N]>> {
        let (mut link, mut len) = (&self.first, 1);
        loop {
            let shelf = link.get_or_init(|| {
                Box::new(Shelf {
                    places: (0..len).map(|_| OnceLock::new()).collect(),
                    next: OnceLock::new(),
                })
            });
            match shelf.places.get(number) {
                Some(place) => return place,
                None => (link, number, len) = (&shelf.next, number - len, 2 * len),
            }
        }
    }
}
