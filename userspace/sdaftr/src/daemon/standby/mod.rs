// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps a device's NAT in step with the same device on another node, its *partner*.
//!
//! The two daemons are equals: each sends what its own packets and commands have changed, and neither
//! decides which node gets the traffic. `channel` is their encrypted connection, and `rounds` their
//! exchange over it, with the API's `changes`. `status` watches the device's traffic, which tells the node's role.

mod changes;
mod channel;
mod rounds;
mod status;

use std::net::Shutdown;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use log::Level;

use super::report::Reporter;
use crate::client::Client;
use crate::config::StandbyConfig;
use channel::Endpoint;
use rounds::Rounds;
use sdaftr_common::error::{Error, Result};

pub use status::PairStatus;
pub(super) use status::Shared;

const SERVICE: &str = "standby";

const EVENTS: [&str; 8] = [
    "connected",
    "disconnected",
    "refused",
    "mapping-received",
    "left-out",
    "block-conflict",
    "options-differ",
    "change-refused",
];

/// The pause before the next attempt to reach the partner.
const RETRY: Duration = Duration::from_millis(250);

/// The handle of a device's threads. Dropping it stops them.
pub(super) struct Standby {
    pub(super) assignment: (String, StandbyConfig),
    pub(super) shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

impl Standby {
    /// Opens the socket, if this is the second node. The device need not exist yet.
    pub(super) fn start(
        assignment: (String, StandbyConfig),
        mut reporter: Reporter,
    ) -> Result<Self> {
        reporter.declare(SERVICE, &EVENTS);
        let endpoint = Endpoint::open(&assignment.1)?;
        let shared = Arc::new(Shared::new(&assignment.0, assignment.1.history.clone()));
        let (watched, exchanged) = (shared.clone(), shared.clone());
        let threads = vec![
            std::thread::spawn(move || watched.watch_traffic()),
            std::thread::spawn(move || keep_in_step(&endpoint, &exchanged, &mut reporter)),
        ];
        Ok(Self {
            assignment,
            shared,
            threads,
        })
    }
}

impl Drop for Standby {
    fn drop(&mut self) {
        let mut state = self.shared.lock();
        state.is_stopped = true;
        state
            .socket
            .iter()
            .for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
        drop(state);
        self.threads
            .drain(..)
            .for_each(|thread| drop(thread.join()));
    }
}

fn keep_in_step(endpoint: &Endpoint, shared: &Shared, reporter: &mut Reporter) {
    let mut last_cause = String::new();
    while !shared.lock().is_stopped {
        let outcome = converse(endpoint, shared, reporter);
        let (was_connected, is_stopped) = shared.note_disconnected();
        match outcome {
            _ if is_stopped => return,
            Err(error) if was_connected => {
                last_cause.clear();
                let message = format!("out of touch with the partner: {error}");
                reporter.log(Level::Warn, (SERVICE, "disconnected"), message);
            }
            // The health check reports a missing device or module, so the log does not.
            Ok(()) | Err(Error::NoSuchDevice(_) | Error::ModuleNotLoaded) => {}
            Err(error) if error.to_string() == last_cause => reporter.add((SERVICE, "refused"), 1),
            Err(error) => {
                last_cause = error.to_string();
                reporter.log(Level::Warn, (SERVICE, "refused"), error);
            }
        }
        std::thread::sleep(RETRY);
    }
}

/// Connects, and exchanges rounds until that fails. Returns at once if the partner has not called.
fn converse(endpoint: &Endpoint, shared: &Shared, reporter: &mut Reporter) -> Result<()> {
    let mut client = Client::connect()?;
    let device = client.device(&shared.device)?;
    if !shared.is_ready(&device) {
        return Ok(());
    }
    let Some(socket) = endpoint.reach()? else {
        return Ok(());
    };
    let mut state = shared.lock();
    if state.is_stopped {
        return Ok(());
    }
    state.socket = socket.try_clone().ok();
    drop(state);
    let channel = endpoint.secure(socket)?;
    Rounds::new(channel, client, device, shared, reporter).run(endpoint.is_first())
}
