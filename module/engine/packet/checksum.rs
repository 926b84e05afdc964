// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The Internet checksum (RFC 1071).

/// A one's complement sum in progress.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sum(u64);

impl Sum {
    /// The sum of some bytes.
    pub fn of(bytes: &[u8]) -> Self {
        Self::default().and(bytes)
    }

    /// Adds bytes that start at an even offset.
    pub fn and(self, bytes: &[u8]) -> Self {
        let words = bytes.chunks_exact(4);
        let mut last = [0; 4];
        for (padded, &byte) in last.iter_mut().zip(words.remainder()) {
            *padded = byte;
        }
        let words = words.filter_map(<[u8]>::first_chunk).chain([&last]);
        Self(words.fold(self.0, |sum, &word| {
            sum.wrapping_add(u32::from_be_bytes(word).into())
        }))
    }

    /// Adds a word.
    pub fn and_word(self, word: u16) -> Self {
        Self(self.0.wrapping_add(word.into()))
    }

    /// The value for a checksum field. It is 0 if the bytes held a right checksum.
    pub fn finish(self) -> u16 {
        let fold = |sum: u64, bits: u32, low: u64| (sum >> bits).wrapping_add(sum & low);
        let sum = fold(fold(self.0, 32, 0xffff_ffff), 16, 0xffff);
        !(fold(fold(sum, 16, 0xffff), 16, 0xffff) as u16)
    }
}

/// A checksum after bytes with the sum `old` were replaced by bytes with the sum `new`
/// (RFC 1624).
pub fn adjust(checksum: u16, old: Sum, new: Sum) -> u16 {
    new.and_word(!checksum).and_word(old.finish()).finish()
}
