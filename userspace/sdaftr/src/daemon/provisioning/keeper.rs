// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The thread that keeps the journal and the devices in step between requests.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use sdaftr_engine::nat::Share;

use super::{Provisioner, Refusal};
use crate::model::PrefixList;

const INTERVAL: Duration = Duration::from_secs(5);

/// A pass goes through all mappings, and the pause after it is at least this many times as long.
const PAUSE_FACTOR: u32 = 50;

/// A new device takes reservations from the journal for this long, since rows from RADIUS come late.
const RESTORE_TIME: Duration = Duration::from_secs(86_400);

/// The time after which a node without a pool is healthy although its partner has not answered.
const PARTNER_TIME: Duration = Duration::from_secs(15);

/// The handle of the thread. Dropping it makes a last pass.
pub(in crate::daemon) struct Keeper {
    /// Asks for a pass at once. The thread drops the message when that is done.
    requests: Option<Sender<Sender<()>>>,
    thread: Option<JoinHandle<()>>,
}

impl Keeper {
    pub(in crate::daemon) fn start(history: PathBuf, devices: Vec<String>) -> Self {
        let (requests, received) = mpsc::channel();
        let thread = std::thread::spawn(move || {
            let (mut pause, mut first_seen) = (INTERVAL, HashMap::new());
            loop {
                let request = received.recv_timeout(pause);
                let start = Instant::now();
                for name in &devices {
                    // The health check reports a missing device, and the recorder a file that it cannot write.
                    let _ = pass(&history, name, &mut first_seen)
                        .inspect_err(|error| log::debug!("{name}: api: {error}"));
                }
                pause = INTERVAL.max(PAUSE_FACTOR * start.elapsed());
                if matches!(request, Err(RecvTimeoutError::Disconnected)) {
                    return;
                }
            }
        });
        Self {
            requests: Some(requests),
            thread: Some(thread),
        }
    }

    /// Makes a pass now, and waits for its end.
    pub(in crate::daemon) fn look_again(&self) {
        let (request, done) = mpsc::channel();
        self.requests
            .iter()
            .for_each(|requests| drop(requests.send(request.clone())));
        drop(request);
        let _ = done.recv();
    }
}

impl Drop for Keeper {
    fn drop(&mut self) {
        self.requests = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn pass(
    history: &Path,
    name: &str,
    first_seen: &mut HashMap<String, Instant>,
) -> Result<(), Refusal> {
    let mut provisioner = Provisioner::open(history, name, Duration::from_millis(100))?;
    let age = first_seen
        .entry(provisioner.incarnation.clone())
        .or_insert_with(Instant::now)
        .elapsed();
    // A new device of a pair waits for its partner, whose reservations are more recent than this journal's.
    // Without a pool, it soon serves by itself.
    let Provisioner { client, device, .. } = &mut provisioner;
    let is_waiting = device.share == Some(Share::Nothing)
        && (age < PARTNER_TIME || !client.prefixes(device, PrefixList::Pool)?.is_empty());
    if !device.up || is_waiting {
        return Ok(());
    }
    provisioner.retry_unseen()?;
    match provisioner.mirror_reservations(age < RESTORE_TIME)? {
        0 => {}
        restored => log::info!("{name}: api: restored reservations: {restored}"),
    }
    Ok(())
}
