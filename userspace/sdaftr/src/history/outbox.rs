// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The changes of a history that each feed has yet to deliver.
//!
//! The outbox holds only the ids of records, and lies in the history's own file. So a change and its
//! entry are written together, and a feed goes on where it was after any crash.

use std::net::Ipv4Addr;
use std::path::Path;
use std::time::SystemTime;

use rusqlite::{params, Connection, OptionalExtension, TransactionBehavior};

use super::stored::{Stored, StoredAccount, StoredHolding, StoredMove, StoredRun};
use super::{file, micros, Micros};
use sdaftr_common::error::Result;

/// The tables whose records are fed.
const SOURCES: [&str; 4] = [
    StoredHolding::TABLE,
    StoredMove::TABLE,
    StoredAccount::TABLE,
    StoredRun::TABLE,
];

/// A record, as it is now.
pub(crate) enum Record {
    /// A run, and the end of the run before it.
    Run(StoredRun, Option<Micros>),
    Holding(StoredHolding),
    /// A move, and its subscriber's public address if that is known.
    Move(StoredMove, Option<Ipv4Addr>),
    Account(StoredAccount),
}

/// Why a record is in the outbox.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Change {
    Began,
    Ended,
    /// The record is from before the feed began.
    Earlier,
}

/// A place in a feed: all entries below `entry` come before it, and of that entry the ids below `record`.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Position {
    entry: i64,
    record: i64,
}

/// The next records of a feed.
#[derive(Default)]
pub(crate) struct Batch {
    pub(crate) records: Vec<(Change, Record)>,
    /// The records that have expired before they could be read.
    pub(crate) expired: u64,
    pub(crate) end: Position,
    /// Set if nothing more is waiting: the runs that were asked for, which end no later than the records.
    pub(crate) runs: Option<Vec<StoredRun>>,
}

/// One feed's view of the outbox.
pub(crate) struct Outbox {
    connection: Connection,
    feed: String,
    /// When the feed began.
    pub(crate) since: Micros,
    /// What the receiver calls this file.
    pub(crate) identity: String,
    /// The number of batches that the receiver has.
    pub(crate) serial: i64,
}

impl Outbox {
    /// Opens a feed. A new one starts with all the records that the history has.
    pub(crate) fn open(path: &Path, feed: &str) -> Result<Self> {
        let mut connection = file::open_to_write(path)?;
        let transaction = connection.transaction()?;
        transaction.execute_batch(include_str!("accounts.sql"))?;
        transaction.execute_batch(include_str!("outbox.sql"))?;
        let added = transaction.execute(
            "INSERT OR IGNORE INTO feeds VALUES (?, ?, ?, 0)",
            params![feed, micros(SystemTime::now()), new_identity()],
        )?;
        if added != 0 {
            add_earlier_records(&transaction, feed)?;
        }
        let (since, identity, serial) = transaction.query_row(
            "SELECT since, identity, serial FROM feeds WHERE name = ?",
            [feed],
            |row| row.try_into(),
        )?;
        transaction.commit()?;
        Ok(Self {
            connection,
            feed: feed.into(),
            since,
            identity,
            serial,
        })
    }

    /// Ends all feeds but these, and returns the names of the ended ones that had records waiting.
    pub(crate) fn end_all_except(path: &Path, feeds: &[&str]) -> Result<Vec<String>> {
        let mut connection = file::open_to_write(path)?;
        if !connection.table_exists(None, "feeds")? {
            return Ok(Vec::new());
        }
        let transaction = connection.transaction()?;
        let kept = serde_json::Value::from(feeds).to_string();
        let names =
            |query: &str, values: &[&dyn rusqlite::ToSql]| -> rusqlite::Result<Vec<String>> {
                transaction
                    .prepare(query)?
                    .query_map(values, |row| row.get(0))?
                    .collect()
            };
        let mut ended = Vec::new();
        for feed in names(
            "DELETE FROM feeds WHERE name NOT IN (SELECT value FROM json_each(?)) RETURNING name",
            &[&kept],
        )? {
            if transaction.execute("DELETE FROM outbox WHERE feed = ?", [&feed])? != 0 {
                ended.push(feed);
            }
        }
        if feeds.is_empty() {
            for trigger in names(
                "SELECT name FROM sqlite_schema WHERE type = 'trigger' AND name GLOB 'feed_*'",
                &[],
            )? {
                transaction.execute_batch(&format!("DROP TRIGGER \"{trigger}\""))?;
            }
            transaction.execute_batch("DROP TABLE outbox; DROP TABLE feeds")?;
        }
        transaction.commit()?;
        Ok(ended)
    }

    /// Starts the feed again with all records, for a receiver that has this many batches. With
    /// `is_another_file`, the receiver must keep what it has apart from them.
    pub(crate) fn restart(&mut self, serial: i64, is_another_file: bool) -> Result<()> {
        let identity = if is_another_file {
            new_identity()
        } else {
            self.identity.clone()
        };
        let transaction = self.connection.transaction()?;
        transaction.execute("DELETE FROM outbox WHERE feed = ?", [&self.feed])?;
        add_earlier_records(&transaction, &self.feed)?;
        transaction.execute(
            "UPDATE feeds SET identity = ?, serial = ? WHERE name = ?",
            params![identity, serial, self.feed],
        )?;
        transaction.commit()?;
        (self.identity, self.serial) = (identity, serial);
        Ok(())
    }

    /// Reads up to `limit` records after a position, and the runs from the id `first_run` on.
    pub(crate) fn read(&mut self, after: Position, limit: usize, first_run: i64) -> Result<Batch> {
        // The records and the runs must be of one moment, and a reader must keep no writer waiting.
        let snapshot =
            (self.connection).transaction_with_behavior(TransactionBehavior::Deferred)?;
        let mut entries = snapshot.prepare_cached(
            "SELECT id, source, change, first, last, ipv4 FROM outbox WHERE feed = ? AND id >= ? ORDER BY id",
        )?;
        let mut entries = entries.query(params![self.feed, after.entry])?;
        let mut batch = Batch {
            end: after,
            ..Batch::default()
        };
        while let Some(entry) = entries.next()? {
            let room = limit.saturating_sub(batch.records.len() + batch.expired as usize);
            if room == 0 {
                return Ok(batch);
            }
            let (id, source, change, first, last, ipv4): (
                i64,
                String,
                String,
                i64,
                i64,
                Option<u32>,
            ) = entry.try_into()?;
            let first = if id == after.entry {
                first.max(after.record)
            } else {
                first
            };
            let change = match change.as_str() {
                "began" => Change::Began,
                "ended" => Change::Ended,
                _ => Change::Earlier,
            };
            let (records, next) = read_records(&snapshot, &source, first..=last, room, ipv4)?;
            batch.expired += u64::from(records.is_empty() && change != Change::Earlier);
            let is_unfinished = records.len() == room && next <= last;
            (batch.records).extend(records.into_iter().map(|record| (change, record)));
            if is_unfinished {
                batch.end = Position {
                    entry: id,
                    record: next,
                };
                return Ok(batch);
            }
            batch.end = Position {
                entry: id + 1,
                record: 0,
            };
        }
        batch.runs = Some(StoredRun::select(
            &snapshot,
            "WHERE id >= ? ORDER BY id",
            [first_run],
        )?);
        Ok(batch)
    }

    /// Forgets what comes before a position, since the receiver has it. That makes one more batch.
    pub(crate) fn confirm(&mut self, Position { entry, record }: Position) -> Result<()> {
        let transaction = self.connection.transaction()?;
        transaction.execute(
            "DELETE FROM outbox WHERE feed = ? AND id < ?",
            params![self.feed, entry],
        )?;
        transaction.execute(
            "UPDATE outbox SET first = max(first, ?) WHERE feed = ? AND id = ?",
            params![record, self.feed, entry],
        )?;
        transaction.execute(
            "UPDATE feeds SET serial = serial + 1 WHERE name = ?",
            [&self.feed],
        )?;
        transaction.commit()?;
        self.serial += 1;
        Ok(())
    }
}

fn new_identity() -> String {
    format!("{:032x}", rand::random::<u128>())
}

fn add_earlier_records(connection: &Connection, feed: &str) -> Result<()> {
    for source in SOURCES {
        connection.execute(
            &format!(
                "INSERT INTO outbox SELECT NULL, ?, '{source}', 'earlier', 0, id, NULL FROM {source}
                 ORDER BY id DESC LIMIT 1"
            ),
            [feed],
        )?;
    }
    Ok(())
}

/// Reads every record of a history in batches, whether it has an outbox or not. The runs come last.
pub(super) fn read_all(
    connection: &Connection,
    limit: usize,
    mut take: impl FnMut(Vec<Record>) -> Result<()>,
) -> Result<()> {
    for source in SOURCES {
        let mut next = Some(0).filter(|_| connection.table_exists(None, source).unwrap_or(true));
        while let Some(first) = next {
            let (records, after) = read_records(connection, source, first..=i64::MAX, limit, None)?;
            next = (records.len() == limit).then_some(after);
            take(records)?;
        }
    }
    Ok(())
}

/// Up to `limit` records of a table, and the id after the last of them.
fn read_records(
    connection: &Connection,
    source: &str,
    ids: std::ops::RangeInclusive<i64>,
    limit: usize,
    ipv4: Option<u32>,
) -> Result<(Vec<Record>, i64)> {
    fn read<T: Stored>(
        connection: &Connection,
        bounds: [i64; 3],
        wrap: impl Fn(T) -> Result<Record>,
    ) -> Result<(Vec<Record>, i64)> {
        let stored = T::select(
            connection,
            "WHERE id BETWEEN ? AND ? ORDER BY id LIMIT ?",
            bounds,
        )?;
        let next = stored.last().map_or(bounds[0], |last| last.id() + 1);
        Ok((stored.into_iter().map(wrap).collect::<Result<_>>()?, next))
    }
    let bounds = [*ids.start(), *ids.end(), limit as i64];
    match source {
        StoredHolding::TABLE => read(connection, bounds, |holding| Ok(Record::Holding(holding))),
        StoredAccount::TABLE => read(connection, bounds, |account| Ok(Record::Account(account))),
        StoredMove::TABLE => read(connection, bounds, |moved: StoredMove| {
            let ipv4 =
                ipv4.map_or_else(|| address_now(connection, &moved), |ipv4| Ok(Some(ipv4)))?;
            Ok(Record::Move(moved, ipv4.map(Ipv4Addr::from)))
        }),
        _ => read(connection, bounds, |run: StoredRun| {
            let earlier = "SELECT ended FROM runs WHERE id < ? ORDER BY id DESC";
            let before = connection
                .query_row(earlier, [run.id], |row| row.get(0))
                .optional()?;
            Ok(Record::Run(run, before))
        }),
    }
}

fn address_now(connection: &Connection, moved: &StoredMove) -> Result<Option<u32>> {
    let mut lowest = connection.prepare_cached(
        "SELECT min(ipv4) FROM holdings INDEXED BY open_prefixes WHERE device = ? AND prefix = ? AND ended IS NULL",
    )?;
    Ok(lowest.query_row([&moved.device, &moved.prefix], |row| row.get(0))?)
}
