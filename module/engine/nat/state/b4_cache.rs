// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The rows of the B4s that lately needed the NAT. This spares them a search of the table's B4
//! index.

use core::net::Ipv6Addr;
use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::engine::collections::hash_table::hash;
use crate::engine::prefix::bits_of;
use crate::engine::table::{Reader, RowId, RowRef};
use crate::platform::{random, spread, NoMemory, Vec};

const PLACES: usize = spread(1 << 15);

/// Each place holds a version of the table, and a row of that version.
pub struct B4Cache {
    places: Vec<AtomicU64>,
    secret: u64,
}

impl B4Cache {
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            // The table's versions are even, so this value matches none.
            places: Vec::from_fn(PLACES, || AtomicU64::new(u64::MAX))?,
            secret: random(),
        })
    }

    /// Does what [`Reader::locate`] does.
    pub fn locate<'a>(&self, table: Reader<'a>, b4: Ipv6Addr) -> Option<RowRef<'a>> {
        let place = self
            .places
            .get(hash(&bits_of(b4), self.secret) as usize % PLACES)?;
        let (entry, version) = (
            place.load(Relaxed),
            table.version().map(|version| version as u32),
        );
        let cached =
            (version == Some((entry >> 32) as u32)).then(|| table.row(RowId::from(entry as u32)));
        cached
            .flatten()
            .filter(|row| row.subscriber().contains(b4))
            .or_else(|| {
                let row = table.locate(b4)?;
                if let Some(version) = version.filter(|_| row.has_state()) {
                    place.store(
                        (u64::from(version) << 32) | u64::from(u32::from(row.id())),
                        Relaxed,
                    );
                }
                Some(row)
            })
    }
}
