// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The thread that keeps the history.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use sdaftr::history::{Recorder, Retention};

use super::status::Shared;

const HEARTBEAT: Duration = Duration::from_secs(1);

/// Events that come within this time share one write to the disk.
const BATCH: Duration = Duration::from_millis(10);

/// The handle of the thread. Dropping the handle records the last changes, and closes the file.
pub struct HistoryWriter {
    path: PathBuf,
    /// Carries a new retention to the thread. `None` stops the thread.
    retentions: Sender<Option<Retention>>,
    thread: Option<JoinHandle<()>>,
}

impl HistoryWriter {
    /// Starts the thread, and returns once the history has recorded what the devices hold now, or
    /// has failed to.
    pub fn start(path: &Path, retention: Retention, status: &Shared) -> sdaftr::Result<Self> {
        let (mut recorder, status) = (Recorder::open(path, retention)?, status.clone());
        let mut trouble = None;
        report(recorder.step(Duration::ZERO), &mut trouble, &status);
        let (retentions, receiver) = mpsc::channel();
        let thread = std::thread::spawn(move || keep(recorder, &receiver, trouble, &status));
        Ok(Self {
            path: path.into(),
            retentions,
            thread: Some(thread),
        })
    }

    /// Whether the path leads to the open history. Opening that file a second time would drop
    /// SQLite's locks.
    pub fn keeps(&self, path: &Path) -> bool {
        let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
        path == self.path || identity(path).is_some_and(|file| Some(file) == identity(&self.path))
    }

    pub fn set_retention(&self, retention: Retention) {
        let _ = self.retentions.send(Some(retention));
    }
}

impl Drop for HistoryWriter {
    fn drop(&mut self) {
        let _ = self.retentions.send(None);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn keep(
    mut recorder: Recorder,
    retentions: &Receiver<Option<Retention>>,
    mut trouble: Option<String>,
    status: &Shared,
) {
    let mut pause = BATCH;
    loop {
        match retentions.recv_timeout(pause) {
            Ok(Some(retention)) => recorder.set_retention(retention),
            Err(RecvTimeoutError::Timeout) => {}
            _ => break,
        }
        let (start, was_failing) = (Instant::now(), trouble.is_some());
        report(recorder.step(HEARTBEAT), &mut trouble, status);
        // The pause grows, because each new attempt reads every table and must not keep a CPU busy.
        pause = if was_failing && trouble.is_some() {
            HEARTBEAT.max(4 * start.elapsed())
        } else {
            BATCH
        };
    }
    if let Err(error) = recorder.close() {
        log::error!("{error}");
    }
}

fn report(stepped: sdaftr::Result<()>, trouble: &mut Option<String>, status: &Shared) {
    let new = stepped.err().map(|error| error.to_string());
    let mut status = status.lock();
    status.is_recording = Some(new.is_none());
    status.gaps += u64::from(new.is_some() && trouble.is_none());
    drop(status);
    match &new {
        _ if new == *trouble => {}
        Some(cause) => log::error!("{cause}. The history has a gap from here on"),
        None => log::info!("history: recording again"),
    }
    *trouble = new;
}
