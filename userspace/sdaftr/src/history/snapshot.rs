// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads what a device holds now, and derives its table at an earlier generation.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv6Addr;

use super::ledger::{movable, Ledger};
use crate::client::{Change, Client, Event};
use crate::model::{Block, Device, Row};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::socket::until_whole;

/// One generation of a table.
pub(super) struct Rows {
    pub(super) generation: u64,
    pub(super) rows: Vec<Row>,
}

/// A device's rows, blocks and learned addresses. The parts may be of different moments, which the
/// later events correct.
pub(super) struct Snapshot {
    pub(super) device: Device,
    pub(super) rows: Rows,
    blocks: Vec<Block>,
    learned: BTreeMap<String, Ipv6Addr>,
}

impl Rows {
    pub(super) fn read(client: &mut Client, name: &str, ifindex: u32) -> Result<Self> {
        until_whole(|| {
            let before = client.device(name)?;
            let rows = client.table(&before)?;
            let after = client.device(name)?;
            match (before.ifindex, after.ifindex, after.generation)
                == (ifindex, ifindex, before.generation)
            {
                true => Ok(Self {
                    generation: before.generation,
                    rows,
                }),
                false => Err(Error::Interrupted),
            }
        })
    }

    /// Takes back the edits since a generation. A load cannot be taken back.
    pub(super) fn rewind(
        mut self,
        to: u64,
        ifindex: u32,
        events: &VecDeque<Event>,
    ) -> Option<Vec<Row>> {
        let since = events.iter().filter(|event| {
            event.ifindex == Some(ifindex)
                && event
                    .generation
                    .is_none_or(|generation| generation <= self.generation)
        });
        let (mut earlier, mut reached) = (BTreeMap::new(), to);
        for event in since {
            match &event.change {
                Change::RowAdded(row) => earlier.entry(row.place()).or_insert(None),
                Change::RowRemoved(row) => earlier.entry(row.place()).or_insert(Some(row.clone())),
                Change::TableChanged => return None,
                _ => continue,
            };
            reached = event.generation?;
        }
        self.rows.retain(|row| !earlier.contains_key(&row.place()));
        self.rows.extend(earlier.into_values().flatten());
        self.rows.sort_by_key(Row::place);
        (reached == self.generation).then_some(self.rows)
    }
}

impl Snapshot {
    pub(super) fn take(client: &mut Client, device: Device) -> Result<Self> {
        let rows = Rows::read(client, &device.name, device.ifindex)?;
        let mut blocks: Vec<_> = client
            .blocks(&device, None)?
            .into_iter()
            .map(|lent| lent.block)
            .collect();
        // A block can change hands during the dump, and then appears twice.
        blocks.sort_by_key(|block| (block.ipv4, block.ports.first()));
        blocks.dedup_by_key(|block| (block.ipv4, block.ports.first()));
        let mut learned: BTreeMap<_, _> = blocks
            .iter()
            .filter_map(|block| movable(block.subscriber).zip(block.b4))
            .collect();
        if rows
            .rows
            .iter()
            .any(|row| movable(row.subscriber()).is_some())
        {
            until_whole(|| {
                client.visit_rows(&device, |row, status| {
                    let b4 = status
                        .softwires
                        .first()
                        .copied()
                        .filter(|&b4| Some(b4) != row.fields.configured_b4());
                    learned.extend(b4.and_then(|b4| Some((movable(row.subscriber())?, b4))));
                })
            })?;
        }
        Ok(Self {
            device,
            rows,
            blocks,
            learned,
        })
    }

    pub(super) fn write(&self, ledger: &Ledger<'_>) -> Result<()> {
        ledger.replace(false, &self.rows.rows)?;
        ledger.replace(true, &self.blocks)?;
        ledger.replace_b4s(&self.learned)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(ports: &str, id: &str) -> Row {
        Row::parse(&["::1", "192.0.2.1", ports, "", "", id]).unwrap()
    }

    fn rewound(changes: Vec<Change>) -> Option<Vec<Row>> {
        let event = |(change, generation)| Event {
            time: std::time::UNIX_EPOCH,
            ifindex: Some(7),
            device: None,
            generation: Some(generation),
            change,
        };
        let rows = Rows {
            generation: 4,
            rows: vec![row("1-1", "new"), row("2-2", "kept"), row("3-3", "new")],
        };
        rows.rewind(1, 7, &changes.into_iter().zip(2..).map(event).collect())
    }

    #[test]
    fn edits_are_taken_back_and_loads_are_not() {
        let edits = vec![
            Change::RowRemoved(row("1-1", "old")),
            Change::RowAdded(row("1-1", "new")),
            Change::RowAdded(row("3-3", "new")),
            Change::RowRemoved(row("2-2", "kept")),
        ];
        assert_eq!(
            rewound(edits.clone()),
            Some(vec![row("1-1", "old"), row("2-2", "kept")])
        );
        assert_eq!(rewound(edits[..2].to_vec()), None);
        assert_eq!(
            rewound([&edits[..2], &[Change::TableChanged]].concat()),
            None
        );
    }
}
