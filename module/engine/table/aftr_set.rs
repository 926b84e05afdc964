// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The addresses that rows name as their `aftr`.

use core::net::Ipv6Addr;

use crate::engine::collections::slices::runs;
use crate::engine::collections::sort::sort_by_key;
use crate::platform::{Block, NoMemory, RcuSlice, ReadGuard, Vec};

/// An address, and how many rows name it.
type Usage = (u128, i32);

/// The addresses in use, sorted.
pub(super) struct AftrSet(RcuSlice<Usage>);

/// The next contents of the set, while a change counts its rows.
#[derive(Default)]
pub(super) struct Tally(Vec<Usage>);

impl Tally {
    /// Notes that one row more, or one fewer, names the address.
    pub(super) fn add(&mut self, aftr: Option<Ipv6Addr>, rows: i32) -> Result<(), NoMemory> {
        let Some(aftr) = aftr.map(u128::from) else {
            return Ok(());
        };
        // Tables name few addresses, so merging with a recent entry keeps the list short.
        match self.0.iter_mut().rev().take(16).find(|(a, _)| *a == aftr) {
            Some((_, count)) => *count = count.saturating_add(rows),
            None => self.0.push((aftr, rows))?,
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<Block<Usage>, NoMemory> {
        sort_by_key(&mut self.0, |&(address, _)| address);
        let totals = runs(&self.0, |a, b| a.0 == b.0).filter_map(|usages| {
            let sum = |total: Usage, usage: Usage| (total.0, total.1.saturating_add(usage.1));
            usages.iter().copied().reduce(sum)
        });
        Block::new(&Vec::collect(totals.filter(|&(_, rows)| rows > 0))?)
    }
}

impl AftrSet {
    pub(super) fn new() -> Self {
        Self(RcuSlice::empty())
    }

    #[inline(always)]
    pub(super) fn contains(&self, address: Ipv6Addr, guard: &ReadGuard) -> bool {
        let usages = self.0.get(guard);
        !usages.is_empty()
            && usages
                .binary_search_by_key(&address.into(), |&(address, _)| address)
                .is_ok()
    }

    pub(super) fn addresses_from<'a>(
        &'a self,
        start: usize,
        guard: &'a ReadGuard,
    ) -> impl Iterator<Item = Ipv6Addr> + 'a {
        let usages = self.0.get(guard).get(start..).unwrap_or_default();
        usages.iter().map(|&(address, _)| address.into())
    }

    /// A tally that starts from the present set.
    pub(super) fn tally(&self) -> Result<Tally, NoMemory> {
        self.0.to_vec().map(Tally)
    }

    pub(super) fn replace(&self, usages: Block<Usage>) {
        self.0.replace(usages);
    }
}
