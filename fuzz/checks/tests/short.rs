// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The short form of each target: its seeds, and seeded mutations of them.

#![cfg(debug_assertions)]

use std::panic;

use fastrand::Rng;
use sdaftr_fuzz_checks as checks;

fn mutate(rng: &mut Rng, input: &mut Vec<u8>, other: &[u8]) {
    let at = rng.usize(..=input.len());
    let end = input.len().min(at + rng.usize(1..16));
    match (rng.u8(..12), input.get_mut(at)) {
        (0..3, Some(byte)) => *byte ^= 1 << rng.u8(..8),
        (3..5, Some(byte)) => *byte = rng.u8(..),
        (5..7, Some(byte)) => *byte = byte.wrapping_add_signed(rng.i8(-4..=4)),
        (7, Some(byte)) => *byte = rng.choice([0, 1, 0x7f, 0x80, 0xff]).unwrap(),
        (8, _) => drop(input.drain(at..end)),
        (9, _) => input.truncate(at),
        (10, _) => input.extend(other.iter().skip(1)),
        _ => {
            let piece = other
                .iter()
                .skip(rng.usize(..=other.len()))
                .take(rng.usize(1..32));
            input.splice(at..at, piece.copied());
        }
    }
}

fn run(check: fn(&[u8]), seeds: &[Vec<u8>], mutations: usize) {
    let mut rng = Rng::with_seed(1);
    let mutated = (0..mutations).map(|_| {
        let [mut input, other] = [(); 2].map(|()| rng.choice(seeds).unwrap().clone());
        (0..rng.u8(1..5)).for_each(|_| mutate(&mut rng, &mut input, &other));
        input
    });
    for input in seeds.iter().cloned().chain(mutated) {
        let outcome = panic::catch_unwind(|| check(&input));
        assert!(
            outcome.is_ok(),
            "the input was b\"{}\"",
            input.escape_ascii()
        );
    }
}

macro_rules! targets {
    ($($target:ident: $mutations:literal,)*) => {$(
        #[test]
        fn $target() {
            run(checks::$target::check, &checks::$target::seeds(), $mutations);
        }
    )*};
}

targets! {
    alg: 3000,
    dhcp: 20_000,
    operations: 3000,
    packet: 5000,
    pcp: 20_000,
    quote: 5000,
    radius: 10_000,
    standby: 1000,
    table: 5000,
}
