// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Ways to cut slices. The functions of the same names in `core` contain calls to panic code.

use core::iter::from_fn;

/// The first `len` items, or all if there are fewer, and the rest.
pub fn split_mut<T>(items: &mut [T], len: usize) -> (&mut [T], &mut [T]) {
    items.split_at_mut(len.min(items.len()))
}

fn run_len<T>(items: &[T], go_together: impl Fn(&T, &T) -> bool) -> Option<usize> {
    let (first, others) = items.split_first()?;
    let more = others.iter().take_while(|item| go_together(first, item));
    Some(more.count().wrapping_add(1))
}

/// Cuts a slice into runs of items that go together with the run's first.
pub fn runs<T>(mut rest: &[T], go_together: impl Fn(&T, &T) -> bool) -> impl Iterator<Item = &[T]> {
    from_fn(move || {
        let len = run_len(rest, &go_together)?;
        let run = rest.get(..len)?;
        rest = rest.get(len..)?;
        Some(run)
    })
}

/// Does what [`runs`] does, with runs that can be changed.
pub fn runs_mut<T>(
    mut rest: &mut [T],
    go_together: impl Fn(&T, &T) -> bool,
) -> impl Iterator<Item = &mut [T]> {
    from_fn(move || {
        let len = run_len(rest, &go_together)?;
        let run;
        (run, rest) = split_mut(core::mem::take(&mut rest), len);
        Some(run)
    })
}
