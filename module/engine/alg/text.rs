// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reading and writing the words of a line.

use core::net::Ipv4Addr;

use crate::engine::collections::fields::fields;

/// Enough for the six numbers of FTP's PORT.
const MAX_LEN: usize = 24;

/// The new text of an edit.
#[derive(Clone, Copy, Default)]
pub(super) struct Text {
    bytes: [u8; MAX_LEN],
    len: u8,
}

fields!(Text { bytes, len });

impl Text {
    pub(super) fn bytes(&self) -> &[u8] {
        self.bytes.get(..self.len.into()).unwrap_or_default()
    }

    pub(super) fn byte(mut self, byte: u8) -> Self {
        if let Some(place) = self.bytes.get_mut(usize::from(self.len)) {
            (*place, self.len) = (byte, self.len.wrapping_add(1));
        }
        self
    }

    pub(super) fn number(self, number: u16) -> Self {
        let digits = [number / 10_000, number / 1000, number / 100, number / 10]
            .into_iter()
            .filter(|&rest| rest != 0);
        digits
            .chain([number])
            .fold(self, |text, rest| text.byte(b'0' | (rest % 10) as u8))
    }

    pub(super) fn address(self, address: Ipv4Addr, separator: u8) -> Self {
        let [first, rest @ ..] = address.octets();
        rest.into_iter()
            .fold(self.number(first.into()), |text, octet| {
                text.byte(separator).number(octet.into())
            })
    }
}

/// The rest of a line.
#[derive(Clone, Copy)]
pub(super) struct Scanner<'a> {
    rest: &'a [u8],
    /// Where `rest` starts in the segment's new data.
    pub(super) at: usize,
}

impl<'a> Scanner<'a> {
    pub(super) fn new(rest: &'a [u8], at: usize) -> Self {
        Self { rest, at }
    }

    pub(super) fn peek(&self) -> Option<u8> {
        self.rest.first().copied()
    }

    fn skip(&mut self, len: usize) {
        (self.rest, self.at) = (
            self.rest.get(len..).unwrap_or_default(),
            self.at.wrapping_add(len),
        );
    }

    /// Skips `word`, in upper or lower case. If something else comes next, nothing is skipped.
    pub(super) fn word(&mut self, word: &[u8]) -> Option<()> {
        self.rest
            .get(..word.len())?
            .eq_ignore_ascii_case(word)
            .then(|| self.skip(word.len()))
    }

    /// Skips to just after the next `wanted` byte.
    pub(super) fn past(&mut self, wanted: u8) -> Option<()> {
        let found = self.rest.iter().position(|&byte| byte == wanted)?;
        self.skip(found.wrapping_add(1));
        Some(())
    }

    pub(super) fn number<T: TryFrom<u32>>(&mut self) -> Option<T> {
        let digits = self
            .rest
            .iter()
            .take(6)
            .take_while(|byte| byte.is_ascii_digit());
        let len = Some(digits.clone().count()).filter(|len| (1..=5).contains(len))?;
        let number = digits.fold(0u32, |number, digit| {
            number.wrapping_mul(10).wrapping_add((digit & 0xf).into())
        });
        self.skip(len);
        T::try_from(number).ok()
    }

    /// Skips a separator, and reads the number after it.
    pub(super) fn number_after<T: TryFrom<u32>>(&mut self, separator: u8) -> Option<T> {
        self.word(&[separator]).and_then(|()| self.number())
    }

    pub(super) fn address(&mut self, separator: u8) -> Option<Ipv4Addr> {
        let first = self.number()?;
        let mut next = || self.number_after(separator);
        Some(Ipv4Addr::new(first, next()?, next()?, next()?))
    }
}
