// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The counters and the log of the services.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Display;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use log::Level;

use super::standby::{self, PairStatus};

/// A fault that outsiders can repeat is logged once in this time.
const QUIET: Duration = Duration::from_secs(60);

/// The name of a service, and the name of an event in that service.
pub(super) type Event = (&'static str, &'static str);

/// How often an event has happened in a service.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServiceCount {
    /// The device's name. Empty for the API, which serves all devices.
    pub device: String,
    /// The service's name.
    pub service: &'static str,
    /// The event's name.
    pub event: &'static str,
    /// The number of times that the event has happened.
    pub count: u64,
}

type Counts = BTreeMap<(Arc<str>, Event), u64>;

/// The counters of all services. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct ServiceCounters(Arc<Mutex<Counts>>, Arc<Mutex<Vec<Arc<standby::Shared>>>>);

impl ServiceCounters {
    /// The present value of every counter.
    pub fn read(&self) -> Vec<ServiceCount> {
        let counts = self.lock();
        let counts = counts
            .iter()
            .map(|((device, (service, event)), &count)| ServiceCount {
                device: device.to_string(),
                service,
                event,
                count,
            });
        counts.collect()
    }

    /// How each device of a pair stands toward its partner now.
    pub fn pairs(&self) -> Vec<PairStatus> {
        let pairs = self.1.lock().unwrap_or_else(PoisonError::into_inner);
        pairs.iter().map(|pair| pair.status()).collect()
    }

    pub(super) fn set_pairs(&self, pairs: Vec<Arc<standby::Shared>>) {
        *self.1.lock().unwrap_or_else(PoisonError::into_inner) = pairs;
    }

    fn lock(&self) -> MutexGuard<'_, Counts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Where messages go: to the function that was given to `Services::new`, or else to the `log` crate.
#[derive(Clone, Copy)]
pub(super) struct Sink(pub(super) Option<fn(&str)>);

impl Sink {
    pub(super) fn write(self, level: Level, message: &str) {
        match self.0 {
            Some(function) => function(message),
            None => log::log!(level, "{message}"),
        }
    }
}

/// Counts and logs for one device.
pub(super) struct Reporter {
    device: Arc<str>,
    counters: ServiceCounters,
    log: Sink,
    last_logged: HashMap<Event, Instant>,
}

impl Reporter {
    pub(super) fn new(device: &str, counters: ServiceCounters, log: Sink) -> Self {
        let (device, last_logged) = (device.into(), HashMap::new());
        Self {
            device,
            counters,
            log,
            last_logged,
        }
    }

    /// Creates counters at zero. Prometheus' `rate` would miss the first event of a counter that
    /// appears with it.
    pub(super) fn declare(&self, service: &'static str, events: &[&'static str]) {
        events
            .iter()
            .for_each(|event| self.add((service, event), 0));
    }

    pub(super) fn count(&self, event: Event) {
        log::debug!("{}: {}: {}", self.device, event.0, event.1);
        self.add(event, 1);
    }

    pub(super) fn add(&self, event: Event, amount: u64) {
        *self
            .counters
            .lock()
            .entry((self.device.clone(), event))
            .or_default() += amount;
    }

    /// Counts an event, and logs it.
    pub(super) fn log(&self, level: Level, event: Event, message: impl Display) {
        self.add(event, 1);
        self.say(level, event.0, message);
    }

    /// Logs what is not counted.
    pub(super) fn say(&self, level: Level, service: &str, message: impl Display) {
        let line = format!("{}: {service}: {message}", self.device);
        // The API belongs to no device.
        self.log.write(level, line.trim_start_matches(": "));
    }

    /// Counts an event that outsiders can repeat, and logs it only once a minute.
    pub(super) fn log_rarely(&mut self, level: Level, event: Event, message: impl Display) {
        if self
            .last_logged
            .get(&event)
            .is_some_and(|last| last.elapsed() < QUIET)
        {
            return self.count(event);
        }
        self.last_logged.insert(event, Instant::now());
        self.log(level, event, message);
    }
}
