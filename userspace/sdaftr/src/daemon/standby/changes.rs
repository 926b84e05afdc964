// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Exchanges the subscribers that either node's API has changed. The later change of a subscriber wins.
//!
//! A connection starts with each subscriber's last change, so nothing needs confirming. Trouble with the
//! journal never stops the exchange of the NAT's state: the changes wait for a later round.

use std::path::PathBuf;
use std::time::Duration;

use log::Level;
use sdaftr_protocols::standby::Message;

use super::channel::Channel;
use super::SERVICE;
use crate::daemon::provisioning::{incarnation, Provisioner, Refusal};
use crate::daemon::report::Reporter;
use crate::history::{Journal, JournalEntry};
use crate::model::Device;
use sdaftr_common::error::Result;

/// The changes of one transaction. The partner must not wait for longer than these take.
const BATCH: usize = 500;

const GATE_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Changes {
    history: Option<PathBuf>,
    reader: Option<Journal>,
    /// The id of the last entry that has been sent.
    sent: i64,
    received: Vec<JournalEntry>,
    /// Whether the received changes could not be written in this round.
    is_stuck: bool,
}

impl Changes {
    pub(super) fn new(history: Option<PathBuf>) -> Self {
        Self {
            history,
            reader: None,
            sent: 0,
            received: Vec::new(),
            is_stuck: false,
        }
    }

    pub(super) fn begin_round(&mut self) {
        self.is_stuck = false;
        if self.reader.is_none() {
            self.reader = self
                .history
                .as_deref()
                .and_then(|path| Journal::read(path).ok()?);
        }
    }

    /// Whether received changes have yet to be written.
    pub(super) fn are_waiting(&self) -> bool {
        !self.received.is_empty()
    }

    /// Sends the changes since the last call.
    pub(super) fn send(&mut self, channel: &mut Channel, device: &str) -> Result<()> {
        let read = self
            .reader
            .as_ref()
            .and_then(|journal| journal.subscribers(device, self.sent, u32::MAX).ok());
        for entry in read.unwrap_or_default() {
            channel.send(Message::Change(
                &serde_json::to_vec(&entry).unwrap_or_default(),
            ))?;
            self.sent = entry.id;
        }
        Ok(())
    }

    /// Takes a change of the partner, and tells whether a batch is full.
    pub(super) fn receive(&mut self, json: &[u8]) -> bool {
        self.received.extend(serde_json::from_slice(json).ok());
        self.received.len() >= BATCH
    }

    /// Writes the received changes into the journal and the device.
    pub(super) fn adopt(&mut self, device: &str, reporter: &mut Reporter) {
        if self.received.is_empty() || self.is_stuck {
            return;
        }
        let causes = match &self.history {
            Some(path) => {
                Provisioner::open(path, device, GATE_TIMEOUT).and_then(|mut provisioner| {
                    provisioner.adopt(&self.received).map_err(Refusal::from)
                })
            }
            None => Ok(vec![
                "the partner's API has subscribers, and this node has no history to keep them in"
                    .into(),
            ]),
        };
        self.is_stuck = causes.is_err();
        let causes = match causes {
            Ok(causes) => {
                self.received.clear();
                causes
            }
            Err(refusal) => vec![format!("the changes of the partner's API wait: {refusal}")],
        };
        for cause in causes {
            reporter.log_rarely(Level::Warn, (SERVICE, "change-refused"), cause);
        }
    }

    /// Notes that a new device has got its reservations from a partner that has been serving, so that
    /// the journal brings back none of its older ones.
    pub(super) fn trust_partner(&self, device: &Device) -> Result<()> {
        match (&self.history, self.history.as_deref().map(Journal::read)) {
            (Some(path), Some(Ok(Some(_)))) => {
                Journal::open(path)?.note_reservations_seen(&device.name, &incarnation(device)?)
            }
            _ => Ok(()),
        }
    }
}
