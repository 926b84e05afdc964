// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Writes changes into the history. Writing the same change again does nothing.

use std::collections::BTreeMap;
use std::net::Ipv6Addr;

use rusqlite::{params, Connection, OptionalExtension};
use sdaftr_engine::prefix::HOST_LEN;

use super::Micros;
use crate::model::{Block, Prefix, Row};
use sdaftr_common::error::Result;

/// The history of one device, at one moment of a run.
pub(super) struct Ledger<'a> {
    pub(super) connection: &'a Connection,
    pub(super) device: &'a str,
    pub(super) run: i64,
    pub(super) time: Micros,
}

/// A row or a block, as it is stored.
#[derive(PartialEq, Eq)]
pub(super) struct Record {
    is_block: bool,
    place: (u32, u16),
    /// `ports`, `ipv6`, `mode`, `aftr` and `label`.
    texts: [String; 5],
    prefix: Option<String>,
}

const RECORD: &str = "id, is_block, ipv4, first_port, ports, ipv6, mode, aftr, label, prefix";

fn text(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// The subscriber's prefix as text, if its B4 can move to another address inside it. The B4 of a
/// /128 cannot.
pub(super) fn movable(subscriber: Prefix) -> Option<String> {
    (subscriber.length() != HOST_LEN).then(|| subscriber.to_string())
}

impl From<&Row> for Record {
    fn from(row: &Row) -> Self {
        Self {
            is_block: false,
            place: row.place(),
            texts: [
                row.ports().to_string(),
                row.written_ipv6().to_string(),
                text(row.mode()),
                text(row.aftr()),
                text(row.id()),
            ],
            prefix: movable(row.subscriber()),
        }
    }
}

impl From<&Block> for Record {
    fn from(block: &Block) -> Self {
        Self {
            is_block: true,
            place: (block.ipv4.to_bits(), block.ports.first()),
            texts: [
                block.ports.to_string(),
                block.subscriber.to_string(),
                String::new(),
                String::new(),
                String::new(),
            ],
            prefix: movable(block.subscriber),
        }
    }
}

impl Record {
    fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<(i64, Self)> {
        let record = Self {
            is_block: row.get(1)?,
            place: (row.get(2)?, row.get(3)?),
            texts: [
                row.get(4)?,
                row.get(5)?,
                row.get(6)?,
                row.get(7)?,
                row.get(8)?,
            ],
            prefix: row.get(9)?,
        };
        Ok((row.get(0)?, record))
    }
}

impl Ledger<'_> {
    /// Records that a row or block holds its ports from now on. A different open record with the
    /// same address and first port is ended.
    pub(super) fn begin(&self, record: &Record) -> Result<()> {
        match self.open_at(record.place)? {
            Some((_, old)) if old == *record => return Ok(()),
            Some((id, old)) => self.close(id, old.prefix.as_deref())?,
            None => {}
        }
        self.insert(record)
    }

    pub(super) fn end(&self, record: &Record) -> Result<()> {
        match self.open_at(record.place)? {
            Some((id, old)) if old == *record => self.close(id, old.prefix.as_deref()),
            _ => Ok(()),
        }
    }

    /// Replaces the open records of rows, or of blocks, with the given ones, which are sorted by
    /// address and port.
    pub(super) fn replace<'r, T: 'r>(&self, is_block: bool, items: &'r [T]) -> Result<()>
    where
        Record: From<&'r T>,
    {
        let mut open = self.connection.prepare_cached(&format!(
            "SELECT {RECORD} FROM holdings INDEXED BY open_holdings
             WHERE device = ? AND ended IS NULL AND is_block = ? ORDER BY ipv4, first_port"
        ))?;
        let mut records = items.iter().map(Record::from).enumerate().peekable();
        let (mut is_kept, mut gone) = (vec![false; items.len()], Vec::new());
        for old in open.query_map(params![self.device, is_block], Record::read)? {
            let (id, old) = old?;
            while records.next_if(|(_, new)| new.place < old.place).is_some() {}
            match records.next_if(|(_, new)| *new == old) {
                Some((position, _)) => is_kept[position] = true,
                None => gone.push((id, old.prefix)),
            }
        }
        // Old records end first, so that a new owner does not inherit the old owner's B4 address.
        gone.into_iter()
            .try_for_each(|(id, prefix)| self.close(id, prefix.as_deref()))?;
        let mut new = items.iter().zip(is_kept).filter(|(_, is_kept)| !is_kept);
        new.try_for_each(|(item, _)| self.insert(&item.into()))
    }

    /// Ends every open record of the device.
    pub(super) fn clear(&self) -> Result<()> {
        for table in ["holdings", "moves"] {
            let sql = format!(
                "UPDATE {table} SET ended_run = ?, ended = ? WHERE device = ? AND ended IS NULL"
            );
            self.connection
                .execute(&sql, params![self.run, self.time, self.device])?;
        }
        Ok(())
    }

    pub(super) fn note_b4(&self, prefix: &str, b4: Ipv6Addr) -> Result<()> {
        let b4 = b4.to_string();
        self.end_move(prefix, &b4)?;
        let mut insert = self.connection.prepare_cached(
            "INSERT INTO moves (device, prefix, b4, began_run, began) SELECT ?1, ?2, ?3, ?4, ?5
             WHERE NOT EXISTS (SELECT * FROM moves WHERE device = ?1 AND prefix = ?2 AND ended IS NULL)",
        )?;
        Ok(insert
            .execute(params![self.device, prefix, b4, self.run, self.time])
            .map(drop)?)
    }

    /// Replaces the open records of learned B4 addresses.
    pub(super) fn replace_b4s(&self, learned: &BTreeMap<String, Ipv6Addr>) -> Result<()> {
        let mut open = self
            .connection
            .prepare("SELECT prefix FROM moves WHERE device = ? AND ended IS NULL")?;
        let open: Vec<String> = open
            .query_map([self.device], |row| row.get(0))?
            .collect::<Result<_, _>>()?;
        for prefix in open.iter().filter(|&prefix| !learned.contains_key(prefix)) {
            self.end_move(prefix, "")?;
        }
        learned
            .iter()
            .try_for_each(|(prefix, &b4)| self.note_b4(prefix, b4))
    }

    /// Ends the record of the subscriber's learned B4 address, unless that address is `b4`. An
    /// empty `b4` ends the record in any case.
    fn end_move(&self, prefix: &str, b4: &str) -> Result<()> {
        let mut end = self.connection.prepare_cached(
            "UPDATE moves SET ended_run = ?, ended = ? WHERE device = ? AND prefix = ? AND ended IS NULL AND b4 != ?",
        )?;
        Ok(end
            .execute(params![self.run, self.time, self.device, prefix, b4])
            .map(drop)?)
    }

    fn open_at(&self, (ipv4, port): (u32, u16)) -> Result<Option<(i64, Record)>> {
        let mut find = self.connection.prepare_cached(&format!(
            "SELECT {RECORD} FROM holdings INDEXED BY open_holdings
             WHERE device = ? AND ipv4 = ? AND first_port = ? AND ended IS NULL"
        ))?;
        Ok(find
            .query_row(params![self.device, ipv4, port], Record::read)
            .optional()?)
    }

    fn insert(&self, record: &Record) -> Result<()> {
        let Record {
            is_block,
            place: (ipv4, port),
            texts: [ports, ipv6, mode, aftr, label],
            prefix,
        } = record;
        let mut insert = self.connection.prepare_cached(
            "INSERT INTO holdings (is_block, ipv4, first_port, ports, ipv6, mode, aftr, label, prefix,
                                   device, began_run, began)
             VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        )?;
        let values = params![
            is_block,
            ipv4,
            port,
            ports,
            ipv6,
            mode,
            aftr,
            label,
            prefix,
            self.device,
            self.run,
            self.time
        ];
        Ok(insert.execute(values).map(drop)?)
    }

    fn close(&self, id: i64, prefix: Option<&str>) -> Result<()> {
        let mut close = self
            .connection
            .prepare_cached("UPDATE holdings SET ended_run = ?, ended = ? WHERE id = ?")?;
        close.execute(params![self.run, self.time, id])?;
        let mut others = self.connection.prepare_cached(
            "SELECT * FROM holdings INDEXED BY open_prefixes WHERE device = ? AND prefix = ? AND ended IS NULL",
        )?;
        match prefix {
            Some(prefix) if !others.exists([self.device, prefix])? => self.end_move(prefix, ""),
            _ => Ok(()),
        }
    }
}
