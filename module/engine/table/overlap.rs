// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the port sets of one address that share a port.

use core::ops::ControlFlow;

use crate::engine::ports::{Shape, Word};
use crate::platform::{NoMemory, Vec};

const WORDS: usize = (u16::MAX / Word::PORTS) as usize + 1;

/// Scratch space for the search: one bit for each port.
pub struct OverlapFinder {
    taken: Vec<u64>,
}

impl OverlapFinder {
    /// Allocates the scratch space.
    pub fn new() -> Result<Self, NoMemory> {
        let taken = Vec::from_fn(WORDS, || 0)?;
        Ok(Self { taken })
    }

    /// Calls `report` for each set that shares a port with an earlier set, with its position and
    /// that port. A reported set does not count as an earlier one.
    ///
    /// Any order is correct. Sorted sets of one kind are passed without touching the bitmap.
    pub fn find<B>(
        &mut self,
        sets: impl Iterator<Item = Shape> + Clone,
        mut report: impl FnMut(usize, u16) -> ControlFlow<B>,
    ) -> ControlFlow<B> {
        if sets.clone().zip(sets.clone().skip(1)).all(in_sequence) {
            return ControlFlow::Continue(());
        }
        self.taken.fill(0);
        for (position, set) in sets.enumerate() {
            match self.first_taken(set) {
                Some(port) => report(position, port)?,
                None => self.take(set),
            }
        }
        ControlFlow::Continue(())
    }

    fn first_taken(&self, set: Shape) -> Option<u16> {
        set.words().find_map(|Word { first, members }| {
            let shared = self.taken.get(usize::from(first / Word::PORTS))? & members;
            (shared != 0).then(|| first | shared.trailing_zeros() as u16)
        })
    }

    fn take(&mut self, set: Shape) {
        for Word { first, members } in set.words() {
            if let Some(word) = self.taken.get_mut(usize::from(first / Word::PORTS)) {
                *word |= members;
            }
        }
    }
}

/// Whether the first set comes before the second, in an order that holds only between disjoint
/// sets. The order is transitive, so checking neighbours is enough.
fn in_sequence(pair: (Shape, Shape)) -> bool {
    match pair {
        (Shape::Range(a), Shape::Range(b)) => a.last < b.first,
        (
            Shape::Masked { mask, value, .. },
            Shape::Masked {
                mask: m, value: v, ..
            },
        ) => mask == m && value < v,
        _ => false,
    }
}
