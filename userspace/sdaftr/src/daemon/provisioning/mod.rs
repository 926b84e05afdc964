// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Changes subscribers and reservations in a device and in the journal together.
//!
//! For `subscribers`, the journal is the authority: `apply` brings the device in line with it, and the
//! two nodes of a pair exchange its entries. For `reservations`, the device is, since they end with their
//! rows and travel with the NAT's state. The journal then follows the device, and speaks only when the
//! device is new. The `keeper` sees to that every few seconds.

mod keeper;
mod partner;
mod refusal;
mod reservations;
mod subscribers;

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;

use crate::client::Client;
use crate::history::journal::{Gate, Journal, JournalEntry};
use crate::model::{Device, Prefix};
use sdaftr_common::error::{Error, Result};

pub(super) use keeper::Keeper;
pub(super) use refusal::{Kind, Refusal};
pub(super) use reservations::{Origin, Reserved};
pub(super) use subscribers::note_configured;

/// The right to change one device and the journal.
pub(super) struct Provisioner {
    pub(super) client: Client,
    pub(super) device: Device,
    pub(super) journal: Journal,
    history: PathBuf,
    /// Tells this device from any earlier one of its name.
    incarnation: String,
    _gate: Gate,
}

impl Provisioner {
    /// Waits for up to `timeout` while a configuration is being applied.
    pub(super) fn open(history: &Path, name: &str, timeout: Duration) -> Result<Self, Refusal> {
        let gate = Gate::enter(history, timeout)?;
        let gate =
            gate.ok_or_else(|| Kind::Busy.with("a configuration is being applied. Try again"))?;
        let mut client = Client::connect()?;
        let device = client.device(name)?;
        Ok(Self {
            journal: Journal::open(history)?,
            history: history.into(),
            incarnation: incarnation(&device)?,
            client,
            device,
            _gate: gate,
        })
    }

    /// An entry about what the device has now.
    fn entry(
        &self,
        subscriber: Prefix,
        actor: &str,
        value: Option<&impl Serialize>,
    ) -> JournalEntry {
        JournalEntry {
            seen_in: Some(self.incarnation.clone()),
            ..JournalEntry::new(&self.device.name, subscriber, actor, value)
        }
    }

    /// Writes an entry and makes its change, or does neither.
    fn record(
        &mut self,
        entry: &JournalEntry,
        change: impl FnOnce(&mut Self) -> Result<()>,
        take_back: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.journal.begin()?;
        self.journal.append(entry)?;
        change(self)?;
        self.journal.commit().inspect_err(|_| {
            if let Err(error) = take_back(self) {
                log::error!(
                    "{}: cannot take back a change of {}: {error}",
                    entry.device,
                    entry.subscriber
                );
            }
        })
    }
}

pub(super) fn incarnation(device: &Device) -> Result<String> {
    const BOOT: &str = "/proc/sys/kernel/random/boot_id";
    let boot = std::fs::read_to_string(BOOT).map_err(Error::io(BOOT))?;
    Ok(format!(
        "{} {} {}",
        boot.trim(),
        sdaftr_common::netns::identity()?,
        device.ifindex
    ))
}
