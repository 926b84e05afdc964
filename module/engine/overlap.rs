// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the port sets of one address that share a port.

use core::ops::ControlFlow;

use super::ports::{Run, Shape};
use crate::platform::{NoMemory, Vec};

const WORD_BITS: u16 = 64;
const BIT_IN_WORD: u16 = WORD_BITS - 1;
const WORDS: usize = (u16::MAX / WORD_BITS) as usize + 1;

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

    /// Calls `report` with the position of each set that meets an earlier, unreported one,
    /// and a port that they share.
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
        words(set).find_map(|(first_port, members)| {
            let shared = self.taken.get(usize::from(first_port / WORD_BITS))? & members;
            (shared != 0).then(|| first_port | shared.trailing_zeros() as u16)
        })
    }

    fn take(&mut self, set: Shape) {
        for (first_port, members) in words(set) {
            if let Some(word) = self.taken.get_mut(usize::from(first_port / WORD_BITS)) {
                *word |= members;
            }
        }
    }
}

/// An order that is transitive, and holds only between disjoint sets.
fn in_sequence(pair: (Shape, Shape)) -> bool {
    match pair {
        (Shape::Span(a), Shape::Span(b)) => a.last < b.first,
        (
            Shape::Comb { mask, value, .. },
            Shape::Comb {
                mask: m, value: v, ..
            },
        ) => mask == m && value < v,
        _ => false,
    }
}

/// The set in pieces of 64 ports: each piece's first port, and a bit for each member.
fn words(set: Shape) -> impl Iterator<Item = (u16, u64)> {
    let (mask, value, bounds) = match set {
        Shape::Span(run) => (0, 0, run),
        Shape::Comb { mask, value, .. } => {
            let (first, last) = (set.first(), value | !mask);
            (mask, value, Run { first, last })
        }
    };
    let pattern = low_bits_pattern(mask, value);
    let next_word = move |port: &u16| {
        let carried = (port | mask | BIT_IN_WORD).checked_add(1)?;
        Some((carried & !mask) | (value & !BIT_IN_WORD))
    };
    core::iter::successors(Some(bounds.first & !BIT_IN_WORD), next_word)
        .take_while(move |&port| port <= bounds.last)
        .map(move |port| {
            let below = bounds.first.saturating_sub(port);
            let above = (port | BIT_IN_WORD).saturating_sub(bounds.last);
            let inside = u64::MAX.wrapping_shl(below.into()) & u64::MAX.wrapping_shr(above.into());
            (port, pattern & inside)
        })
}

/// The ports of a word whose six lowest bits fit the mask and value.
fn low_bits_pattern(mask: u16, value: u16) -> u64 {
    const PORTS_WITH_BIT: [(u16, u64); 6] = [
        (1, 0xaaaa_aaaa_aaaa_aaaa),
        (2, 0xcccc_cccc_cccc_cccc),
        (4, 0xf0f0_f0f0_f0f0_f0f0),
        (8, 0xff00_ff00_ff00_ff00),
        (16, 0xffff_0000_ffff_0000),
        (32, 0xffff_ffff_0000_0000),
    ];
    PORTS_WITH_BIT
        .iter()
        .filter(|(bit, _)| mask & bit != 0)
        .map(|&(bit, ports)| if value & bit != 0 { ports } else { !ports })
        .fold(u64::MAX, |pattern, ports| pattern & ports)
}
