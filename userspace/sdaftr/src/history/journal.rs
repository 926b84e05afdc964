// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The *journal*: what has been changed through the API, and by whom.
//!
//! The journal lies in the history's file. The last change of each subscriber and reservation is what holds
//! now, so the journal is also what `apply` and a new device take those from.

use std::fs::File;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use nix::fcntl::{Flock, FlockArg};
use rusqlite::{params, Connection, Params};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::accounts::enclosing_prefixes;
use super::{file, micros, time_of, Micros};
use crate::model::subscription::Subscription;
use crate::model::Prefix;
use sdaftr_common::error::{Error, Result};

/// The SQL conditions for the last changes of the device `?1`: those of subscribers, and of reservations.
const OF_SUBSCRIBERS: &str = "device = ?1 AND ended IS NULL AND port = ''";
const OF_RESERVATIONS: &str = "device = ?1 AND ended IS NULL AND port != ''";

/// A change of a subscriber, or of one of its reservations.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[non_exhaustive]
pub struct JournalEntry {
    #[serde(skip)]
    pub(crate) id: i64,
    /// The device's name.
    #[serde(skip)]
    pub device: String,
    /// The subscriber's prefix.
    pub subscriber: String,
    /// A reservation's protocol and public end. Empty if the subscriber itself has changed.
    #[serde(skip)]
    pub port: String,
    /// What holds from then on, as JSON. `None` for a removal.
    pub value: Option<String>,
    /// The name of the token. Empty if the daemon has found the change in the device.
    pub actor: String,
    pub(crate) began: Micros,
    #[serde(skip)]
    pub(crate) seen_in: Option<String>,
    /// Whether the configuration has this subscriber too, so that what the device has is the configuration's.
    #[serde(skip)]
    pub(crate) is_configured: bool,
}

impl JournalEntry {
    pub(crate) fn new(
        device: &str,
        subscriber: Prefix,
        actor: &str,
        value: Option<&impl Serialize>,
    ) -> Self {
        Self {
            id: 0,
            device: device.into(),
            subscriber: subscriber.to_string(),
            port: String::new(),
            value: value.and_then(|value| serde_json::to_string(value).ok()),
            actor: actor.into(),
            began: micros(SystemTime::now()),
            seen_in: None,
            is_configured: false,
        }
    }

    /// When the change was made.
    pub fn time(&self) -> SystemTime {
        time_of(self.began)
    }

    pub(crate) fn parsed<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        let parsed = self.value.as_deref().map(serde_json::from_str).transpose();
        parsed.map_err(|error| {
            Error::History(format!(
                "the change of {} cannot be read: {error}",
                self.subscriber
            ))
        })
    }
}

/// Keeps `apply` and the API from changing the devices at once. It is a lock on the history's folder,
/// since the recorder has that on the file.
pub(crate) struct Gate {
    _folder: Flock<File>,
}

impl Gate {
    /// Waits for up to this long. `None` says that the gate has stayed shut.
    pub(crate) fn enter(history: &Path, timeout: Duration) -> Result<Option<Self>> {
        let (folder, start) = (
            Path::new(".").join(history.with_file_name("")),
            Instant::now(),
        );
        let mut file = File::open(&folder).map_err(Error::io(folder.display()))?;
        loop {
            match Flock::lock(file, FlockArg::LockExclusiveNonblock) {
                Ok(lock) => return Ok(Some(Self { _folder: lock })),
                Err(_) if start.elapsed() >= timeout => return Ok(None),
                Err((unlocked, _)) => file = unlocked,
            }
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}

/// The journal of a history.
pub struct Journal(Connection);

impl Journal {
    /// Opens a history for reading. `None` if it has no journal.
    pub fn read(path: &Path) -> Result<Option<Self>> {
        let connection = file::open_to_read(path)?;
        Ok(connection
            .table_exists(None, "changes")?
            .then_some(Self(connection)))
    }

    pub(crate) fn open(path: &Path) -> Result<Self> {
        file::create(path)?;
        let connection = file::open_to_write(path)?;
        connection.execute_batch(include_str!("journal.sql"))?;
        Ok(Self(connection))
    }

    /// All changes, the oldest first: those of the subscribers who have an address or a prefix, or everyone's.
    pub fn changes(&self, of: Option<Prefix>) -> Result<Vec<JournalEntry>> {
        match of {
            Some(of) => self.select(
                "subscriber IN (SELECT value FROM json_each(?)) ORDER BY began, id",
                [enclosing(of)],
            ),
            None => self.select("true ORDER BY began, id", []),
        }
    }

    /// Starts a transaction. Unless it is committed, it ends with the journal, and writes nothing.
    pub(crate) fn begin(&self) -> Result<()> {
        Ok(self.0.execute_batch("BEGIN IMMEDIATE")?)
    }

    pub(crate) fn commit(&self) -> Result<()> {
        Ok(self.0.execute_batch("COMMIT")?)
    }

    /// The last change of a subscriber, or of one of its reservations.
    pub(crate) fn last(
        &self,
        device: &str,
        subscriber: &str,
        port: &str,
    ) -> Result<Option<JournalEntry>> {
        let condition = "device = ? AND subscriber = ? AND port = ? AND ended IS NULL";
        Ok(self.select(condition, [device, subscriber, port])?.pop())
    }

    /// The provisioned subscriber whose prefix holds another.
    pub(crate) fn subscription_around(
        &self,
        device: &str,
        inner: Prefix,
    ) -> Result<Option<Subscription>> {
        let condition = format!("{OF_SUBSCRIBERS} AND value IS NOT NULL AND subscriber IN (SELECT value FROM json_each(?2))");
        let found = self.select(&condition, [device, &enclosing(inner)])?.pop();
        found.map_or(Ok(None), |entry| entry.parsed())
    }

    /// Up to `limit` last changes of subscribers that have come after the change `after`, with the removals.
    pub(crate) fn subscribers(
        &self,
        device: &str,
        after: i64,
        limit: u32,
    ) -> Result<Vec<JournalEntry>> {
        // The plus keeps SQLite from going through the whole index for the few changes at its end.
        self.select(
            &format!("id > ?2 AND +{OF_SUBSCRIBERS} ORDER BY id LIMIT ?3"),
            params![device, after, limit],
        )
    }

    /// The subscribers from the partner that the device has not taken yet.
    pub(crate) fn unseen_subscribers(&self, device: &str) -> Result<Vec<JournalEntry>> {
        self.select(
            &format!("{OF_SUBSCRIBERS} AND value IS NOT NULL AND seen_in IS NULL AND NOT is_configured ORDER BY id"),
            [device],
        )
    }

    pub(crate) fn reservations(&self, device: &str) -> Result<Vec<JournalEntry>> {
        self.select(
            &format!("{OF_RESERVATIONS} AND value IS NOT NULL"),
            [device],
        )
    }

    pub(crate) fn reservations_of(
        &self,
        device: &str,
        subscriber: Prefix,
    ) -> Result<Vec<JournalEntry>> {
        let condition = format!("{OF_RESERVATIONS} AND value IS NOT NULL AND subscriber = ?2");
        self.select(&condition, [device, &subscriber.to_string()])
    }

    /// How many changes of a subscriber an actor has made within a time.
    pub(crate) fn count_recent(
        &self,
        subscriber: Prefix,
        actor: &str,
        time: Duration,
    ) -> Result<u32> {
        let values = params![
            subscriber.to_string(),
            actor,
            micros(SystemTime::now() - time)
        ];
        let query = "SELECT count(*) FROM changes WHERE subscriber = ? AND actor = ? AND began > ?";
        Ok(self.0.query_row(query, values, |row| row.get(0))?)
    }

    /// Makes an entry the last change of its subscriber or reservation.
    pub(crate) fn append(&self, entry: &JournalEntry) -> Result<()> {
        let JournalEntry {
            device,
            subscriber,
            port,
            value,
            actor,
            began,
            seen_in,
            is_configured,
            ..
        } = entry;
        let end = "UPDATE changes SET ended = ? WHERE device = ? AND subscriber = ? AND port = ? AND ended IS NULL";
        (self.0.prepare_cached(end)?).execute(params![began, device, subscriber, port])?;
        (self
            .0
            .prepare_cached("INSERT INTO changes VALUES (NULL, ?, ?, ?, ?, ?, ?, NULL, ?, ?)")?)
        .execute(params![
            device,
            subscriber,
            port,
            value,
            actor,
            began,
            seen_in,
            is_configured
        ])?;
        Ok(())
    }

    pub(crate) fn note_seen(&self, entry: &JournalEntry, seen_in: &str) -> Result<()> {
        let mut update = self
            .0
            .prepare_cached("UPDATE changes SET seen_in = ? WHERE id = ?")?;
        Ok(update.execute(params![seen_in, entry.id]).map(drop)?)
    }

    pub(crate) fn note_configured(&self, entry: &JournalEntry, is_configured: bool) -> Result<()> {
        let update = "UPDATE changes SET is_configured = ? WHERE id = ?";
        Ok(self
            .0
            .execute(update, params![is_configured, entry.id])
            .map(drop)?)
    }

    /// Notes that a device has all the reservations that it should have, so that none is brought back.
    pub(crate) fn note_reservations_seen(&self, device: &str, seen_in: &str) -> Result<()> {
        let update = format!(
            "UPDATE changes SET seen_in = ?2 WHERE {OF_RESERVATIONS} AND value IS NOT NULL"
        );
        Ok(self.0.execute(&update, [device, seen_in]).map(drop)?)
    }

    fn select(&self, condition: &str, values: impl Params) -> Result<Vec<JournalEntry>> {
        let mut query = self.0.prepare_cached(&format!(
            "SELECT id, device, subscriber, port, value, actor, began, seen_in, is_configured FROM changes WHERE {condition}"
        ))?;
        let entries = query.query_map(values, |row| {
            let (id, device, subscriber, port, value, actor, began, seen_in, is_configured) =
                row.try_into()?;
            Ok(JournalEntry {
                id,
                device,
                subscriber,
                port,
                value,
                actor,
                began,
                seen_in,
                is_configured,
            })
        })?;
        Ok(entries.collect::<Result<_, _>>()?)
    }
}

/// A prefix and all those around it, as a JSON array.
fn enclosing(prefix: Prefix) -> String {
    serde_json::Value::from_iter(enclosing_prefixes(prefix)).to_string()
}
