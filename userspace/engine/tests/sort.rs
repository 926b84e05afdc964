// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The engine's sort, against the standard one.

use std::cell::Cell;

use fastrand::Rng;
use sdaftr_engine::collections::sort::sort_by_key;

#[test]
fn sorts_every_kind_of_input_in_n_log_n() {
    let mut rng = Rng::with_seed(3);
    for len in (0..40u32).chain([1000, 50_000]) {
        let inputs: [Vec<u32>; 6] = [
            (0..len).map(|_| rng.u32(..)).collect(),
            (0..len).map(|_| rng.u32(..3)).collect(),
            (0..len).rev().collect(),
            (0..len).map(|i| i.min(len - i)).collect(),
            (1..len).chain([0]).collect(),
            (0..len).map(|i| u32::from(i == 0)).collect(),
        ];
        for mut items in inputs {
            let mut expected = items.clone();
            expected.sort_unstable();
            let keys_read = Cell::new(0);
            sort_by_key(&mut items, |&item| {
                keys_read.set(keys_read.get() + 1);
                item
            });
            assert_eq!(items, expected);
            assert!(
                keys_read.get() <= 40 * (len + 1),
                "{} for {len}",
                keys_read.get()
            );
        }
    }
}
