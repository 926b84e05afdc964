// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One direction of a TCP connection in which bytes have been replaced.
//!
//! Edits are kept with their sequence numbers, so a retransmission gets the same edits however it
//! is cut.

use core::ops::Range;

use super::text::{Scanner, Text};
use crate::engine::collections::fields::fields;
use crate::engine::packet::tcp::{Segment, FIN, SYN};

/// The most edits that can await their acknowledgement.
const EDITS: usize = 6;

/// An edit is forgotten once this many further bytes are acknowledged, long before the sequence
/// numbers wrap.
const FAR_BEHIND: i32 = 1 << 24;

/// How far the sequence number `a` lies after `b`.
fn after(a: u32, b: u32) -> i32 {
    a.wrapping_sub(b) as i32
}

#[derive(Clone, Copy, Default)]
struct Edit {
    /// The sender's sequence number of the first byte that is replaced.
    at: u32,
    /// The number of bytes that are replaced, which is never 0.
    old_len: u8,
    text: Text,
}

impl Edit {
    fn new_len(&self) -> u32 {
        self.text.bytes().len() as u32
    }

    fn growth(&self) -> u32 {
        self.new_len().wrapping_sub(self.old_len.into())
    }

    /// How much of the new text stands for the old bytes before this sequence number.
    fn covered(&self, number: u32) -> u32 {
        match after(number, self.at) {
            offset if offset >= self.old_len.into() => self.new_len(),
            offset => (offset.max(0) as u32).min(self.new_len()),
        }
    }
}

/// The edits of one direction.
#[derive(Clone, Copy, Default)]
pub(super) struct Stream {
    edits: [Edit; EDITS],
    count: u8,
    /// The growth from the edits that have been forgotten.
    base: u32,
    /// The sender's number of the first byte not yet seen. `None` before its SYN.
    next: Option<u32>,
    is_at_line_start: bool,
    /// The receiver's last acknowledgement.
    acknowledged: u32,
}

fields! {
    Edit { at, old_len, text }
    Stream { edits, count, base, next, is_at_line_start, acknowledged }
}

/// Data that has not been seen before, and the means to edit it.
pub(super) struct Fresh<'a> {
    stream: &'a mut Stream,
    start: u32,
    is_at_line_start: bool,
    pub(super) data: &'a [u8],
}

impl Stream {
    fn edits(&self) -> &[Edit] {
        self.edits.get(..self.count.into()).unwrap_or_default()
    }

    /// Whether segments need rewriting: an edit is still kept, or forgotten edits have shifted the
    /// sequence numbers.
    pub(super) fn is_edited(&self) -> bool {
        self.count != 0 || self.base != 0
    }

    /// The receiver's sequence number for the byte that the sender numbers so.
    pub(super) fn for_receiver(&self, number: u32) -> u32 {
        self.edits()
            .iter()
            .fold(number.wrapping_add(self.base), |moved, edit| {
                let old = after(number, edit.at).clamp(0, edit.old_len.into()) as u32;
                moved.wrapping_sub(old).wrapping_add(edit.covered(number))
            })
    }

    /// The sender's sequence number for one of the receiver's. An edit counts as received only when
    /// all of it is.
    pub(super) fn for_sender(&self, number: u32) -> u32 {
        let mut number = number.wrapping_sub(self.base);
        for edit in self.edits() {
            let offset = after(number, edit.at);
            if offset < edit.new_len() as i32 {
                let last = i32::from(edit.old_len).wrapping_sub(1);
                return edit.at.wrapping_add_signed(offset.min(last));
            }
            number = number.wrapping_sub(edit.growth());
        }
        number
    }

    /// Gives `emit` the pieces of the edited form of `data`, which starts at the sequence number
    /// `number`.
    pub(super) fn splice(&self, number: u32, data: &[u8], mut emit: impl FnMut(&[u8])) {
        let (end, mut done) = (number.wrapping_add(data.len() as u32), 0);
        let offset = |at: u32| (after(at, number).max(0) as usize).min(data.len());
        for edit in self.edits() {
            emit(data.get(done..offset(edit.at)).unwrap_or_default());
            let part = edit.covered(number) as usize..edit.covered(end) as usize;
            emit(edit.text.bytes().get(part).unwrap_or_default());
            done = offset(edit.at.wrapping_add(edit.old_len.into()));
        }
        emit(data.get(done..).unwrap_or_default());
    }

    pub(super) fn note_acknowledged(&mut self, number: u32) {
        self.acknowledged = number;
        while self.retire(FAR_BEHIND).is_some() {}
    }

    /// Notes a segment, and returns the part of its data that is new. After a gap in the sequence
    /// numbers, neither this segment nor the missing data is ever returned, so both stay unedited.
    pub(super) fn advance<'a>(&'a mut self, segment: Segment, data: &'a [u8]) -> Option<Fresh<'a>> {
        let first = segment.sequence.wrapping_add(segment.has(SYN).into());
        if segment.has(SYN) && self.next.is_none() {
            (self.next, self.is_at_line_start) = (Some(first), true);
        }
        let (start, len) = (
            self.next?,
            (data.len() as u32).wrapping_add(segment.has(FIN).into()),
        );
        let end = first.wrapping_add(len);
        if len == 0 || after(end, start) <= 0 {
            return None;
        }
        self.next = Some(end);
        let is_at_line_start =
            core::mem::replace(&mut self.is_at_line_start, data.ends_with(b"\n"));
        let data = data.get(usize::try_from(after(start, first)).ok()?..)?;
        Some(Fresh {
            stream: self,
            start,
            is_at_line_start,
            data,
        })
    }

    /// Forgets the oldest edit, if the receiver has acknowledged it and `margin` bytes more.
    fn retire(&mut self, margin: i32) -> Option<()> {
        let oldest = *self.edits().first()?;
        let end = oldest
            .at
            .wrapping_add(self.base)
            .wrapping_add(oldest.new_len());
        (after(self.acknowledged, end) >= margin).then_some(())?;
        self.base = self.base.wrapping_add(oldest.growth());
        let [_, b, c, d, e, f] = self.edits;
        (self.edits, self.count) = ([b, c, d, e, f, oldest], self.count.saturating_sub(1));
        Some(())
    }
}

impl<'a> Fresh<'a> {
    /// The whole lines, without their ends.
    pub(super) fn lines(&self) -> impl Iterator<Item = Scanner<'a>> {
        let (data, mut at) = (self.data, 0usize);
        let lines = core::iter::from_fn(move || {
            let (start, rest) = (at, data.get(at..)?);
            let line = rest.get(..rest.iter().position(|&byte| byte == b'\n')?)?;
            at = at.wrapping_add(line.len()).wrapping_add(1);
            Some(Scanner::new(
                line.strip_suffix(b"\r").unwrap_or(line),
                start,
            ))
        });
        lines.skip((!self.is_at_line_start).into())
    }

    /// Makes sure that one more edit can be made.
    pub(super) fn make_room(&mut self) -> Option<()> {
        match usize::from(self.stream.count) {
            EDITS => self.stream.retire(0),
            _ => Some(()),
        }
    }

    /// Replaces bytes that lie after those of all earlier edits.
    pub(super) fn replace(&mut self, range: Range<usize>, text: Text) -> Option<()> {
        let old_len = u8::try_from(range.len()).ok().filter(|&len| len != 0)?;
        let at = self.start.wrapping_add(range.start as u32);
        self.make_room()?;
        *self.stream.edits.get_mut(usize::from(self.stream.count))? = Edit { at, old_len, text };
        self.stream.count = self.stream.count.saturating_add(1);
        Some(())
    }
}
