// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Picks a free port of a set at random, 64 ports at a time.

use crate::engine::packet::Protocol;
use crate::engine::ports::{Shape, Word, FIRST_USER_PORT};
use crate::platform::{random, random_u32};

const EVEN_PORTS: u64 = 0x5555_5555_5555_5555;

/// The number of random words of 64 ports that are tried before all are searched.
const GUESSES: usize = 3;

/// How well a port suits a flow (RFC 4787, REQ-3 and REQ-4). A greater value is better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fit {
    same_class: bool,
    same_parity: bool,
}

/// What the new port should have in common with the subscriber's own.
#[derive(Clone, Copy)]
pub struct PortPreference {
    is_system: bool,
    parity: u64,
}

impl PortPreference {
    pub fn new(protocol: Protocol, port: u16) -> Self {
        let parity = match protocol {
            Protocol::Icmp => u64::MAX,
            _ => EVEN_PORTS << (port & 1),
        };
        let is_system = protocol != Protocol::Icmp && port < FIRST_USER_PORT;
        Self { is_system, parity }
    }

    /// The best of a set's free ports. `taken` gives the bitmap of the 64 ports from a given one
    /// on.
    ///
    /// After a few random tries, this looks at each of the set's words at most once.
    pub fn pick(self, set: Shape, taken: impl Fn(u16) -> u64) -> Option<(Fit, u16)> {
        self.guess(set, &taken).or_else(|| self.search(set, taken))
    }

    /// One random port, if it is free and fits well. In a set with room, this usually succeeds.
    fn guess(self, set: Shape, taken: impl Fn(u16) -> u64) -> Option<(Fit, u16)> {
        let any = set.nth(random_u32());
        let port = if self.parity & Word::place_of(any).1 != 0 {
            any
        } else {
            any ^ 1
        };
        let (word, bit) = Word::place_of(port);
        let fit = Fit {
            same_class: true,
            same_parity: true,
        };
        let is_good = !self.is_system && port >= FIRST_USER_PORT && set.contains(port);
        (is_good && taken(word) & bit == 0).then_some((fit, port))
    }

    #[inline(never)]
    fn search(self, set: Shape, taken: impl Fn(u16) -> u64) -> Option<(Fit, u16)> {
        let chance = random();
        let in_word = |word: Word| {
            let port_zero = u64::from(word.first == 0);
            self.pick_in(
                word.first,
                word.members & !taken(word.first) & !port_zero,
                chance,
            )
        };
        let reachable = self.best_in(set);
        // System ports come first in a set, and can be few among many.
        let system_ports = set.words().take_while(|word| word.first < FIRST_USER_PORT);
        let among = self
            .is_system
            .then(|| system_ports.map(|word| word.members.count_ones()).sum());
        let guess = |round: usize| {
            let position = (chance.rotate_right((round as u32) << 4) >> 8) as u32;
            set.nth(
                among
                    .and_then(|among| position.checked_rem(among))
                    .unwrap_or(position),
            )
        };
        let guesses = (0..GUESSES).map(|round| set.word_around(guess(round)));

        let mut best: Option<(Fit, u16)> = None;
        for found in guesses.chain(set.words()).filter_map(in_word) {
            if found.0 >= reachable {
                return Some(found);
            }
            best = best.filter(|best| best.0 >= found.0).or(Some(found));
        }
        best
    }

    /// The fit that the set could give if it were all free.
    fn best_in(self, set: Shape) -> Fit {
        let (first, last) = (set.first(), set.last());
        let members = set.word_around(first).members | set.word_around(last).members;
        Fit {
            same_class: match self.is_system {
                true => first < FIRST_USER_PORT,
                false => last >= FIRST_USER_PORT,
            },
            same_parity: members & self.parity != 0,
        }
    }

    fn pick_in(self, first: u16, free: u64, chance: u64) -> Option<(Fit, u16)> {
        let fit = Fit {
            same_class: (first < FIRST_USER_PORT) == self.is_system,
            same_parity: free & self.parity != 0,
        };
        let candidates = if fit.same_parity {
            free & self.parity
        } else {
            free
        };
        let skipped = ((chance >> 48) as u32).checked_rem(candidates.count_ones())?;
        let rest = (0..skipped).fold(candidates, |bits, _| bits & bits.wrapping_sub(1));
        Some((fit, first | rest.trailing_zeros() as u16))
    }
}
