// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Checks that need more than one row.

use std::collections::HashMap;
use std::convert::Infallible;
use std::ops::ControlFlow;

use sdaftr_engine::ports::Run;
use sdaftr_engine::table::overlap::OverlapFinder;

use super::{Findings, Lines};
use crate::model::profile::parse_name;
use crate::model::Row;
use sdaftr_common::error::{Error, Result};

/// A CPE discards a "port restricted" message whose last port minus its first is less than this.
const MIN_WIDTH: u16 = 64;

/// Finds the rows that share a port, with the code that the kernel uses.
pub(super) fn overlaps(rows: &[Row], lines: &Lines, faults: &mut Findings) -> Result<()> {
    let keys = rows
        .iter()
        .map(|b| (b.fields.ipv4.to_bits(), b.fields.ports.shape()));
    let mut sorted: Vec<_> = keys.zip(0..rows.len() as u32).collect();
    sorted.sort_unstable_by_key(|((ipv4, shape), _)| {
        (u64::from(*ipv4) << 16) | u64::from(shape.first())
    });

    let mut finder = OverlapFinder::new().map_err(|_| Error::Invalid("out of memory".into()))?;
    let mut clashes = Vec::new();
    for address in sorted.chunk_by_mut(|a, b| a.0 .0 == b.0 .0) {
        let shapes = address.iter().map(|entry| entry.0 .1);
        if finder
            .find(shapes, |_, _| ControlFlow::Break(()))
            .is_continue()
        {
            continue;
        }
        // The rows are checked in the file's order, so that the later of two lines is the one at
        // fault.
        address.sort_unstable_by_key(|entry| entry.1);
        let address = &*address;
        let ControlFlow::Continue(()) =
            finder.find(address.iter().map(|entry| entry.0 .1), |at, port| {
                clashes.push((address[at].1 as usize, port, &address[..at]));
                ControlFlow::<Infallible>::Continue(())
            });
    }

    clashes.sort_unstable_by_key(|clash| clash.0);
    for (index, port, earlier) in clashes {
        faults.add(lines.of(index), || {
            let other = earlier.iter().find(|other| other.0 .1.contains(port));
            let pair = [index, other.map_or(index, |other| other.1 as usize)];
            let [one, other] = match pair.map(|index| lines.of(index)) {
                [line, other] if line == other => {
                    pair.map(|index| rows[index].written_ipv6().to_string())
                }
                lines => lines.map(|line| format!("line {line}")),
            };
            let ipv4 = rows[index].fields.ipv4;
            format!("{one} overlaps {other}: both hold port {port} of {ipv4}")
        });
    }
    Ok(())
}

/// Warns about profiles that a device with profiles refuses. Any other device ignores the column.
pub(super) fn profiles(rows: &[Row], lines: &Lines, warnings: &mut Findings) {
    if rows.iter().all(|row| row.profile.is_none()) {
        return;
    }
    let mut first_rows = HashMap::new();
    for (index, row) in rows.iter().enumerate() {
        let first = *first_rows.entry(row.subscriber()).or_insert(index);
        if let Some(Err(error)) = row.profile().map(parse_name) {
            warnings.add(lines.of(index), || format!("warning: {error}"));
        } else if rows[first].profile != row.profile {
            warnings.add(lines.of(index), || {
                format!("warning: line {} gives this subscriber another profile, and all its rows need the same", lines.of(first))
            });
        }
    }
}

/// Whether a row's ports are too few in a run for a CPE, unless another row adds to them.
pub(super) fn is_narrow(row: &Row) -> bool {
    let first = row.fields.ports.shape().runs().next();
    first.is_none_or(|run| run.width() < MIN_WIDTH)
}

/// Warns about the rows of subscribers who cannot learn their ports from the AFTR.
pub(super) fn narrow_sets(rows: &[Row], lines: &Lines, warnings: &mut Findings) {
    let runs_of = |index: usize| rows[index].fields.ports.shape().runs();
    if !rows.iter().any(is_narrow) {
        return;
    }
    let keys = rows
        .iter()
        .map(|b| (b.fields.b4.to_bits(), b.fields.ipv4.to_bits()));
    let mut sorted: Vec<_> = keys.zip(0..rows.len()).collect();
    sorted.sort_unstable();
    for subscriber in sorted.chunk_by(|a, b| a.0 == b.0) {
        let width = match subscriber {
            [only] => widest(runs_of(only.1).take(1).collect()),
            several => widest(several.iter().flat_map(|entry| runs_of(entry.1)).collect()),
        };
        for &(_, index) in subscriber.iter().filter(|_| width < MIN_WIDTH) {
            warnings.add(lines.of(index), || {
                format!(
                    "warning: the longest run of {} is {} of the {} ports that a CPE needs to \
                     accept \"port restricted\"; give it this set by DHCP or configuration",
                    rows[index].ports(),
                    width + 1,
                    MIN_WIDTH + 1,
                )
            });
        }
    }
}

/// The width of the widest run, after runs that touch have been joined.
fn widest(mut runs: Vec<Run>) -> u16 {
    runs.sort_unstable();
    let joined = runs.chunk_by(|a, b| a.last.checked_add(1) == Some(b.first));
    joined
        .map(|runs| runs[runs.len() - 1].last - runs[0].first)
        .max()
        .unwrap_or(0)
}
