// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Changes the pool without ending a flow.

use crate::model::ranges::Ranges;
use crate::model::{ListedPrefix, Prefix};
use sdaftr_common::error::{Error, Result};

#[derive(Default)]
pub(super) struct PoolChange {
    /// Unused prefixes whose addresses the table or another prefix needs.
    pub(super) in_the_way: Vec<Prefix>,
    pub(super) added: Vec<Prefix>,
    pub(super) drained: Vec<Prefix>,
    /// The addresses that can have blocks after the change.
    pub(super) in_use: Ranges,
}

impl PoolChange {
    pub(super) fn plan(
        present: &[ListedPrefix],
        wanted: &[Prefix],
        table: &Ranges,
    ) -> Result<Self> {
        if let Some(address) = wanted.iter().find_map(|&prefix| table.first_in(prefix)) {
            return Err(Error::Invalid(format!(
                "{address} is in both the table and the pool"
            )));
        }
        let pool = Ranges::of_prefixes(wanted);
        let (mut change, mut staying, needed) = (Self::default(), Vec::new(), pool.union(table));
        for &ListedPrefix {
            prefix, ref usage, ..
        } in present
        {
            let (blocks, is_draining) = usage
                .as_ref()
                .map_or((0, false), |usage| (usage.blocks, usage.draining));
            match needed.first_in(prefix) {
                _ if pool.covers(prefix) => change.added.extend(is_draining.then_some(prefix)),
                None => change.drained.extend((!is_draining).then_some(prefix)),
                Some(_) if blocks == 0 => change.in_the_way.push(prefix),
                Some(address) => {
                    return Err(Error::Invalid(format!(
                        "{address} is needed, but its prefix of the pool, {prefix}, has lent {blocks} blocks and \
                         can only be drained whole. Apply a file without that prefix first"
                    )))
                }
            }
            staying.extend((pool.covers(prefix) || blocks != 0).then_some(prefix));
        }
        let staying = Ranges::of_prefixes(&staying);
        // The prefixes are added one by one, since a joined prefix could be too wide for the pool.
        change.added.extend(
            wanted
                .iter()
                .flat_map(|prefix| Ranges::of_prefixes([prefix]).without(&staying).prefixes()),
        );
        change.in_use = pool.union(&staying);
        Ok(change)
    }
}
