// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Counts packets and bytes with one atomic addition.
//!
//! Each locked instruction costs a fiftieth of a packet's time on the fast path. So a *fine* word
//! holds the low bits of both counts, and a *coarse* word, which seldom changes, says roughly how
//! high they are. Together the two give exact counts.

use core::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};

use crate::engine::counters::Traffic;

/// The fine word is the bytes, plus the packets shifted left by this much. Its upper part therefore
/// counts *turns*: one for each packet, and one for each time that the bytes have overflowed into
/// it.
const BYTE_BITS: u32 = 40;
const TURN_BITS: u32 = u64::BITS - BYTE_BITS;

/// The coarse word counts in *steps*, each a sixteenth of its part's range. So it may lag by
/// fifteen steps.
const BYTE_STEP_BITS: u32 = BYTE_BITS - 4;
const TURN_STEP_BITS: u32 = TURN_BITS - 4;

/// The coarse word has the steps of the bytes above those of the turns.
const COARSE_TURN_BITS: u32 = BYTE_STEP_BITS;

/// The bits of the fine word that flip with each step.
const STEP_MARKS: u64 = (1 << BYTE_STEP_BITS) | (1 << (BYTE_BITS + TURN_STEP_BITS));

const fn low(value: u64, bits: u32) -> u64 {
    value & !(u64::MAX << bits)
}

/// A count of up to 2^56 packets and 2^64 bytes.
#[derive(Default)]
pub struct TrafficCounter {
    fine: AtomicU64,
    coarse: AtomicU64,
}

impl TrafficCounter {
    /// Adds the traffic of one buffer. Returns the turns before that, which grow as the packets do.
    #[inline(always)]
    pub fn add(&self, traffic: Traffic) -> u64 {
        let increment = traffic.bytes.wrapping_add(traffic.packets << BYTE_BITS);
        let before = self.fine.fetch_add(increment, Relaxed);
        if (before ^ before.wrapping_add(increment)) & STEP_MARKS != 0 {
            self.take_steps(before, traffic);
        }
        before >> BYTE_BITS
    }

    /// Adds any amount of traffic. Nobody may read the counts meanwhile.
    pub fn add_much(&self, traffic: Traffic) {
        let increment = traffic.bytes.wrapping_add(traffic.packets << BYTE_BITS);
        self.take_steps(self.fine.fetch_add(increment, Relaxed), traffic);
    }

    #[cold]
    fn take_steps(&self, before: u64, traffic: Traffic) {
        let steps = |from: u64, by: u64, bits| low(from, bits).wrapping_add(by) >> bits;
        let turns = traffic
            .packets
            .wrapping_add(steps(before, traffic.bytes, BYTE_BITS));
        let byte_steps = steps(before, traffic.bytes, BYTE_STEP_BITS);
        let turn_steps = steps(before >> BYTE_BITS, turns, TURN_STEP_BITS);
        // A reader who sees these steps must see the fine word that has taken them.
        self.coarse.fetch_add(
            (byte_steps << COARSE_TURN_BITS).wrapping_add(turn_steps),
            Release,
        );
    }

    /// The counts so far.
    pub fn read(&self) -> Traffic {
        let (coarse, fine) = (self.coarse.load(Acquire), self.fine.load(Relaxed));
        let extend = |at_least: u64, low_bits: u64, bits| {
            at_least.wrapping_add(low(low_bits.wrapping_sub(at_least), bits))
        };
        let bytes = extend(
            (coarse >> COARSE_TURN_BITS) << BYTE_STEP_BITS,
            fine,
            BYTE_BITS,
        );
        let turns = extend(
            low(coarse, COARSE_TURN_BITS) << TURN_STEP_BITS,
            fine >> BYTE_BITS,
            TURN_BITS,
        );
        Traffic {
            packets: turns.wrapping_sub(bytes >> BYTE_BITS),
            bytes,
        }
    }

    /// Sets the counts to zero. Nobody may add to them or read them meanwhile.
    pub fn reset(&self) {
        self.fine.store(0, Relaxed);
        self.coarse.store(0, Relaxed);
    }
}
