// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sends what a node records to other machines.
//!
//! Each receiver has a *feed*, which is a thread of its own, so none can hold up another. `shared` feeds
//! PostgreSQL, and `collector` a collector of `ipfix` or `syslog`, over a `link`. Both take rows, blocks
//! and B4 addresses from the history's outbox, where those wait on disk. Flows and exhausted limits are too
//! many for that: `live` reads them from the module, and they wait in memory, in each collector's `queue`.

mod collector;
mod ipfix;
mod link;
mod live;
mod queue;
mod record;
mod shared;
mod syslog;

use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::config::{Config, FeedsConfig};
use crate::history::outbox::Outbox;
use crate::history::Retention;
use queue::Queue;
use sdaftr_common::error::{Error, Result};

/// The name of the shared history's feed, which no collector can have.
const SHARED: &str = "postgresql";

/// The pause after a receiver has failed.
const RETRY: Duration = Duration::from_secs(1);

/// A stop waits this long for the feeds. One that a receiver holds up any longer is left to end by itself.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// How one feed is doing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FeedStatus {
    /// The collector's name, or `postgresql`.
    pub name: String,
    /// Whether the receiver takes records.
    pub is_connected: bool,
    /// The time since nothing was last waiting.
    pub lag: Duration,
    /// The records that have been sent, with any that were sent again.
    pub sent: u64,
    /// The records that will never be sent.
    pub lost: u64,
}

/// The feeds of a daemon. Clones share them.
#[derive(Clone, Default)]
pub struct Feeds(Arc<Mutex<Running>>);

#[derive(Default)]
struct Running {
    assignment: Option<(PathBuf, Option<String>, FeedsConfig)>,
    feeds: Vec<Arc<Feed>>,
    /// The thread of `live`.
    reader: Threads,
    /// Outlasts a reload, so that no loss is counted twice.
    losses: Arc<live::Losses>,
    senders: Threads,
}

/// Threads that stop together.
#[derive(Default)]
struct Threads {
    stop: Arc<Stop>,
    handles: Vec<JoinHandle<()>>,
}

/// What a feed's thread shares. It outlasts a reload, so that no waiting record or count is lost.
struct Feed {
    name: String,
    progress: Mutex<Progress>,
    queue: Queue,
}

struct Progress {
    is_connected: bool,
    /// Why the receiver takes no records, as it was last logged.
    trouble: Option<String>,
    drained: Instant,
    sent: u64,
}

#[derive(Default)]
struct Stop(Mutex<bool>, Condvar);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Feeds {
    /// Changes to the feeds of a configuration whose history is being recorded. Their faults are logged.
    pub fn reconfigure(&self, config: &Config) {
        let assignment = (config.history.clone())
            .map(|path| (path, config.retention.to_iso_8601(), config.feeds.clone()));
        if lock(&self.0).assignment == assignment {
            return;
        }
        self.stop();
        let mut running = lock(&self.0);
        let old = std::mem::take(&mut running.feeds);
        if let Some((path, _, feeds)) = &assignment {
            running.start(path, config.retention, feeds, &old);
        }
        running.assignment = assignment;
    }

    /// Lets the feeds finish what they are sending, and stops them.
    pub fn stop(&self) {
        let mut running = lock(&self.0);
        let reader = std::mem::take(&mut running.reader);
        let senders = std::mem::take(&mut running.senders);
        running.assignment = None;
        drop(running);
        reader.stop();
        senders.stop();
    }

    /// Stops the feeds for good, and logs how many records are lost with the daemon's memory.
    pub fn end(&self) {
        self.stop();
        for feed in std::mem::take(&mut lock(&self.0).feeds) {
            match feed.queue.abandon() {
                0 => {}
                lost => log::error!("{}: {lost} records are lost", feed.name),
            }
        }
    }

    /// How each feed is doing now.
    pub fn read(&self) -> Vec<FeedStatus> {
        let status = |feed: &Arc<Feed>| {
            let progress = lock(&feed.progress);
            FeedStatus {
                name: feed.name.clone(),
                is_connected: progress.is_connected,
                lag: progress.drained.elapsed(),
                sent: progress.sent,
                lost: feed.queue.lost(),
            }
        };
        lock(&self.0).feeds.iter().map(status).collect()
    }
}

impl Running {
    fn start(
        &mut self,
        path: &std::path::Path,
        retention: Retention,
        config: &FeedsConfig,
        old: &[Arc<Feed>],
    ) {
        let collectors = config
            .collectors
            .iter()
            .map(|collector| collector.name.as_str());
        let names: Vec<_> = collectors
            .chain(config.shared.as_ref().map(|_| SHARED))
            .collect();
        match Outbox::end_all_except(path, &names) {
            Ok(ended) => (ended.iter()).for_each(|name| {
                log::warn!("{name} is no longer configured, and does not get its waiting records")
            }),
            Err(error) => log::error!("cannot end the feeds of earlier configurations: {error}"),
        }
        for &name in &names {
            let kept = old.iter().find(|feed| feed.name == name).cloned();
            self.feeds
                .push(kept.unwrap_or_else(|| Arc::new(Feed::new(name))));
            // A feed must have begun when the daemon is ready. Its thread reports a failure, and tries again.
            let _ = Outbox::open(path, name);
        }
        for (collector, feed) in config.collectors.iter().cloned().zip(self.feeds.clone()) {
            let path = path.to_owned();
            self.senders.spawn(move |stop| {
                feed.keep(stop, || collector::run(&collector, &path, &feed, stop))
            });
        }
        if let Some((shared, feed)) = config.shared.clone().zip(self.feeds.last().cloned()) {
            let path = path.to_owned();
            self.senders.spawn(move |stop| {
                feed.keep(stop, || shared::run(&shared, &path, retention, &feed, stop))
            });
        }
        let takers = config
            .collectors
            .iter()
            .map(|collector| collector.takes_flows);
        let takers: Vec<_> = self.feeds.iter().cloned().zip(takers).collect();
        if !takers.is_empty() {
            let (source, losses) = (live::Source::connect().ok(), self.losses.clone());
            self.reader
                .spawn(move |stop| live::run(source, &takers, &losses, stop));
        }
    }
}

impl Threads {
    fn spawn(&mut self, work: impl FnOnce(&Stop) + Send + 'static) {
        let stop = self.stop.clone();
        self.handles.push(std::thread::spawn(move || work(&stop)));
    }

    fn stop(self) {
        *lock(&self.stop.0) = true;
        self.stop.1.notify_all();
        let start = Instant::now();
        while !self.handles.iter().all(JoinHandle::is_finished) && start.elapsed() < STOP_TIMEOUT {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Feed {
    fn new(name: &str) -> Self {
        let progress = Progress {
            is_connected: false,
            trouble: None,
            drained: Instant::now(),
            sent: 0,
        };
        Self {
            name: name.into(),
            progress: Mutex::new(progress),
            queue: Queue::default(),
        }
    }

    /// Calls `run` again after each failure, until the feed is to stop.
    fn keep(&self, stop: &Stop, run: impl Fn() -> Result<()>) {
        while let Err(error) = run() {
            self.note_failure(&error);
            if stop.wait(RETRY) {
                break;
            }
        }
    }

    fn note_failure(&self, error: &Error) {
        let (mut progress, cause) = (lock(&self.progress), error.to_string());
        progress.is_connected = false;
        if progress.trouble.replace(cause.clone()) != Some(cause) {
            log::warn!("{}: {error}. Its records wait", self.name);
        }
    }

    /// Notes that the receiver takes records.
    fn note_connected(&self) {
        let mut progress = lock(&self.progress);
        progress.trouble = None;
        if !std::mem::replace(&mut progress.is_connected, true) {
            log::info!("{}: connected", self.name);
        }
    }

    /// Notes records that have been sent, and whether they were the last that were waiting.
    fn note_sent(&self, records: usize, is_drained: bool) {
        let mut progress = lock(&self.progress);
        progress.sent += records as u64;
        if is_drained && progress.is_connected {
            progress.drained = Instant::now();
        }
    }
}

impl Stop {
    /// Waits for up to this long, and tells whether the feeds are to stop.
    fn wait(&self, time: Duration) -> bool {
        let waited = self
            .1
            .wait_timeout_while(lock(&self.0), time, |is_stopped| !*is_stopped);
        *waited.unwrap_or_else(PoisonError::into_inner).0
    }
}
