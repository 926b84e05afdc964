// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads values in the spelling that programs write, in one pass.
//!
//! The parsers of `std` take nearly half of the time for a large table. Text that is refused here
//! may still be valid, so callers then use the full parser.

use std::net::{Ipv4Addr, Ipv6Addr};

use sdaftr_engine::ports::Run;
use sdaftr_engine::prefix::HOST_LEN;

const MAX_DIGITS: usize = 5;
const MAX_HEX_DIGITS: usize = 4;

/// The value of each byte as a digit. A look-up spares a branch that random addresses would mislead.
const DIGITS: [u8; 256] = {
    let (mut digits, mut byte) = ([u8::MAX; 256], 0);
    while byte < digits.len() {
        if let Some(digit) = (byte as u8 as char).to_digit(16) {
            digits[byte] = digit as u8;
        }
        byte += 1;
    }
    digits
};

/// The text that is still to be read.
pub struct Plain<'a>(pub &'a [u8]);

impl<'a> Plain<'a> {
    /// The value that `read` finds, if that is all of the text.
    pub fn whole<T>(text: &'a str, read: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut plain = Self(text.as_bytes());
        read(&mut plain).filter(|_| plain.0.is_empty())
    }

    /// Passes `mark`, if that comes next.
    #[inline]
    pub fn mark(&mut self, mark: u8) -> Option<()> {
        self.0 = self.0.strip_prefix(&[mark])?;
        Some(())
    }

    #[inline]
    fn digits(&mut self, radix: u8, most: usize) -> Option<u32> {
        let (mut value, mut len) = (0, 0);
        for &byte in self.0.iter().take(most) {
            let digit = DIGITS[usize::from(byte)];
            if digit >= radix {
                break;
            }
            (value, len) = (value * u32::from(radix) + u32::from(digit), len + 1);
        }
        self.0 = &self.0[len..];
        (len > 0).then_some(value)
    }

    #[inline]
    fn decimal<T: TryFrom<u32>>(&mut self) -> Option<T> {
        let has_leading_zero = matches!(self.0, [b'0', b'0'..=b'9', ..]);
        let value = self.digits(10, MAX_DIGITS).filter(|_| !has_leading_zero)?;
        value.try_into().ok()
    }

    /// A range of ports, such as `1024-2047`.
    #[inline]
    pub fn run(&mut self) -> Option<Run> {
        let first = self.decimal()?;
        self.mark(b'-')?;
        let last = self.decimal()?;
        (first <= last).then_some(Run { first, last })
    }

    #[inline]
    pub fn ipv4(&mut self) -> Option<Ipv4Addr> {
        let mut octets = [self.decimal()?; 4];
        for octet in &mut octets[1..] {
            self.mark(b'.')?;
            *octet = self.decimal()?;
        }
        Some(octets.into())
    }

    /// An address that starts with a digit, and has no IPv4 part.
    #[inline]
    fn ipv6(&mut self) -> Option<Ipv6Addr> {
        let (mut groups, mut count, mut gap) = ([0; 8], 0, None);
        loop {
            match self.digits(16, MAX_HEX_DIGITS) {
                Some(group) => *groups.get_mut(count)? = group as u16,
                None if gap == Some(count) => break,
                None => return None,
            }
            count += 1;
            if self.mark(b':').is_none() {
                break;
            } else if gap.is_none() && self.mark(b':').is_some() {
                gap = Some(count);
            }
        }
        match gap {
            Some(gap) if count < groups.len() => {
                let zeros = groups.len() - count;
                for at in (gap..count).rev() {
                    groups.swap(at, at + zeros);
                }
                Some(groups.into())
            }
            None if count == groups.len() => Some(groups.into()),
            _ => None,
        }
    }

    /// A B4's address, and its prefix length if it has one.
    #[inline]
    pub fn b4(&mut self) -> Option<(Ipv6Addr, Option<u8>)> {
        let address = self.ipv6()?;
        match self.mark(b'/') {
            Some(()) => Some((
                address,
                Some(self.decimal().filter(|&len| len <= HOST_LEN)?),
            )),
            None => Some((address, None)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every text of up to `most` of these pieces.
    fn texts(pieces: &[&str], most: usize) -> Vec<String> {
        let mut texts = vec![String::new()];
        for _ in 0..most {
            let longer = |text| pieces.iter().map(move |piece| format!("{text}{piece}"));
            texts = texts.iter().flat_map(longer).collect();
            texts.push(String::new());
        }
        texts
    }

    #[test]
    fn an_ipv6_address_is_read_as_std_reads_it() {
        for text in texts(&["1", "0aB", "g", ":", "2:3:4:", ":f:e"], 7) {
            let expected = text.parse().ok().filter(|_| !text.starts_with(':'));
            assert_eq!(Plain::whole(&text, Plain::ipv6), expected, "{text}");
        }
    }

    #[test]
    fn an_ipv4_address_is_read_as_std_reads_it() {
        for text in texts(&["0", "25", "6", "a", ".", ".9.255"], 6) {
            let expected = text.parse().ok();
            assert_eq!(Plain::whole(&text, Plain::ipv4), expected, "{text}");
        }
    }

    #[test]
    fn only_sound_ranges_and_lengths_are_read() {
        let run = |text| Plain::whole(text, Plain::run).map(|run| (run.first, run.last));
        assert_eq!(run("0-65535"), Some((0, 65535)));
        for text in ["2-1", "1-65536", "1-100000", "01-2", "1-", "1-2-3"] {
            assert_eq!(run(text), None, "{text}");
        }
        let length = |text| Plain::whole(text, Plain::b4).map(|(_, length)| length);
        assert_eq!(length("1::/128"), Some(Some(128)));
        assert_eq!([length("1::/129"), length("1::/")], [None, None]);
    }
}
