// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Stores which account had which prefix, as RADIUS accounting has reported it.
//!
//! The accounts are in the history's file, or below `/run` if no history is kept. Either way, a name
//! below `/run` leads to them, so that `who` finds them without the configuration.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rusqlite::{params, Connection, OptionalExtension};

use super::{file, micros, Micros};
use crate::model::{Prefix, Row};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::route::Rtnetlink;

pub(crate) const RUNTIME_FOLDER: &str = "/run/sdaftr";

/// The longest that a save waits for the history's recorder, since other services wait meanwhile.
const LOCK_TIMEOUT: Duration = Duration::from_millis(100);

/// A BNG's identifier, IPv4 address and IPv6 address, each empty if its records do not give it.
pub(crate) type Nas = [String; 3];

/// A prefix that a session has, or had.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Account {
    /// `None` for a Stop that named no prefix.
    pub(crate) prefix: Option<Prefix>,
    pub(crate) name: String,
    pub(crate) nas: Nas,
    pub(crate) session: String,
    /// The row that the records have carried.
    pub(crate) row: Option<Row>,
    /// The time of the last record, by the BNG's clock if it gave one.
    pub(crate) last_event: Micros,
    pub(crate) began: Micros,
    pub(crate) ended: Option<Micros>,
}

/// Something to store.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    Account(Account),
    /// A BNG's Accounting-On or Accounting-Off, with the time of that event.
    Restart(Nas, Micros),
}

/// The stored accounts of one device.
pub(crate) struct AccountStore {
    connection: Connection,
    device: String,
    is_history: bool,
}

/// The name that leads to the accounts of the thread's network namespace.
fn runtime_path() -> Result<PathBuf> {
    let namespace = sdaftr_common::netns::identity()?;
    Ok(Path::new(RUNTIME_FOLDER).join(format!("accounts-{namespace}.db")))
}

impl AccountStore {
    /// Opens the accounts. Without a history, they last only as long as their device does.
    pub(crate) fn open(history: Option<&Path>, device: &str) -> Result<Self> {
        let runtime = runtime_path()?;
        if history.is_some() || runtime.is_symlink() {
            let _ = fs::remove_file(&runtime);
        }
        let path = history.unwrap_or(&runtime);
        file::create(path)?;
        let connection = file::open_to_write(path)?;
        connection.execute_batch(include_str!("accounts.sql"))?;
        if history.is_none() && Rtnetlink::connect()?.link_named(device)?.is_none() {
            for table in ["accounts", "restarts"] {
                connection.execute(&format!("DELETE FROM {table} WHERE device = ?"), [device])?;
            }
        }
        connection.busy_timeout(LOCK_TIMEOUT)?;
        if let Some(Ok(history)) = history.map(Path::canonicalize) {
            // Without this link, `who` still finds a history at the usual path, or by `--history`.
            let _ = fs::create_dir_all(RUNTIME_FOLDER);
            let _ = std::os::unix::fs::symlink(history, runtime);
        }
        Ok(Self {
            connection,
            device: device.into(),
            is_history: history.is_some(),
        })
    }

    /// The restarts, the accounts that have ended since a time, and the open accounts, in that order.
    pub(crate) fn load(&self, since: Micros) -> Result<Vec<Entry>> {
        let mut restarts =
            (self.connection).prepare("SELECT nas, last_event FROM restarts WHERE device = ?")?;
        let restarts = restarts.query_map([&self.device], |row| {
            Ok(Entry::Restart(
                read_nas(&row.get::<_, String>(0)?),
                row.get(1)?,
            ))
        })?;
        let mut accounts = self.connection.prepare(
            "SELECT prefix, name, nas, session, binding, last_event, began, ended
             FROM accounts INDEXED BY accounts_by_end
             WHERE (ended IS NULL OR ended >= ?) AND device = ? ORDER BY ended NULLS LAST",
        )?;
        let accounts = accounts.query_map(params![since, self.device], |row| {
            let (prefix, name, nas, session, binding): (String, String, String, String, String) =
                row.try_into()?;
            Ok(Entry::Account(Account {
                prefix: prefix.parse().ok(),
                row: read_binding(&binding),
                name,
                nas: read_nas(&nas),
                session,
                last_event: row.get(5)?,
                began: row.get(6)?,
                ended: row.get(7)?,
            }))
        })?;
        Ok(restarts.chain(accounts).collect::<Result<_, _>>()?)
    }

    /// Stores the entries, all or none. They are on the disk when this returns. Without a history, the
    /// accounts that ended before `since` are deleted.
    pub(crate) fn save(&mut self, entries: &[Entry], since: Micros) -> Result<()> {
        let transaction = self.connection.transaction()?;
        for entry in entries {
            match entry {
                Entry::Account(account) => insert(&transaction, &self.device, account)?,
                Entry::Restart(nas, time) => {
                    transaction.execute(
                        "INSERT OR REPLACE INTO restarts VALUES (?, ?, ?)",
                        params![self.device, nas.join("\t"), time],
                    )?;
                }
            }
        }
        if !self.is_history {
            transaction.execute("DELETE FROM accounts WHERE ended < ?", [since])?;
        }
        Ok(transaction.commit()?)
    }

    /// Ends the open accounts of all devices but these, since nothing would ever end them.
    pub(crate) fn end_all_except(history: Option<&Path>, devices: &[&str]) -> Result<()> {
        let runtime = runtime_path()?;
        if devices.is_empty() {
            let _ = fs::remove_file(&runtime);
        }
        let path = history.unwrap_or(&runtime);
        if !path.exists() {
            return Ok(());
        }
        let connection = file::open_to_write(path)?;
        if has_accounts(&connection)? {
            let devices = serde_json::Value::from(devices).to_string();
            connection.execute(
                "UPDATE accounts SET ended = max(began, ?)
                 WHERE ended IS NULL AND device NOT IN (SELECT value FROM json_each(?))",
                params![micros(SystemTime::now()), devices],
            )?;
        }
        Ok(())
    }
}

fn insert(connection: &Connection, device: &str, account: &Account) -> Result<()> {
    let mut insert = connection.prepare_cached(
        "INSERT INTO accounts (device, prefix, name, nas, session, binding, last_event, began, ended)
         VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)
         ON CONFLICT DO UPDATE SET name = ?3, binding = ?6, last_event = ?7, ended = ?9",
    )?;
    let binding = |row: &Row| {
        let profile = row
            .profile()
            .map(|name| format!(" {name}"))
            .unwrap_or_default();
        format!(
            "{} {} {}{profile}",
            row.written_ipv6(),
            row.ipv4(),
            row.ports()
        )
    };
    insert.execute(params![
        device,
        account
            .prefix
            .map(|prefix| prefix.to_string())
            .unwrap_or_default(),
        account.name,
        account.nas.join("\t"),
        account.session,
        account.row.as_ref().map(binding).unwrap_or_default(),
        account.last_event,
        account.began,
        account.ended,
    ])?;
    Ok(())
}

fn read_binding(text: &str) -> Option<Row> {
    let words: Vec<_> = text.split(' ').collect();
    let (needed, profile) = words.split_at_checked(3)?;
    Row::parse(&[needed, &["", "", ""], profile].concat()).ok()
}

fn read_nas(text: &str) -> Nas {
    let mut parts = text.split('\t');
    [(); 3].map(|()| parts.next().unwrap_or_default().into())
}

pub(super) fn has_accounts(connection: &Connection) -> Result<bool> {
    Ok(connection.table_exists(None, "accounts")?)
}

/// An account's name, and the time for which the account had the prefix.
pub(super) struct Named {
    pub(super) name: String,
    pub(super) began: Micros,
    pub(super) ended: Option<Micros>,
}

/// The prefixes that hold all of a subscriber's, as text, the longest first.
pub(super) fn enclosing_prefixes(subscriber: Prefix) -> impl Iterator<Item = String> {
    let lengths = (1..=subscriber.length()).rev();
    lengths.map(move |len| Prefix::new(subscriber.address(), len).to_string())
}

/// The account whose prefix held all of the subscriber's at a time.
pub(super) fn find(
    connection: &Connection,
    device: &str,
    subscriber: Prefix,
    time: Micros,
) -> Result<Option<Named>> {
    if !has_accounts(connection)? {
        return Ok(None);
    }
    let mut latest = connection.prepare(
        "SELECT name, began, ended FROM accounts
         WHERE device = ?1 AND prefix = ?2 AND began <= ?3 AND (ended IS NULL OR ended > ?3) AND name != ''
         ORDER BY began DESC",
    )?;
    for prefix in enclosing_prefixes(subscriber) {
        let found = latest.query_row(params![device, prefix, time], |row| row.try_into());
        if let Some((name, began, ended)) = found.optional()? {
            return Ok(Some(Named { name, began, ended }));
        }
    }
    Ok(None)
}

/// The name of the account that has a subscriber's prefix now, if RADIUS accounting has reported one.
///
/// The accounts are those in `history`, or else those of the daemon in the thread's network namespace.
pub fn account_now(
    history: Option<&Path>,
    device: &str,
    subscriber: Prefix,
) -> Result<Option<String>> {
    let runtime = runtime_path()?;
    let connection = match file::open_to_read(history.unwrap_or(&runtime)) {
        Err(Error::Io { source, .. })
            if source.kind() == ErrorKind::NotFound && history.is_none() =>
        {
            return Ok(None)
        }
        opened => opened?,
    };
    Ok(find(&connection, device, subscriber, Micros::MAX)?.map(|named| named.name))
}
