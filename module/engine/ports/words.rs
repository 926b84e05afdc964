// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sets in pieces of 64 ports, for bitmaps.

use super::Shape;

/// The bits of a port that give its place in its word.
const PLACE: u16 = Word::PORTS - 1;

/// The part of a set that lies among 64 consecutive ports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Word {
    /// The port of the lowest bit, which is a multiple of 64.
    pub first: u16,
    /// A bit for each member.
    pub members: u64,
}

impl Word {
    /// The ports in a word.
    pub const PORTS: u16 = 64;

    /// The first port of a port's word, and its bit there.
    pub fn place_of(port: u16) -> (u16, u64) {
        (port & !PLACE, 1 << (port & PLACE))
    }
}

impl Shape {
    /// The words that have members, lowest first.
    pub fn words(self) -> impl Iterator<Item = Word> {
        let (mask, value) = self.fixed_bits();
        let (pattern, last) = (low_bits_pattern(mask, value), self.last());
        let next_word = move |port: &u16| {
            let carried = (port | mask | PLACE).checked_add(1)?;
            Some((carried & !mask) | (value & !PLACE))
        };
        core::iter::successors(Some(self.first() & !PLACE), next_word)
            .take_while(move |&first| first <= last)
            .map(move |first| self.within_bounds(first, pattern))
    }

    /// The word that holds `member`.
    pub fn word_around(self, member: u16) -> Word {
        let (mask, value) = self.fixed_bits();
        self.within_bounds(member & !PLACE, low_bits_pattern(mask, value))
    }

    fn fixed_bits(self) -> (u16, u16) {
        match self {
            Self::Range(_) => (0, 0),
            Self::Masked { mask, value, .. } => (mask, value),
        }
    }

    fn within_bounds(self, first: u16, pattern: u64) -> Word {
        let below = self.first().saturating_sub(first);
        let above = (first | PLACE).saturating_sub(self.last());
        let inside = u64::MAX.wrapping_shl(below.into()) & u64::MAX.wrapping_shr(above.into());
        let members = pattern & inside;
        Word { first, members }
    }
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
