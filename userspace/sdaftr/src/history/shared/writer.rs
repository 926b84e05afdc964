// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Copies the records of one file into the shared history. Writing a record again does no harm.

use std::collections::BTreeMap;
use std::path::Path;

use postgres::{Client, Transaction};
use serde::Serialize;

use super::{failed, pruning, Server};
use crate::history::outbox::{self, Outbox, Position, Record};
use crate::history::stored::{Stored, StoredHolding, StoredRun};
use crate::history::{file, Retention};
use crate::model::Ports;
use sdaftr_common::error::{Error, Result};

/// The records of one transaction.
const BATCH: usize = 5000;

/// A connection that writes for one file.
pub(crate) struct Writer {
    client: Client,
    history: i32,
    /// The id of the last run that has been written, which may still be going on.
    last_run: i64,
}

/// A record with the columns that only the shared history has.
#[derive(Serialize)]
struct Shared<'a, T> {
    history: i32,
    width: Option<u32>,
    #[serde(flatten)]
    record: &'a T,
}

impl Writer {
    /// Connects for a node's own file. If the two disagree about what has been fed, one of them is from a
    /// backup, and the feed starts again.
    pub(crate) fn open(
        server: &Server,
        node: &str,
        retention: Retention,
        outbox: &mut Outbox,
    ) -> Result<Self> {
        let mut client = server.connect(true)?;
        let (mut history, serial) = register(&mut client, &outbox.identity, node, retention)?;
        if serial < outbox.serial {
            outbox.restart(serial, false)?;
        } else if serial > outbox.serial + 1 {
            // The file's ids will now be used again for other records.
            outbox.restart(0, true)?;
            (history, _) = register(&mut client, &outbox.identity, node, retention)?;
        }
        Ok(Self {
            client,
            history,
            last_run: 0,
        })
    }

    /// Writes the outbox's next records. Returns how many, and whether they were its last. `count_lost`
    /// hears of records that have expired unsent.
    pub(crate) fn step(
        &mut self,
        outbox: &mut Outbox,
        count_lost: impl Fn(u64),
    ) -> Result<(usize, bool)> {
        let batch = outbox.read(Position::default(), BATCH, self.last_run)?;
        if batch.expired != 0 {
            // A lost end would leave its holding open there. As another file, the old one ends where it is.
            outbox.restart(0, true)?;
            count_lost(batch.expired);
            return Err(Error::History(
                "records have expired before they could be sent, so the feed starts again".into(),
            ));
        }
        let is_news = batch.end != Position::default();
        let records: Vec<_> = batch
            .records
            .into_iter()
            .map(|(_, record)| record)
            .collect();
        let runs = batch.runs.as_deref().unwrap_or_default();
        self.write(&records, runs, outbox.serial + i64::from(is_news))?;
        self.last_run = runs.last().map_or(self.last_run, |run| run.id);
        if is_news {
            outbox.confirm(batch.end)?;
        }
        Ok((records.len(), batch.runs.is_some()))
    }

    /// Deletes some expired records of any node, and tells whether none are left.
    pub(crate) fn prune(&mut self) -> Result<bool> {
        pruning::prune(&mut self.client).map_err(failed)
    }

    fn write(&mut self, records: &[Record], runs: &[StoredRun], serial: i64) -> Result<()> {
        // A record that has begun and ended within one batch must be in its statement only once.
        let (mut holdings, mut moves, mut accounts) =
            (BTreeMap::new(), BTreeMap::new(), BTreeMap::new());
        for record in records {
            match record {
                Record::Holding(holding) => drop(holdings.insert(holding.id, holding)),
                Record::Move(moved, _) => drop(moves.insert(moved.id, moved)),
                Record::Account(account) => drop(accounts.insert(account.id, account)),
                Record::Run(..) => {}
            }
        }
        let history = self.history;
        let mut write = || {
            let mut transaction = self.client.transaction()?;
            let out = &mut transaction;
            // A copy of the file can be older than what the server has, and must not reopen a record.
            let ends = "ended_run = excluded.ended_run, ended = excluded.ended WHERE excluded.ended IS NOT NULL";
            upsert(out, history, holdings.values().copied(), width_of, ends)?;
            upsert(out, history, moves.values().copied(), |_| None, ends)?;
            let changes = "name = excluded.name, ended = excluded.ended";
            upsert(out, history, accounts.values().copied(), |_| None, changes)?;
            upsert(
                out,
                history,
                runs.iter(),
                |_| None,
                "ended = greatest(old.ended, excluded.ended)",
            )?;
            if !holdings.is_empty() {
                let addresses: Vec<i64> = holdings
                    .values()
                    .map(|holding| holding.ipv4.into())
                    .collect();
                out.execute(
                    "INSERT INTO sdaftr_addresses SELECT DISTINCT unnest($1::bigint[]), $2::integer ON CONFLICT DO NOTHING",
                    &[&addresses, &history],
                )?;
            }
            let updated = out.execute(
                "UPDATE sdaftr_histories SET serial = $2, fed_until = greatest(fed_until, $3) WHERE history = $1",
                &[&history, &serial, &runs.last().map(|run| run.ended)],
            )?;
            (updated == 1).then(|| transaction.commit()).transpose()
        };
        let committed = write().map_err(failed)?;
        committed.ok_or_else(|| {
            Error::History("PostgreSQL: this file's records have all expired".into())
        })
    }
}

impl Server {
    /// Copies a whole file in, as a history of `node`, and returns the number of its records. The file is
    /// only read, and feeding it again adds only what is new.
    pub fn feed(&self, path: &Path, node: &str, retention: Retention) -> Result<u64> {
        let mut connection = file::open_to_read(path)?;
        let snapshot = connection.transaction()?;
        let runs = StoredRun::select(&snapshot, "ORDER BY id", [])?;
        let Some(first) = runs.first() else {
            return Ok(0);
        };
        let mut client = self.connect(true)?;
        let identity = format!("{node} {} {}", first.id, first.began);
        let (history, _) = register(&mut client, &identity, node, retention)?;
        let mut writer = Writer {
            client,
            history,
            last_run: 0,
        };
        let mut count = 0;
        outbox::read_all(&snapshot, BATCH, |records| {
            count += records.len() as u64;
            writer.write(&records, &[], 0)
        })?;
        writer.write(&[], &runs, 0)?;
        while !writer.prune()? {}
        Ok(count)
    }
}

/// A file's number in the shared history, and its serial there.
fn register(
    client: &mut Client,
    identity: &str,
    node: &str,
    retention: Retention,
) -> Result<(i32, i64)> {
    let row = client.query_one(
        "INSERT INTO sdaftr_histories (identity, node, retention) VALUES ($1, $2, $3)
         ON CONFLICT (identity) DO UPDATE SET node = $2, retention = $3 RETURNING history, serial",
        &[&identity, &node, &retention.to_iso_8601()],
    );
    row.and_then(|row| Ok((row.try_get(0)?, row.try_get(1)?)))
        .map_err(failed)
}

fn width_of(holding: &StoredHolding) -> Option<u32> {
    let shape = holding.ports.parse::<Ports>().map(|ports| ports.0.shape());
    let span = shape.map_or(u16::MAX, |shape| shape.last() - shape.first());
    Some(u16::BITS - span.leading_zeros())
}

/// Adds records, and makes `changes` to those that the table has. Those call the present record `old`.
fn upsert<'a, T: Stored + Serialize + 'a>(
    transaction: &mut Transaction<'_>,
    history: i32,
    records: impl Iterator<Item = &'a T>,
    width_of: impl Fn(&T) -> Option<u32>,
    changes: &str,
) -> std::result::Result<(), postgres::Error> {
    let shared = records.map(|record| Shared {
        history,
        width: width_of(record),
        record,
    });
    let shared: Vec<_> = shared.collect();
    if shared.is_empty() {
        return Ok(());
    }
    let table = format!("sdaftr_{}", T::TABLE);
    let statement = format!(
        "INSERT INTO {table} AS old SELECT * FROM json_populate_recordset(NULL::{table}, $1::text::json)
         ON CONFLICT ON CONSTRAINT {table}_pkey DO UPDATE SET {changes}"
    );
    transaction
        .execute(&statement, &[&without_nul(&shared)])
        .map(drop)
}

/// The records as JSON. PostgreSQL's text cannot hold a NUL, and one would stop the feed for good.
fn without_nul(records: &impl Serialize) -> String {
    let json = serde_json::to_string(records).unwrap_or_default();
    match json.contains("\\u0000") {
        true => (json
            .split("\\\\")
            .map(|part| part.replace("\\u0000", "\\ufffd")))
        .collect::<Vec<_>>()
        .join("\\\\"),
        false => json,
    }
}
