// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A node's role and lag, which its threads share with the metrics and the health check.

use std::net::TcpStream;
use std::path::PathBuf;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use sdaftr_engine::counters::Reason;
use sdaftr_engine::nat::Share;

use crate::client::Client;
use crate::model::{Device, OptionValue};
use sdaftr_common::error::Result;

/// How often the device's counters are read.
const WATCH_INTERVAL: Duration = Duration::from_millis(250);

/// A node stays active for this long after its last packet.
const ACTIVE_TIME: Duration = Duration::from_secs(3);

/// A new device waits this long for its partner, before it serves without the partner's state.
const PARTNER_WAIT: Duration = Duration::from_secs(15);

/// How a device stands toward its partner.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PairStatus {
    /// The device's name.
    pub device: String,
    /// Whether subscribers have sent through this node in the last few seconds.
    pub is_active: bool,
    /// Whether the partner is connected, and says the same of itself.
    pub partner_is_active: bool,
    /// Whether the partner is connected.
    pub is_connected: bool,
    /// Whether the node lacks so much of its partner's state that it should draw no traffic.
    pub is_catching_up: bool,
    /// The age of the newest state that the partner has confirmed, or else that of the daemon.
    pub lag: Duration,
}

#[derive(Debug)]
pub(in crate::daemon) struct Shared {
    pub(super) device: String,
    pub(super) history: Option<PathBuf>,
    state: Mutex<State>,
}

#[derive(Debug)]
pub(super) struct State {
    pub(super) is_stopped: bool,
    /// The present connection, so that a stop need not wait for the partner.
    pub(super) socket: Option<TcpStream>,
    pub(super) partner_is_active: bool,
    is_connected: bool,
    is_in_step: bool,
    confirmed: Instant,
    last_traffic: Option<Instant>,
    /// Since when the device has been ready, and without its partner's state.
    fresh_since: Option<Instant>,
}

impl Shared {
    pub(super) fn new(device: &str, history: Option<PathBuf>) -> Self {
        let state = State {
            is_stopped: false,
            socket: None,
            partner_is_active: false,
            is_connected: false,
            is_in_step: false,
            confirmed: Instant::now(),
            last_traffic: None,
            fresh_since: None,
        };
        Self {
            device: device.into(),
            history,
            state: Mutex::new(state),
        }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether a device can take its partner's state. A paired device is brought up only when it has its
    /// table and its pool.
    pub(super) fn is_ready(&self, device: &Device) -> bool {
        device.up
            && device
                .options
                .get("pair")
                .is_some_and(|pair| pair != OptionValue::Word("none"))
    }

    pub(super) fn is_active(&self) -> bool {
        self.lock().is_active()
    }

    pub(in crate::daemon) fn status(&self) -> PairStatus {
        let state = self.lock();
        let awaits_partner = state
            .fresh_since
            .is_some_and(|since| since.elapsed() < PARTNER_WAIT);
        let is_behind = state.is_connected
            && !state.is_in_step
            && (state.partner_is_active || state.fresh_since.is_some());
        PairStatus {
            device: self.device.clone(),
            is_active: state.is_active(),
            partner_is_active: state.partner_is_active,
            is_connected: state.is_connected,
            is_catching_up: is_behind && !state.is_active() || awaits_partner,
            lag: state.confirmed.elapsed(),
        }
    }

    pub(super) fn note_connected(&self, partner_is_active: bool) {
        let mut state = self.lock();
        (state.is_connected, state.partner_is_active) = (true, partner_is_active);
    }

    /// Notes that the partner has all that this node had at a time. Tells whether the node has just come
    /// into step.
    pub(super) fn note_confirmed(&self, time: Instant, is_in_step: bool) -> bool {
        let mut state = self.lock();
        let is_news = is_in_step && !state.is_in_step;
        state.confirmed = time;
        state.is_in_step |= is_in_step;
        state.fresh_since = state.fresh_since.filter(|_| !state.is_in_step);
        is_news
    }

    /// Tells whether the partner had been connected, and whether the threads are to stop.
    pub(super) fn note_disconnected(&self) -> (bool, bool) {
        let mut state = self.lock();
        (state.socket, state.is_in_step, state.partner_is_active) = (None, false, false);
        (std::mem::take(&mut state.is_connected), state.is_stopped)
    }

    /// Follows the device's counters until the threads are to stop.
    pub(super) fn watch_traffic(&self) {
        while !self.lock().is_stopped {
            // The exchange reports what goes wrong with the device.
            let _ = self.watch_device();
            std::thread::sleep(WATCH_INTERVAL);
        }
    }

    /// Reads the device now, so that the health check knows at once of one that is new.
    pub(in crate::daemon) fn look(&self) -> Result<(Client, Device)> {
        let mut client = Client::connect()?;
        let device = client.device(&self.device)?;
        let mut state = self.lock();
        if self.is_ready(&device) && device.share == Some(Share::Nothing) && !state.is_in_step {
            state.fresh_since.get_or_insert_with(Instant::now);
        }
        Ok((client, device))
    }

    fn watch_device(&self) -> Result<()> {
        let (mut client, mut device) = self.look()?;
        while self.is_ready(&device) && !self.lock().is_stopped {
            let before = demand(&device);
            std::thread::sleep(WATCH_INTERVAL);
            // A device that has gone takes its wait along.
            client
                .refresh(&mut device)
                .inspect_err(|_| self.lock().fresh_since = None)?;
            if demand(&device) != before {
                self.lock().last_traffic = Some(Instant::now());
            }
        }
        Ok(())
    }
}

impl State {
    fn is_active(&self) -> bool {
        self.last_traffic
            .is_some_and(|last| last.elapsed() < ACTIVE_TIME)
    }
}

/// The packets from subscribers that a device has forwarded, or would have with a larger share.
fn demand(device: &Device) -> u64 {
    let drops = device.upstream.drops.iter();
    let for_want_of_blocks = drops.filter(|drops| drops.name == Reason::NoFreeBlock.name());
    device.upstream.forwarded.packets + for_want_of_blocks.map(|drops| drops.value).sum::<u64>()
}
