// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The Internet checksum (RFC 1071).

/// A one's complement sum in progress.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sum(u64);

impl Sum {
    /// The sum of some bytes.
    #[inline(always)]
    pub fn of(bytes: &[u8]) -> Self {
        Self::default().and(bytes)
    }

    /// Adds bytes that start at an even offset.
    #[inline(always)]
    pub fn and(self, bytes: &[u8]) -> Self {
        let (mut sum, mut rest) = (self.0, bytes);
        while let Some((&word, after)) = rest.split_first_chunk() {
            (sum, rest) = (sum.wrapping_add(u32::from_be_bytes(word).into()), after);
        }
        let last = match *rest {
            [a, b, c] => [a, b, c, 0],
            [a, b] => [a, b, 0, 0],
            [a] => [a, 0, 0, 0],
            _ => [0; 4],
        };
        Self(sum.wrapping_add(u32::from_be_bytes(last).into()))
    }

    /// Adds a word.
    pub fn and_word(self, word: u16) -> Self {
        Self(self.0.wrapping_add(word.into()))
    }

    /// The value for a checksum field. The result is 0 if the summed bytes held a right checksum.
    #[inline(always)]
    pub fn finish(self) -> u16 {
        // Adding a number to its own rotation leaves the sum of its halves, with the carry, on top.
        let sum = (self.0.wrapping_add(self.0.rotate_left(32)) >> 32) as u32;
        !((sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16)
    }
}

/// Whether a header holds a right checksum. The result does not depend on the order of bytes in a
/// word.
#[inline(always)]
pub fn is_right<const LEN: usize>(header: &[u8; LEN]) -> bool {
    let words = header.chunks_exact(4).filter_map(<[u8]>::first_chunk);
    Sum(words.fold(0, |sum, &word| {
        sum.wrapping_add(u32::from_ne_bytes(word).into())
    }))
    .finish()
        == 0
}

/// A checksum after bytes with the sum `old` were replaced by bytes with the sum `new`
/// (RFC 1624).
#[inline(always)]
pub fn adjust(checksum: u16, old: Sum, new: Sum) -> u16 {
    new.and_word(!checksum).and_word(old.finish()).finish()
}
