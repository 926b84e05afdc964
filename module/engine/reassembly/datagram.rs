// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The fragments of one datagram, and the checks that they fit together.

use super::fragment::Fragment;
use crate::engine::collections::sort::sort_few_by_key;
use crate::engine::counters::Reason;
use crate::engine::packet::ecn;
use crate::platform::AtomicVec;

/// Enough for the largest datagram in fragments of 280 bytes.
const MAX_PIECES: usize = 256;

/// A datagram counts as at least this many bytes, so that the limit on buffers also caps the tables.
const MIN_CHARGE: usize = 2048;

struct Piece<P> {
    start: u16,
    end: u16,
    packet: Option<P>,
}

/// The fragments of one datagram. `P` is the buffer that holds each.
pub struct Datagram<P> {
    memory: usize,
    received: usize,
    /// The datagram's length, which is known once its last fragment has come.
    len: Option<usize>,
    marks: ecn::Marks,
    pieces: AtomicVec<Piece<P>>,
}

impl<P> Datagram<P> {
    pub(super) fn new() -> Self {
        Self {
            memory: 0,
            received: 0,
            len: None,
            marks: ecn::Marks::default(),
            pieces: AtomicVec::default(),
        }
    }

    /// The number of fragments.
    pub fn fragments(&self) -> usize {
        self.pieces.len()
    }

    /// The DSCP and ECN of the whole datagram, or `None` if a mark of congestion would be lost.
    pub fn tos(&self) -> Option<u8> {
        self.marks.merged()
    }

    /// Takes out the buffers, in the order of their payloads.
    pub fn take_packets(&mut self) -> impl Iterator<Item = P> + '_ {
        sort_few_by_key(&mut self.pieces, |piece| piece.start);
        self.pieces
            .iter_mut()
            .filter_map(|piece| piece.packet.take())
    }

    pub(super) fn is_complete(&self) -> bool {
        self.len == Some(self.received)
    }

    /// The bytes that the datagram takes of `reassembly-memory`.
    pub(super) fn charge(&self) -> usize {
        self.memory.max(MIN_CHARGE)
    }

    pub(super) fn add(
        &mut self,
        fragment: &Fragment,
        packet: P,
        memory: usize,
    ) -> Result<(), Reason> {
        let (start, end) = (fragment.offset as u16, fragment.end() as u16);
        let len = self.len.or((!fragment.more).then_some(fragment.end()));
        let lies_beyond = |end: u16| len.is_some_and(|len| usize::from(end) > len);
        if lies_beyond(end) || (!fragment.more && len != Some(fragment.end())) {
            return Err(Reason::FragmentOverlap);
        }
        for piece in self.pieces.iter() {
            if (piece.start, piece.end) == (start, end) {
                return Err(Reason::FragmentDuplicate);
            } else if lies_beyond(piece.end) || (piece.start < end && start < piece.end) {
                return Err(Reason::FragmentOverlap);
            }
        }
        if self.fragments() == MAX_PIECES {
            return Err(Reason::FragmentEvicted);
        }
        let packet = Some(packet);
        let pushed = self.pieces.push(Piece { start, end, packet });
        pushed.map_err(|_| Reason::NoMemory)?;
        self.len = len;
        self.received = self.received.saturating_add(fragment.len);
        self.memory = self.memory.saturating_add(memory);
        self.marks.add(fragment.tos, fragment.offset == 0);
        Ok(())
    }
}
