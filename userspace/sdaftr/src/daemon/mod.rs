// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The servers and clients that run beside a device: DHCP, PCP and RADIUS.
//!
//! [`Services`] starts a `worker` thread for each device. The thread waits on the services' sockets
//! and on the module's notifications, and passes each request to `dhcp`, `pcp` or `radius`. Those
//! keep their state in the module, through a `Client`. `transport` keeps replies within the
//! underlay, and `report` counts and logs. A device of a pair also has the threads of `standby`.
//!
//! The `api` serves all devices, and changes them through `provisioning`. [`Feeds`] is apart from any device
//! too. It sends the history and the logs of flows off the node.

mod api;
mod dhcp;
mod feeds;
mod pcp;
mod provisioning;
mod radius;
mod report;
mod sender_limits;
mod standby;
mod transport;
mod worker;

use std::path::PathBuf;

use crate::client::Client;
use crate::config::{ApiConfig, Config, RadiusConfig, ServiceConfig, StandbyConfig};
use crate::history::accounts::AccountStore;
use api::Api;
use report::{Reporter, Sink};
use sdaftr_common::error::Result;
use standby::Standby;
use worker::Worker;

pub use feeds::{FeedStatus, Feeds};
pub use report::{ServiceCount, ServiceCounters};
pub use standby::PairStatus;

/// A thread for each device that has services. Dropping `Services` stops the threads.
pub struct Services {
    workers: Vec<Worker>,
    standbys: Vec<Standby>,
    api: Option<Api>,
    /// Each device that has a `state-file`, with that file.
    state_files: Vec<(String, PathBuf)>,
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
            standbys: Vec::new(),
            api: None,
            state_files: Vec::new(),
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
        let old_pairs = self
            .standbys
            .iter()
            .map(|standby| standby.assignment.clone())
            .collect();
        let new_pairs = (config.devices.iter())
            .filter_map(|device| Some((device.name.clone(), device.standby.clone()?)))
            .collect();
        let old_api = self.api.as_ref().map(|api| api.config.clone());
        self.run_only(new)
            .and_then(|()| self.pair_only(new_pairs))
            .and_then(|()| self.serve_api(config.api.clone()))
            .and_then(|()| then())
            .inspect(|_| {
                self.adopt_state_files(config);
                self.standbys
                    .iter()
                    .for_each(|standby| drop(standby.shared.look()));
                self.note_configured(config);
                self.api.iter().for_each(|api| api.keeper.look_again());
                self.end_unreported_accounts(config);
                self.workers.iter().for_each(Worker::look_again);
                self.workers.iter().for_each(Worker::wait_until_current);
            })
            .inspect_err(|_| {
                let back = self.run_only(old).and_then(|()| self.pair_only(old_pairs));
                if let Err(error) = back.and_then(|()| self.serve_api(old_api)) {
                    self.log.write(
                        log::Level::Error,
                        &format!("the old services cannot come back: {error}"),
                    );
                }
            })
    }

    fn note_configured(&self, config: &Config) {
        for device in config
            .devices
            .iter()
            .filter(|device| config.api.is_some() || device.standby.is_some())
        {
            let noted = config
                .history
                .iter()
                .try_for_each(|path| provisioning::note_configured(path, device));
            if let Err(error) = noted {
                self.log
                    .write(log::Level::Warn, &format!("{}: api: {error}", device.name));
            }
        }
    }

    /// Saves the state of each device that has a `state-file`, and logs what becomes of that. The API stops
    /// first, since the files would undo its later changes.
    pub fn save_state(&mut self) {
        self.api = None;
        for (name, path) in &self.state_files {
            let saved = Client::connect().and_then(|mut client| {
                let device = client.device(name)?;
                crate::state::save(&mut client, &device, path)
            });
            match saved {
                Ok(mappings) => self.log.write(
                    log::Level::Info,
                    &format!("{name}: saved: mappings {mappings}"),
                ),
                Err(error) => self.log.write(
                    log::Level::Error,
                    &format!("{name}: cannot save the state: {error}"),
                ),
            }
        }
    }

    /// The devices exist now, so what an earlier daemon has saved is outdated from here on.
    fn adopt_state_files(&mut self, config: &Config) {
        self.state_files = (config.devices.iter())
            .filter_map(|device| Some((device.name.clone(), device.state_file.clone()?)))
            .collect();
        (self.state_files.iter()).for_each(|(_, path)| drop(std::fs::remove_file(path)));
    }

    fn serve_api(&mut self, wanted: Option<ApiConfig>) -> Result<()> {
        if self.api.as_ref().map(|api| &api.config) != wanted.as_ref() {
            // The old socket closes first, since the new one may have its address.
            self.api = None;
            let reporter = Reporter::new("", self.counters.clone(), self.log);
            self.api = wanted
                .map(|config| Api::start(config, reporter))
                .transpose()?;
        }
        Ok(())
    }

    fn pair_only(&mut self, wanted: Vec<(String, StandbyConfig)>) -> Result<()> {
        self.standbys
            .retain(|standby| wanted.contains(&standby.assignment));
        let started = wanted.into_iter().try_for_each(|assignment| {
            if self
                .standbys
                .iter()
                .all(|standby| standby.assignment != assignment)
            {
                let reporter = Reporter::new(&assignment.0, self.counters.clone(), self.log);
                self.standbys.push(Standby::start(assignment, reporter)?);
            }
            Ok(())
        });
        (self.counters).set_pairs(
            self.standbys
                .iter()
                .map(|standby| standby.shared.clone())
                .collect(),
        );
        started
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
