// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps the history, and starts a new run after any failure.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::Connection;

use super::pruning::prune;
use super::run::{Break, Run};
use super::{file, Cause, Retention};
use sdaftr_common::error::{Error, Result};

const PRUNE_INTERVAL: Duration = Duration::from_secs(3600);

/// Writes one history.
pub struct Recorder {
    path: PathBuf,
    retention: Retention,
    run: Option<Run>,
    connection: Option<Connection>,
    // Declared after the connection, so that it closes later: closing any descriptor of a file
    // drops SQLite's locks on that file.
    lock: Option<file::Lock>,
    /// Why the last run ended.
    cause: Cause,
    pruned: Option<Instant>,
}

impl Recorder {
    /// Opens or makes the file. A full disk is no error here, and [`Recorder::step`] tries again.
    pub fn open(path: &Path, retention: Retention) -> Result<Self> {
        let mut recorder = Self {
            path: path.into(),
            retention,
            run: None,
            connection: None,
            lock: None,
            cause: Cause::NotRunning,
            pruned: None,
        };
        match recorder.connect() {
            Err(Error::Io { source, .. }) if source.kind() == ErrorKind::StorageFull => {}
            Err(Error::History(_)) => {}
            connected => recorder.connection = Some(connected?),
        }
        Ok(recorder)
    }

    /// Waits up to `timeout` for changes in the thread's namespace, and records them.
    ///
    /// The history reaches only to the last call, so call `step` about once a second. After an
    /// error the history has a gap, which the next successful call ends.
    pub fn step(&mut self, timeout: Duration) -> Result<()> {
        self.try_step(timeout).map_err(|Break(cause, error)| {
            // Later failures only lengthen the gap.
            if self.run.take().is_some() {
                self.cause = cause;
            }
            // Pruning is due at once, since expired records may be what fills the disk.
            self.pruned = None;
            error.unwrap_or_else(|| Error::History(cause.meaning().into()))
        })
    }

    /// Changes the retention, from the next step on.
    pub fn set_retention(&mut self, retention: Retention) {
        (self.retention, self.pruned) = (retention, None);
    }

    /// Records the last changes, and leaves the history in one file.
    pub fn close(mut self) -> Result<()> {
        if self.run.is_some() {
            self.step(Duration::ZERO)?;
        }
        self.connection.as_ref().map_or(Ok(()), checkpoint)
    }

    fn connect(&mut self) -> Result<Connection> {
        if self.lock.is_none() {
            self.lock = Some(file::lock(&self.path)?);
        }
        file::open_to_write(&self.path)
    }

    fn try_step(&mut self, timeout: Duration) -> Result<(), Break> {
        let connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.connect()?,
        };
        let connection = self.connection.insert(connection);
        if self
            .pruned
            .is_none_or(|pruned| pruned.elapsed() > PRUNE_INTERVAL)
        {
            // A failure to prune does not stop recording. If the file is failing, the run reports
            // that.
            let is_done = prune(connection, &self.retention).unwrap_or(true);
            self.pruned = is_done.then(Instant::now);
        }
        match &mut self.run {
            Some(run) => run.step(connection, timeout),
            None => self
                .run
                .insert(Run::begin(connection, self.cause)?)
                .step(connection, Duration::ZERO),
        }
    }
}

fn checkpoint(connection: &Connection) -> Result<()> {
    Ok(connection.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")?)
}
