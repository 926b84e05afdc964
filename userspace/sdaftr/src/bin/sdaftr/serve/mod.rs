// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr serve`

mod history_writer;
mod http;
mod metrics;
mod status;

use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, SystemTime};

use sd_notify::NotifyState;
use sdaftr::config::Config;
use sdaftr::{Changes, Client, Feeds, Services, Watch};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use crate::output::{invalid, Outcome};
use history_writer::HistoryWriter;
use http::Endpoint;
use status::Shared;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration, in TOML. SIGHUP reads it again
    file: PathBuf,
}

struct Daemon {
    services: Services,
    status: Shared,
    endpoint: Option<Endpoint>,
    history_writer: Option<HistoryWriter>,
    watch: Watch,
}

pub fn run(Arguments { file }: Arguments) -> Outcome {
    if file == Path::new("-") {
        return Err(invalid("serve needs a file that it can read again"));
    }
    let signals = signals().map_err(|source| sdaftr::Error::Io {
        what: "signals".into(),
        source,
    })?;
    let status = Shared::default();
    let services = Services::with_log_crate(status.lock().services.clone());
    let mut daemon = Daemon {
        services,
        status,
        endpoint: None,
        history_writer: None,
        watch: Watch::default(),
    };
    daemon.load(&file)?;
    check_health(&mut daemon.watch, &daemon.status);
    let _ = sd_notify::notify(&[NotifyState::Ready]);
    log::info!("ready");
    loop {
        match signals.recv_timeout(CHECK_INTERVAL) {
            Ok(SIGHUP) => daemon.reload(&file),
            Ok(SIGINT | SIGTERM) => break,
            _ => check_health(&mut daemon.watch, &daemon.status),
        }
    }
    log::info!("stopping; forwarding goes on");
    daemon.services.save_state();
    daemon.feeds().end();
    Ok(())
}

/// Catches the daemon's signals. SIGXFSZ is among them, so that a limit on file sizes acts as a
/// full disk does.
fn signals() -> std::io::Result<Receiver<i32>> {
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM, SIGXFSZ])?;
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || signals.forever().try_for_each(|signal| sender.send(signal)));
    Ok(receiver)
}

impl Daemon {
    /// Applies all of the configuration, or none of it.
    fn load(&mut self, file: &Path) -> sdaftr::Result<()> {
        let config = Config::read(file)?;
        config
            .warnings
            .iter()
            .for_each(|warning| log::warn!("{warning}"));
        let mut client = Client::connect()?;
        let changes = Changes::plan(&mut client, &config, false)?;
        let described: Vec<_> = changes
            .describe()
            .map(|(device, change)| format!("{device}: {change}"))
            .collect();

        let is_listening = self.endpoint.as_ref().map(Endpoint::address) == config.listen;
        let is_recording = match (&self.history_writer, &config.history) {
            (Some(history_writer), Some(path)) => history_writer.keeps(path),
            (history_writer, path) => history_writer.is_none() && path.is_none(),
        };
        let new_history = config.history.as_ref().filter(|_| !is_recording);
        let history_writer = new_history
            .map(|path| HistoryWriter::start(path, config.retention, &self.status))
            .transpose()?;
        let old_address = self.endpoint.as_ref().map(Endpoint::address);
        let applied = match is_listening {
            true => Ok(()),
            false => self.listen(config.listen),
        };
        let carry_out = || changes.carry_out(&mut client);
        match applied.and_then(|()| self.services.reconfigure(&config, carry_out)) {
            Ok(watch) => self.watch = watch,
            Err(error) if is_listening => return Err(error),
            Err(error) => return self.listen(old_address).and(Err(error)),
        }

        described.iter().for_each(|change| log::info!("{change}"));
        if !is_recording {
            self.feeds().stop();
            self.history_writer = history_writer;
        }
        self.feeds().reconfigure(&config);
        self.history_writer
            .iter()
            .for_each(|history_writer| history_writer.set_retention(config.retention));
        let mut status = self.status.lock();
        (status.loaded_at, status.reload_failed) = (Some(SystemTime::now()), false);
        status.is_recording = status
            .is_recording
            .filter(|_| self.history_writer.is_some());
        Ok(())
    }

    fn feeds(&self) -> Feeds {
        self.status.lock().feeds.clone()
    }

    /// Moves the HTTP endpoint. The old address closes first, since the new one may overlap it.
    fn listen(&mut self, address: Option<std::net::SocketAddr>) -> sdaftr::Result<()> {
        self.endpoint = None;
        self.endpoint = address
            .map(|address| Endpoint::open(address, &self.status))
            .transpose()?;
        Ok(())
    }

    fn reload(&mut self, file: &Path) {
        let (mut old, status) = (std::mem::take(&mut self.watch), self.status.clone());
        // Health checks go on during the load, since a large table takes minutes.
        let loaded = std::thread::scope(|scope| {
            let (_loading, ended) = mpsc::channel::<()>();
            let old = &mut old;
            scope.spawn(move || {
                while ended.recv_timeout(CHECK_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                    check_health(old, &status);
                }
            });
            self.load(file)
        });
        if loaded.is_err() {
            self.watch = old;
        }
        self.status.lock().reload_failed = loaded.is_err();
        check_health(&mut self.watch, &self.status);
        match loaded {
            Ok(()) => log::info!("reloaded"),
            Err(error) => log::error!("reload failed, and the old configuration stays: {error}"),
        }
    }
}

fn check_health(watch: &mut Watch, status: &Shared) {
    let services = status.lock().services.clone();
    for pair in services.pairs() {
        watch.set_catching_up(&pair.device, pair.is_catching_up);
    }
    let health = watch.check();
    let old = std::mem::replace(&mut status.lock().health, health.clone());
    for (device, warnings) in health.iter().filter(|&device| !old.contains(device)) {
        match warnings.first() {
            None => log::info!("{device}: healthy"),
            Some(warning) => log::warn!("{device}: unhealthy: {}", warning.message),
        }
    }
}
