// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The rows of the B4s that lately needed the NAT. This spares them a search of the table's B4
//! index.

use core::net::Ipv6Addr;

use crate::engine::collections::hash_table::mix;
use crate::engine::collections::hint_table::HintTable;
use crate::engine::prefix::bits_of;
use crate::engine::table::{Reader, RowRef};
use crate::platform::{random, spread, NoMemory};

const BUCKETS: usize = spread(4096);

/// Hints at the rows of subscribers that have only one. A row shows by itself whether it is still that,
/// so no change of the table empties the cache.
pub struct B4Cache {
    hints: HintTable,
    secret: u64,
}

impl B4Cache {
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            hints: HintTable::new(BUCKETS)?,
            secret: random(),
        })
    }

    /// Does what [`Reader::locate`] does.
    pub fn locate<'a>(&self, table: Reader<'a>, b4: Ipv6Addr) -> Option<RowRef<'a>> {
        let hash = mix(bits_of(b4), self.secret);
        let hinted = self.hints.get(hash).and_then(|id| table.row(id.into()));
        hinted
            .filter(|row| row.is_only_row() && row.subscriber().contains(b4))
            .or_else(|| {
                let row = table.locate(b4)?;
                if row.is_only_row() {
                    self.hints.set(hash, row.id().into());
                }
                Some(row)
            })
    }
}
