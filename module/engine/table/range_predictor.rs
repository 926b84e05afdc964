// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Predicts which of an address's unequal port ranges holds a port. A prediction reads only one of
//! the predictor's eight words.
//!
//! The ports are cut into 448 steps, and a bit marks each step at which the next range begins. The
//! number of marks up to a port is then the number of its range. A port that shares its step with a
//! border may be predicted wrongly, and is then found through the index. For tables of unequal
//! ranges, this saves a sixth of the fast path's time.

use crate::engine::ports::Run;

const WORDS: usize = 8;
const PORT_BITS_PER_WORD: u32 = u16::BITS - WORDS.ilog2();

/// A word has a mark for each of its steps, and above those the count of all earlier words' marks.
const STEPS_PER_WORD: u32 = 56;

/// With more ranges, too many borders would share a step.
pub(super) const MAX_RANGES: usize = 160;

/// The marks of one address.
#[derive(Clone, Copy, Default)]
pub(super) struct RangePredictor([u64; WORDS]);

#[inline(always)]
fn step_of(port: u32) -> u32 {
    port.wrapping_mul(STEPS_PER_WORD) >> PORT_BITS_PER_WORD
}

impl RangePredictor {
    /// The predictor for at most [`MAX_RANGES`] ranges in ascending order.
    pub(super) fn of(ranges: impl Iterator<Item = Run> + Clone) -> Self {
        const HALF_A_STEP: u32 = (1 << PORT_BITS_PER_WORD) / STEPS_PER_WORD / 2;
        let (mut predictor, mut lowest_free) = (Self::default(), 0);
        for (below, above) in ranges.clone().zip(ranges.skip(1)) {
            let border = u32::from(below.last).wrapping_add(above.first.into()) / 2;
            let step = step_of(border.wrapping_add(HALF_A_STEP)).max(lowest_free);
            lowest_free = step.wrapping_add(1);
            let mut words = predictor
                .0
                .iter_mut()
                .skip((step / STEPS_PER_WORD) as usize);
            if let Some(word) = words.next() {
                *word |= 1 << (step % STEPS_PER_WORD);
            }
            words.for_each(|word| *word = word.wrapping_add(1 << STEPS_PER_WORD));
        }
        predictor
    }

    /// The number of the range that probably holds the port.
    #[inline(always)]
    pub(super) fn range_number(&self, port: u16) -> u32 {
        let word = self
            .0
            .get(usize::from(port >> PORT_BITS_PER_WORD))
            .copied()
            .unwrap_or(0);
        let step = step_of(u32::from(port) % (1 << PORT_BITS_PER_WORD));
        let marks = word << ((u64::BITS - 1).wrapping_sub(step) % u64::BITS);
        ((word >> STEPS_PER_WORD) as u32).wrapping_add(marks.count_ones())
    }
}
