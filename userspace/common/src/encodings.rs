// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Decodes the two encodings besides UTF-8 in which Windows saves text.
//!
//! The crates for this bring tables for dozens of others, which a small router has no room for.

use std::io::{self, BufRead, BufReader, Read};

/// What Windows-1252 has at 0x80 to 0x9f, where it differs from Latin-1.
const WINDOWS_1252: [char; 32] = [
    '\u{20ac}', '\u{81}', '\u{201a}', '\u{192}', '\u{201e}', '\u{2026}', '\u{2020}', '\u{2021}',
    '\u{2c6}', '\u{2030}', '\u{160}', '\u{2039}', '\u{152}', '\u{8d}', '\u{17d}', '\u{8f}',
    '\u{90}', '\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}', '\u{2022}', '\u{2013}', '\u{2014}',
    '\u{2dc}', '\u{2122}', '\u{161}', '\u{203a}', '\u{153}', '\u{9d}', '\u{17e}', '\u{178}',
];

pub fn from_windows_1252(byte: u8) -> char {
    let special = WINDOWS_1252.get(usize::from(byte.wrapping_sub(0x80)));
    special.copied().unwrap_or(byte.into())
}

#[derive(Clone, Copy)]
pub enum ByteOrder {
    Little,
    Big,
}

/// Reads UTF-16 as UTF-8. Whatever is damaged or cut off becomes U+FFFD.
pub struct Utf16Reader<R> {
    source: BufReader<R>,
    order: ByteOrder,
    /// The bytes at the end of the last piece that make no whole character yet.
    undecoded: Vec<u8>,
    decoded: io::Cursor<Vec<u8>>,
}

impl<R: Read> Utf16Reader<R> {
    pub fn new(source: R, order: ByteOrder) -> Self {
        Self {
            source: BufReader::new(source),
            order,
            undecoded: Vec::new(),
            decoded: io::Cursor::default(),
        }
    }

    /// Decodes the source's next piece, and tells whether there was any.
    fn decode_more(&mut self) -> io::Result<bool> {
        let piece = self.source.fill_buf()?;
        let len = piece.len();
        self.undecoded.extend_from_slice(piece);
        self.source.consume(len);

        let unit = |pair: &[u8]| match self.order {
            ByteOrder::Little => u16::from_le_bytes([pair[0], pair[1]]),
            ByteOrder::Big => u16::from_be_bytes([pair[0], pair[1]]),
        };
        let mut units: Vec<_> = self.undecoded.chunks_exact(2).map(unit).collect();
        if matches!(units.last(), Some(0xd800..=0xdbff)) {
            // The second half of this surrogate pair is in the next piece.
            units.pop();
        }
        self.undecoded.drain(..2 * units.len());
        let mut text = String::from_utf16_lossy(&units);
        if len == 0 && !std::mem::take(&mut self.undecoded).is_empty() {
            text.push(char::REPLACEMENT_CHARACTER);
        }
        let has_more = len != 0 || !text.is_empty();
        self.decoded = io::Cursor::new(text.into_bytes());
        Ok(has_more)
    }
}

impl<R: Read> Read for Utf16Reader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.decoded.fill_buf()?.is_empty() && self.decode_more()? {}
        self.decoded.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(source: impl Read, order: ByteOrder) -> String {
        io::read_to_string(Utf16Reader::new(source, order)).unwrap()
    }

    #[test]
    fn utf16_is_decoded_wherever_it_is_cut_into_pieces() {
        let text = "a\u{e9}\u{1f600}z";
        let little: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<_> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for (bytes, order) in [(little, ByteOrder::Little), (big, ByteOrder::Big)] {
            for at in 0..=bytes.len() {
                assert_eq!(
                    decode(bytes[..at].chain(&bytes[at..]), order),
                    text,
                    "cut at {at}"
                );
            }
        }
    }

    #[test]
    fn damaged_utf16_is_marked() {
        assert_eq!(decode(&b"a\0b"[..], ByteOrder::Little), "a\u{fffd}");
        assert_eq!(decode(&b"a\0\x3d\xd8"[..], ByteOrder::Little), "a\u{fffd}");
        assert_eq!(decode(&b"\x3d\xd8a\0"[..], ByteOrder::Little), "\u{fffd}a");
    }

    #[test]
    fn windows_1252_differs_from_latin_1_only_in_its_own_range() {
        let text: String = [0x41, 0x7f, 0x80, 0x96, 0x9f, 0xa0, 0xfc]
            .map(from_windows_1252)
            .iter()
            .collect();
        assert_eq!(text, "A\u{7f}\u{20ac}\u{2013}\u{178}\u{a0}\u{fc}");
    }
}
