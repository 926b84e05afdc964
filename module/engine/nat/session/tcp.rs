// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The state of a TCP connection (RFC 7857, section 2).
//!
//! The state only picks the timeout. No segment is dropped for its flags or numbers, since the
//! hosts check those better.

use crate::engine::packet::tcp::{Segment, ACK, FIN, RST, SYN};
use crate::engine::settings::Settings;

/// How far a reset's number may lie from the expected one. One blind guess in 2,048 fits.
const RESET_WINDOW: u32 = 1 << 20;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    SynSent,
    /// The subscriber has acknowledged something, and the remote host has yet to.
    HalfOpen,
    Established,
    Reset,
}

#[derive(Clone, Copy, Default)]
pub struct Connection {
    phase: Phase,
    sent_fin: bool,
    received_fin: bool,
    /// What a genuine reset would carry: its acknowledgement number in `SynSent`, and later its
    /// sequence number.
    expected: u32,
}

impl Connection {
    /// The state in four bits, and the number that a genuine reset would carry.
    pub fn to_bits(self) -> (u8, u32) {
        let fins = (u8::from(self.sent_fin) << 2) | (u8::from(self.received_fin) << 3);
        (self.phase as u8 | fins, self.expected)
    }

    /// The reverse of [`Self::to_bits`]. Higher bits of `state` are ignored.
    pub fn from_bits(state: u8, expected: u32) -> Self {
        Self {
            phase: match state & 0b11 {
                0 => Phase::SynSent,
                1 => Phase::HalfOpen,
                2 => Phase::Established,
                _ => Phase::Reset,
            },
            sent_fin: state & (1 << 2) != 0,
            received_fin: state & (1 << 3) != 0,
            expected,
        }
    }

    /// Follows a segment from the subscriber.
    pub fn note_outbound(&mut self, segment: Segment) {
        if segment.has(RST) {
            self.phase = Phase::Reset;
            return;
        }
        // A SYN-ACK in an established connection is the end of a simultaneous open.
        if segment.has(SYN) && !(segment.has(ACK) && self.is_established()) {
            *self = Self {
                expected: segment.sequence.wrapping_add(1),
                ..Self::default()
            };
        }
        if segment.has(ACK) {
            self.expected = segment.acknowledged;
            self.phase = match self.phase {
                Phase::SynSent | Phase::HalfOpen => Phase::HalfOpen,
                Phase::Established | Phase::Reset => Phase::Established,
            };
        }
        self.sent_fin |= segment.has(FIN);
    }

    /// Follows a segment for the subscriber, and tells whether it restarts the timer.
    pub fn note_inbound(&mut self, segment: Segment) -> bool {
        let was_closed = self.is_closed();
        self.phase = match self.phase {
            _ if segment.has(RST) && self.is_true_reset(segment) => Phase::Reset,
            _ if segment.has(RST) => return false,
            Phase::SynSent if segment.has(SYN) => {
                self.expected = segment.sequence.wrapping_add(1);
                Phase::Established
            }
            Phase::HalfOpen | Phase::Established | Phase::Reset if segment.has(ACK) => {
                self.received_fin |= segment.has(FIN);
                Phase::Established
            }
            _ => return false,
        };
        !(was_closed && self.is_closed())
    }

    /// The seconds of silence after which the connection is forgotten.
    pub fn timeout(&self, settings: &Settings) -> u32 {
        match self.phase {
            _ if self.is_closed() => settings.tcp_closing_timeout,
            Phase::Established => settings.tcp_timeout,
            _ => settings.tcp_opening_timeout,
        }
    }

    pub fn is_established(&self) -> bool {
        self.phase == Phase::Established && !self.is_closed()
    }

    pub fn is_closed(&self) -> bool {
        self.phase == Phase::Reset || (self.sent_fin && self.received_fin)
    }

    fn is_true_reset(&self, segment: Segment) -> bool {
        let number = match self.phase {
            Phase::SynSent if !segment.has(ACK) => return false,
            Phase::SynSent => segment.acknowledged,
            _ => segment.sequence,
        };
        (number.wrapping_sub(self.expected) as i32).unsigned_abs() <= RESET_WINDOW
    }
}
