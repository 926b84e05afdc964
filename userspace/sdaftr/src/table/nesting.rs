// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the prefix rows that hold another subscriber.

use sdaftr_engine::prefix::HOST_LEN;

use super::{Findings, Lines};
use crate::model::Binding;

pub(super) fn check(bindings: &[Binding], lines: &Lines, faults: &mut Findings) {
    if bindings
        .iter()
        .all(|binding| binding.row.prefix_len == HOST_LEN)
    {
        return;
    }
    let prefixes = bindings.iter().map(|binding| binding.row.subscriber());
    let mut rows: Vec<_> = prefixes.zip(0..bindings.len()).collect();
    rows.sort_unstable();

    // A prefix sorts just before all that it holds.
    let mut outer: Option<usize> = None;
    for (prefix, row) in rows {
        let Some(wider) = outer.filter(|&wider| bindings[wider].row.subscriber().overlaps(prefix))
        else {
            outer = Some(row);
            continue;
        };
        if bindings[wider].row.clashes_with(&bindings[row].row) {
            faults.add(lines.of(row).max(lines.of(wider)), || {
                format!(
                    "the prefix {} of line {} holds another subscriber, {} of line {}",
                    bindings[wider].written_ipv6(),
                    lines.of(wider),
                    bindings[row].written_ipv6(),
                    lines.of(row),
                )
            });
        }
    }
}
