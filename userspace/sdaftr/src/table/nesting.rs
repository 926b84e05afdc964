// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the prefix rows that hold another subscriber.

use sdaftr_engine::prefix::HOST_LEN;

use super::{Findings, Lines};
use crate::model::Row;

pub(super) fn check(rows: &[Row], lines: &Lines, faults: &mut Findings) {
    if rows.iter().all(|row| row.fields.prefix_len == HOST_LEN) {
        return;
    }
    let prefixes = rows.iter().map(|row| row.fields.subscriber());
    let mut sorted: Vec<_> = prefixes.zip(0..rows.len()).collect();
    sorted.sort_unstable();

    // A prefix sorts just before all the prefixes and addresses inside it.
    let mut outer: Option<usize> = None;
    for (prefix, index) in sorted {
        let Some(wider) = outer.filter(|&wider| rows[wider].fields.subscriber().overlaps(prefix))
        else {
            outer = Some(index);
            continue;
        };
        if rows[wider].fields.clashes_with(&rows[index].fields) {
            faults.add(lines.of(index).max(lines.of(wider)), || {
                format!(
                    "the prefix {} of line {} holds another subscriber, {} of line {}",
                    rows[wider].written_ipv6(),
                    lines.of(wider),
                    rows[index].written_ipv6(),
                    lines.of(index),
                )
            });
        }
    }
}
