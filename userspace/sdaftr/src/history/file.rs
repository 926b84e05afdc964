// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Opens the history's file.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use nix::fcntl::{Flock, FlockArg};
use nix::unistd::{eaccess, AccessFlags};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode, OpenFlags, TransactionBehavior};

use sdaftr_common::error::{Error, Result};

/// SQLite's `application_id` of a history: the bytes of "sdaf".
const APPLICATION_ID: i32 = 0x7364_6166;

const SCHEMA_VERSION: i32 = 1;

const LOCK_TIMEOUT: Duration = Duration::from_secs(10);

/// The lock that a history's one recorder holds.
pub(super) type Lock = Flock<File>;

/// Makes the file if there is none. One that exists is not opened, since closing any descriptor of a
/// file drops SQLite's locks on it.
pub(super) fn create(path: &Path) -> Result<()> {
    match path.exists() {
        true => Ok(()),
        false => open_plain(path).map(drop),
    }
}

fn open_plain(path: &Path) -> Result<File> {
    let folder = path.parent().unwrap_or(Path::new(""));
    fs::create_dir_all(folder).map_err(Error::io(folder.display()))?;
    // The history is personal data, so only its owner may read it. SQLite gives its other files the
    // same mode.
    let file = File::options()
        .create(true)
        .append(true)
        .mode(0o600)
        .open(path);
    file.map_err(Error::io(path.display()))
}

/// Makes the file if there is none, and keeps other daemons from it.
pub(super) fn lock(path: &Path) -> Result<Lock> {
    Flock::lock(open_plain(path)?, FlockArg::LockExclusiveNonblock).map_err(|_| {
        Error::Invalid(format!(
            "{}: another `sdaftr serve` keeps this history",
            path.display()
        ))
    })
}

pub(super) fn open_to_write(path: &Path) -> Result<Connection> {
    let (mut connection, is_new) = open(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    // Accounting writes too, and a transaction that began as a read could not wait for it.
    connection.set_transaction_behavior(TransactionBehavior::Immediate);
    // The write-ahead log's files stay, so that a reader needs no room on the disk.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON;
         PRAGMA journal_size_limit = 16777216; PRAGMA cache_size = -65536;",
    )?;
    if is_new {
        let transaction = connection.transaction()?;
        transaction.execute_batch(include_str!("schema.sql"))?;
        transaction.pragma_update(None, "application_id", APPLICATION_ID)?;
        transaction.pragma_update(None, "user_version", SCHEMA_VERSION)?;
        transaction.commit()?;
    }
    Ok(connection)
}

pub(super) fn open_to_read(path: &Path) -> Result<Connection> {
    // SQLite's error would not name the cause. The file is not opened here, for the sake of SQLite's locks.
    (eaccess(path, AccessFlags::R_OK).map_err(std::io::Error::from)).map_err(Error::io(
        format!("the history {}, which `sdaftr serve` keeps", path.display()),
    ))?;
    match open(path, OpenFlags::SQLITE_OPEN_READ_ONLY)? {
        (_, true) => Err(Error::Invalid(format!(
            "{}: the history is empty",
            path.display()
        ))),
        (connection, false) => Ok(connection),
    }
}

/// Opens a history, and also returns whether the file is still empty.
fn open(path: &Path, flags: OpenFlags) -> Result<(Connection, bool)> {
    let connection = Connection::open_with_flags(Path::new(".").join(path), flags)?;
    connection.busy_timeout(LOCK_TIMEOUT)?;
    let marks = connection.query_row(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
         FROM pragma_application_id, pragma_user_version",
        [],
        |row| <(i32, i32, i32)>::try_from(row),
    );
    let cause = match marks {
        Ok((0, 0, 0)) => return Ok((connection, true)),
        Ok((APPLICATION_ID, SCHEMA_VERSION, _)) => return Ok((connection, false)),
        Ok((APPLICATION_ID, version, _)) => {
            format!("the history has schema version {version}, and this program knows {SCHEMA_VERSION}. Use a newer one")
        }
        Err(error) if error.sqlite_error_code() != Some(ErrorCode::NotADatabase) => {
            return Err(error.into())
        }
        _ => "this is not a history of sdaftr".into(),
    };
    Err(Error::Invalid(format!("{}: {cause}", path.display())))
}
