// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A sort for the kernel.
//!
//! The sort in `core` can panic, keeps kilobytes on the stack, and never lets other tasks run. This
//! one is quicksort with random pivots, so no order of the input is a bad case.

use core::cell::Cell;

use crate::platform::{random, relax};

/// Shorter slices are sorted by insertion.
const SMALL: usize = 16;

/// Before a longer slice is partitioned, other tasks get a turn.
const LARGE: usize = 4096;

/// Enough halvings for 2^32 items.
const MAX_DEPTH: usize = 28;

/// Sorts in place. Items with equal keys come in any order. May sleep.
pub fn sort_by_key<T: Copy, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) {
    let keys = || items.iter().map(&key);
    if !keys().zip(keys().skip(1)).all(|(a, b)| a <= b) {
        quicksort(Cell::from_mut(items).as_slice_of_cells(), &key, random());
    }
}

fn quicksort<T: Copy, K: Ord>(items: &[Cell<T>], key: &impl Fn(&T) -> K, mut seed: u64) {
    // The longer part of each split waits here while the shorter is sorted, which at least halves.
    let mut waiting: [&[Cell<T>]; MAX_DEPTH] = [&[]; MAX_DEPTH];
    let (mut items, mut depth) = (items, 0usize);
    loop {
        match waiting.get_mut(depth).filter(|_| items.len() > SMALL) {
            Some(place) => {
                (items, *place) = split(items, key, &mut seed);
                depth = depth.wrapping_add(1);
            }
            None => {
                insertion_sort(items, key);
                depth = depth.wrapping_sub(1);
                let Some(&next) = waiting.get(depth) else {
                    return;
                };
                items = next;
            }
        }
    }
}

/// Partitions the items around a random pivot. Returns the two parts that are still to be sorted, the
/// shorter first.
fn split<'a, T: Copy, K: Ord>(
    items: &'a [Cell<T>],
    key: &impl Fn(&T) -> K,
    seed: &mut u64,
) -> (&'a [Cell<T>], &'a [Cell<T>]) {
    if items.len() > LARGE {
        relax();
    }
    let mut sample = || {
        *seed = seed.wrapping_mul(0x5851_f42d_4c95_7f2d).wrapping_add(1);
        let position = (*seed >> 32).wrapping_mul(items.len() as u64) >> 32;
        items.get(position as usize).map(|item| key(&item.get()))
    };
    let Some(pivot) = median(sample(), sample(), sample()) else {
        return (&[], &[]);
    };
    let (below, mut rest) = partition(items, |item| key(item) < pivot);
    if below.is_empty() {
        // The pivot is the least key. The items with that key are done once they come first.
        (_, rest) = partition(rest, |item| key(item) <= pivot);
    }
    match below.len() < rest.len() {
        true => (below, rest),
        false => (rest, below),
    }
}

fn median<K: Ord>(a: K, b: K, c: K) -> K {
    match a < b {
        true => a.max(b.min(c)),
        false => b.max(a.min(c)),
    }
}

/// Moves the items that `goes_first` picks to the front, without a branch for each.
fn partition<T: Copy>(
    items: &[Cell<T>],
    goes_first: impl Fn(&T) -> bool,
) -> (&[Cell<T>], &[Cell<T>]) {
    let mut picked = 0usize;
    for cell in items {
        let item = cell.get();
        if let Some(boundary) = items.get(picked) {
            cell.set(boundary.get());
            boundary.set(item);
        }
        picked = picked.wrapping_add(goes_first(&item).into());
    }
    items.split_at(picked.min(items.len()))
}

fn insertion_sort<T: Copy, K: Ord>(items: &[Cell<T>], key: &impl Fn(&T) -> K) {
    for (sorted, mut hole) in items.iter().enumerate() {
        let item = hole.get();
        let item_key = key(&item);
        let earlier = items.iter().take(sorted).rev();
        for cell in earlier.take_while(|cell| key(&cell.get()) > item_key) {
            hole.set(cell.get());
            hole = cell;
        }
        hole.set(item);
    }
}

/// Sorts a short slice, in linear time if it is in order. Never sleeps.
pub fn sort_few_by_key<T, K: Ord>(items: &mut [T], key: impl Fn(&T) -> K) {
    for end in 2..=items.len() {
        let mut front = items.get_mut(..end).unwrap_or_default();
        while let [.., earlier, later] = front {
            if key(earlier) <= key(later) {
                break;
            }
            core::mem::swap(earlier, later);
            front = front
                .split_last_mut()
                .map(|(_, rest)| rest)
                .unwrap_or_default();
        }
    }
}
