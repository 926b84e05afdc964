// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A file as a stream of UTF-8, for parsers that do not go by lines.

use std::cell::Cell;
use std::io::{self, BufRead, Read};

use super::Stop;
use sdaftr_common::text::Text;

/// A parser holds a whole string or comment in memory, so it gets only this many for each.
const MAX_TOKEN_MIB: usize = 16;

/// How far a [`Stream`] has been read. The walker needs this while a parser owns the stream.
#[derive(Default)]
pub(super) struct Position {
    line_ends: Cell<usize>,
    bytes_since_mark: Cell<usize>,
    /// Why the stream has failed. A parser would pass on only an `io::Error`.
    failure: Cell<Option<Stop>>,
}

impl Position {
    pub(super) fn line(&self) -> usize {
        self.line_ends.get() + 1
    }

    /// Notes that the parser has finished a token.
    pub(super) fn mark(&self) {
        self.bytes_since_mark.set(0);
    }

    pub(super) fn take_failure(&self) -> Option<Stop> {
        self.failure.take()
    }
}

pub(in crate::table) struct Stream<'a, 'text> {
    text: &'a mut Text<'text>,
    position: &'a Position,
    piece: Vec<u8>,
    consumed: usize,
}

impl<'a, 'text> Stream<'a, 'text> {
    pub(super) fn new(text: &'a mut Text<'text>, position: &'a Position) -> Self {
        Self {
            text,
            position,
            piece: Vec::new(),
            consumed: 0,
        }
    }

    fn next_piece(&mut self) -> Result<(), Stop> {
        if self.position.bytes_since_mark.get() > MAX_TOKEN_MIB << 20 {
            return Err(Stop::Fault(format!(
                "a value or a comment can have at most {MAX_TOKEN_MIB} MiB"
            )));
        }
        let piece = self.text.next_part(self.position.line());
        (self.piece, self.consumed) = (piece.map_err(Stop::Failed)?.into_bytes(), 0);
        Ok(())
    }
}

impl BufRead for Stream<'_, '_> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed == self.piece.len() {
            self.next_piece().map_err(|stop| {
                self.position.failure.set(Some(stop));
                io::ErrorKind::InvalidData
            })?;
        }
        Ok(&self.piece[self.consumed..])
    }

    #[inline]
    fn consume(&mut self, len: usize) {
        let taken = &self.piece[self.consumed..][..len];
        let add = |count: &Cell<usize>, more| count.set(count.get() + more);
        let line_ends = taken.iter().filter(|&&byte| byte == b'\n').count();
        add(&self.position.line_ends, line_ends);
        add(&self.position.bytes_since_mark, len);
        self.consumed += len;
    }
}

impl Read for Stream<'_, '_> {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}
