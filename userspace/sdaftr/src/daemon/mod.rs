// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The servers and clients that run beside a device: DHCP, PCP and RADIUS.
//!
//! [`Services`] starts a `worker` thread for each device. The thread waits on the services' sockets
//! and on the module's notifications, and passes each request to `dhcp`, `pcp` or `radius`. Those
//! keep their state in the module, through a `Client`. `transport` keeps replies within the
//! underlay, and `report` counts and logs.

mod dhcp;
mod pcp;
mod radius;
mod report;
mod sender_limits;
mod transport;
mod worker;

use crate::config::{Config, RadiusConfig, ServiceConfig};
use crate::history::accounts::AccountStore;
use report::{Reporter, Sink};
use sdaftr_common::error::Result;
use worker::Worker;

pub use report::{ServiceCount, ServiceCounters};

/// A thread for each device that has services. Dropping `Services` stops the threads.
pub struct Services {
    workers: Vec<Worker>,
    counters: ServiceCounters,
    log: Sink,
}

impl Services {
    /// Starts with no services. Later ones count in `counters`, and give their messages to `log`.
    pub fn new(counters: ServiceCounters, log: fn(&str)) -> Self {
        let mut services = Self::with_log_crate(counters);
        services.log = Sink(Some(log));
        services
    }

    /// Starts with no services. Later ones count in `counters`, and log with levels through the
    /// `log` crate.
    pub fn with_log_crate(counters: ServiceCounters) -> Self {
        Self {
            workers: Vec::new(),
            counters,
            log: Sink(None),
        }
    }

    /// Changes to the services of a configuration, and calls `then`. If either fails, the old
    /// services come back. The services of a device whose sections are unchanged run on throughout.
    pub fn reconfigure<T>(
        &mut self,
        config: &Config,
        then: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let old: Vec<_> = self
            .workers
            .iter()
            .map(|worker| worker.assignment.clone())
            .collect();
        let new: Vec<_> = (config.devices.iter())
            .filter(|device| device.services != ServiceConfig::default())
            .map(|device| (device.name.clone(), device.services.clone()))
            .collect();
        self.run_only(new)
            .and_then(|()| then())
            .inspect(|_| {
                self.end_unreported_accounts(config);
                self.workers.iter().for_each(Worker::look_again);
                self.workers.iter().for_each(Worker::wait_until_current);
            })
            .inspect_err(|_| {
                if let Err(error) = self.run_only(old) {
                    self.log.write(
                        log::Level::Error,
                        &format!("the old services cannot come back: {error}"),
                    );
                }
            })
    }

    /// Ends the accounts of the devices that no longer listen to accounting.
    fn end_unreported_accounts(&self, config: &Config) {
        let listens = |radius: &RadiusConfig| radius.accounting_listen.is_some();
        let devices = config
            .devices
            .iter()
            .filter(|device| device.services.radius.as_ref().is_some_and(listens));
        let names: Vec<_> = devices.map(|device| device.name.as_str()).collect();
        if let Err(error) = AccountStore::end_all_except(config.history.as_deref(), &names) {
            let message = format!("cannot end the accounts of earlier configurations: {error}");
            self.log.write(log::Level::Warn, &message);
        }
    }

    fn run_only(&mut self, wanted: Vec<(String, ServiceConfig)>) -> Result<()> {
        self.workers
            .retain(|worker| wanted.contains(&worker.assignment));
        for assignment in wanted {
            if self
                .workers
                .iter()
                .all(|worker| worker.assignment != assignment)
            {
                let reporter = Reporter::new(&assignment.0, self.counters.clone(), self.log);
                self.workers.push(Worker::start(assignment, reporter)?);
            }
        }
        Ok(())
    }
}
