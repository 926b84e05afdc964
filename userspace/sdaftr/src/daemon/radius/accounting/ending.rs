// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Ends all that the subscribers who have gone still have in the module (RFC 7785, section 4).

use std::collections::BTreeMap;

use crate::daemon::radius::schedule::overlapping;
use crate::daemon::worker::Kernel;
use crate::model::{MappingFilter, OptionValue, Prefix, Row, RowStatus};
use sdaftr_common::error::Result;

/// The rows of a dump that cost about as much as one request. With fewer rows for each prefix that
/// ends, the whole table is dumped once, and no prefix needs a request of its own.
const ROWS_WORTH_A_REQUEST: usize = 16;

pub(super) struct Ending<'a> {
    kernel: &'a mut Kernel,
    /// Whether several prefixes end. Each listing of blocks goes through all of the NAT, so they share one.
    is_shared: bool,
    /// The whole table by subscriber, if it has been dumped.
    table: Option<BTreeMap<Prefix, Vec<(Row, RowStatus)>>>,
    /// The subscribers who have blocks of the pool.
    borrowers: Option<BTreeMap<Prefix, ()>>,
}

impl<'a> Ending<'a> {
    pub(super) fn new(kernel: &'a mut Kernel, prefixes: usize) -> Result<Self> {
        let Kernel { client, device, .. } = kernel;
        let (is_shared, mut table) = (prefixes > 1, None);
        if is_shared && client.device(&device.name)?.rows as usize / ROWS_WORTH_A_REQUEST < prefixes
        {
            let table: &mut BTreeMap<_, Vec<_>> = table.insert(BTreeMap::new());
            for (row, status) in client.rows(device, None)? {
                let own = table
                    .entry(row.subscriber())
                    .or_insert_with(|| Vec::with_capacity(1));
                own.push((row, status));
            }
        }
        Ok(Self {
            kernel,
            is_shared,
            table,
            borrowers: None,
        })
    }

    /// The rows that overlap a prefix. Those from RADIUS are given only once.
    fn take_rows(&mut self, prefix: Prefix) -> Result<Vec<(Row, RowStatus)>> {
        let Some(table) = &mut self.table else {
            return self.kernel.client.rows_in(&self.kernel.device, prefix);
        };
        let rows: Vec<_> = overlapping(table, prefix)
            .flat_map(|(_, rows)| rows.clone())
            .collect();
        for (row, _) in rows.iter().filter(|(row, _)| row.is_dynamic()) {
            table.remove(&row.subscriber());
        }
        Ok(rows)
    }

    /// The rows from RADIUS go, and the pool's subscribers lose all. A row from a file or a command
    /// stays with its reservations, and loses its mappings.
    pub(super) fn end(&mut self, prefix: Prefix) -> Result<()> {
        let rows = self.take_rows(prefix)?;
        let Kernel { client, device, .. } = self.kernel;
        for (row, status) in &rows {
            if row.is_dynamic() {
                client.delete_rows(device, &row.into())?;
            } else if status.mappings > 0 && row.subscriber().length() >= prefix.length() {
                let mut filter = MappingFilter::default();
                filter.0.subscriber = Some(row.fields.subscriber());
                client.flush_mappings(device, &filter)?;
            }
        }
        let has_row = |&subscriber: &Prefix| {
            rows.iter()
                .any(|(row, _)| row.subscriber().holds(subscriber))
        };
        if has_row(&prefix) {
            return Ok(());
        }
        for subscriber in self
            .of_pool(prefix)?
            .into_iter()
            .filter(|one| !has_row(one))
        {
            let Kernel { client, device, .. } = self.kernel;
            client.forget_subscriber(device, subscriber)?;
        }
        Ok(())
    }

    /// The subscribers that the pool may have inside a prefix.
    fn of_pool(&mut self, prefix: Prefix) -> Result<Vec<Prefix>> {
        let Kernel { client, device, .. } = self.kernel;
        match device.options.get("subscriber-mask") {
            Some(OptionValue::Number(mask)) if mask > prefix.length().into() => {}
            Some(OptionValue::Number(mask)) if mask == u32::from(prefix.length()) => {
                return Ok(vec![prefix])
            }
            // The pool's subscriber is wider than the prefix, so its state is that of others too.
            _ => return Ok(Vec::new()),
        }
        let borrowers = match &mut self.borrowers {
            Some(borrowers) => borrowers,
            unknown => {
                let blocks = client.blocks(device, Some(prefix).filter(|_| !self.is_shared))?;
                unknown.insert(
                    blocks
                        .into_iter()
                        .map(|lent| (lent.block.subscriber, ()))
                        .collect(),
                )
            }
        };
        Ok(overlapping(borrowers, prefix)
            .map(|(subscriber, ())| subscriber)
            .collect())
    }
}
