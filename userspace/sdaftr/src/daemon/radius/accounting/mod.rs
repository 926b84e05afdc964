// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The accounting listener (RFC 2866), which learns from the BNG who has which prefix.
//!
//! `sessions` decides what a record means. The table is changed next, then the change is stored, and
//! only then is the record acknowledged. A crash in between makes the BNG send the record again.

mod ending;
pub(super) mod sessions;

use log::Level;
use std::collections::BTreeSet;
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::time::SystemTime;

use sdaftr_engine::table::row::MAX_LABEL_LEN;
use sdaftr_protocols::radius::accounting::{Record, Status};
use sdaftr_protocols::radius::{attribute, code, Attributes, Packet};

use super::listener::Listener;
use super::queries::{Query, Question};
use super::{rows, Cause, Radius, SERVICE};
use crate::client::profiles::is_known;
use crate::daemon::report::Reporter;
use crate::daemon::worker::Kernel;
use crate::history::accounts::AccountStore;
use crate::history::{micros, Micros};
use crate::model::{Prefix, Row};
use ending::Ending;
use sdaftr_common::error::{Error, Result};
use sessions::{Outcome, Sessions, MEMORY};

/// The records that share one write to the disk.
const BATCH: usize = 1024;

/// No more records are taken while this many changes cannot be stored, as on a full disk.
const MAX_UNSAVED: usize = 100_000;

pub(super) struct Accounting {
    listener: Listener,
    store: AccountStore,
    pub(super) sessions: Sessions,
    /// The prefixes whose rows are still to be asked for.
    unasked: BTreeSet<Prefix>,
    /// The prefixes that have lost their subscribers, and whose rows and state are still to be ended.
    uncleared: Vec<Prefix>,
}

/// An account's name, cut to fit a row's `id`.
fn as_label(name: &str) -> &str {
    let len = (0..=MAX_LABEL_LEN).rfind(|&len| name.is_char_boundary(len));
    &name[..len.unwrap_or(0)]
}

fn now() -> Micros {
    micros(SystemTime::now())
}

fn remembered_since() -> Micros {
    now() - MEMORY.as_micros() as Micros
}

impl Accounting {
    pub(super) fn open(address: SocketAddr, history: Option<&Path>, device: &str) -> Result<Self> {
        let (listener, store) = (
            Listener::open(address)?,
            AccountStore::open(history, device)?,
        );
        Ok(Self {
            sessions: Sessions::new(store.load(remembered_since())?),
            listener,
            store,
            unasked: BTreeSet::new(),
            uncleared: Vec::new(),
        })
    }

    pub(super) fn socket(&self) -> Option<&UdpSocket> {
        self.has_room().then(|| self.listener.socket())
    }

    fn has_room(&self) -> bool {
        self.sessions.unsaved.len() < MAX_UNSAVED
    }

    /// Puts a prefix back in the queue, after no server has answered about it.
    pub(super) fn ask_again(&mut self, prefix: Prefix) {
        self.unasked.insert(prefix);
    }

    /// Whether the records give this subscriber's row, so that no server is asked about it.
    pub(super) fn gives_row_of(&self, subscriber: Prefix) -> bool {
        let mut accounts = self.sessions.overlapping(subscriber);
        accounts.any(|(_, account)| account.row.is_some())
    }

    /// Notes that a subscriber's row no longer is the one that the records gave.
    pub(super) fn forget_row(&mut self, subscriber: Prefix) {
        let prefixes: Vec<_> = self
            .sessions
            .overlapping(subscriber)
            .map(|(prefix, _)| prefix)
            .collect();
        prefixes
            .into_iter()
            .for_each(|prefix| self.sessions.set_row(prefix, None));
    }

    /// Notes a subscriber's new profile in its stored row, which a new device gets.
    pub(super) fn note_profile(&mut self, subscriber: Prefix, profile: Option<Box<str>>) {
        let accounts = self.sessions.overlapping(subscriber);
        let rows: Vec<_> = accounts
            .filter_map(|(prefix, account)| Some((prefix, account.row.clone()?)))
            .collect();
        for (prefix, row) in rows {
            let profile = profile.clone();
            self.sessions.set_row(prefix, Some(Row { profile, ..row }));
        }
    }

    /// Ends the session that has a prefix.
    pub(super) fn disconnect(&mut self, prefix: Prefix) {
        self.uncleared
            .extend(self.sessions.disconnect(prefix, now()));
    }

    /// The `id` for a row of this subscriber.
    pub(super) fn label_for(&self, subscriber: Prefix) -> Box<str> {
        let mut accounts = self.sessions.overlapping(subscriber);
        as_label(accounts.next().map_or("", |(_, account)| &account.name)).into()
    }

    /// Whether a record about `one` subscriber is later than every record about the `other`.
    fn has_later_record(&self, one: Prefix, other: Prefix) -> bool {
        let [one, other] = [one, other].map(|subscriber| {
            let accounts = self.sessions.overlapping(subscriber);
            accounts.map(|(_, account)| account.last_event).max()
        });
        one > other
    }

    /// Stores the changes, and then acknowledges their records.
    pub(super) fn save(&mut self, reporter: &mut Reporter) {
        if !self.sessions.unsaved.is_empty() {
            if let Err(error) = self.store.save(&self.sessions.unsaved, remembered_since()) {
                let message =
                    format!("accounting records wait to be stored and acknowledged: {error}");
                return reporter.log_rarely(Level::Warn, (SERVICE, "accounting-delayed"), message);
            }
            self.sessions.unsaved = Vec::new();
        }
        self.listener.send_replies();
    }
}

impl Radius {
    /// Brings back the rows of the stored accounts, which a reboot or a new device has lost.
    pub(super) fn restore_accounts(
        &mut self,
        kernel: &mut Kernel,
        reporter: &mut Reporter,
    ) -> Result<()> {
        let accounts = self
            .accounting
            .iter()
            .flat_map(|accounting| accounting.sessions.accounts());
        let lacking =
            accounts.filter(|&(prefix, _)| self.refreshes.overlapping(prefix).next().is_none());
        let lacking: Vec<_> = lacking
            .map(|(prefix, account)| (prefix, account.row.clone()))
            .collect();
        let profiles = kernel.client.profiles(&kernel.device)?;
        let mut names = lacking
            .iter()
            .filter_map(|(_, row)| row.as_ref()?.profile());
        // `apply` brings a new device up only when that has its profiles.
        if !kernel.device.up && names.any(|name| !is_known(name, &profiles)) {
            return Err(Error::NoSuchDevice(kernel.device.name.clone()));
        }
        for (prefix, row) in lacking {
            match row.filter(|row| self.config.covers(row)) {
                Some(mut row) => {
                    row.profile.take_if(|name| !is_known(name, &profiles));
                    self.add_reported_row(kernel, row, reporter)
                }
                None => self
                    .accounting
                    .iter_mut()
                    .for_each(|accounting| accounting.ask_again(prefix)),
            }
        }
        Ok(())
    }

    /// Takes in the records that wait.
    pub(super) fn take_records(
        &mut self,
        kernel: &mut Kernel,
        reporter: &mut Reporter,
    ) -> Result<()> {
        let Some(accounting) = &mut self.accounting else {
            return Ok(());
        };
        let room = if accounting.has_room() { BATCH } else { 0 };
        let requests =
            accounting
                .listener
                .requests(room, reporter, "accounting-ignored", |bytes, sender| {
                    if !self.config.accounting_clients.contains(&sender) {
                        return Err("it is in neither servers nor accounting-clients");
                    }
                    let request = Packet::read(bytes, &self.config.accounting_secret, [0; 16]);
                    let request = request.ok_or("a wrong secret")?;
                    match request.code {
                        code::ACCOUNTING_REQUEST => {
                            Ok((Record::read(&request.attributes, sender)?, request))
                        }
                        _ => Err("it is no Accounting-Request"),
                    }
                });
        for (sender, (record, request)) in requests {
            let is_repeated =
                |accounting: &mut Accounting| accounting.listener.repeat_reply(sender, &request);
            if self.accounting.as_mut().is_some_and(is_repeated) {
                continue;
            }
            match record {
                Some(record) => self.take_record(kernel, record, &request.attributes, reporter)?,
                None => reporter.count((SERVICE, "accounting-other")),
            }
            let echoed = request
                .attributes
                .0
                .iter()
                .filter(|(kind, _)| *kind == attribute::PROXY_STATE);
            let response = Packet {
                code: code::ACCOUNTING_RESPONSE,
                attributes: Attributes(echoed.cloned().collect()),
                ..request
            };
            if let Some(accounting) = &mut self.accounting {
                accounting
                    .listener
                    .queue_reply(sender, &response, &self.config.accounting_secret);
            }
        }
        self.clear_ended(kernel)?;
        self.accounting
            .iter_mut()
            .for_each(|accounting| accounting.save(reporter));
        self.ask_for_accounts(reporter);
        Ok(())
    }

    fn take_record(
        &mut self,
        kernel: &mut Kernel,
        mut record: Record,
        attributes: &Attributes,
        reporter: &mut Reporter,
    ) -> Result<()> {
        let mut row = rows::read(attributes, &self.config, kernel).unwrap_or_else(|error| {
            let message = format!(
                "refused the binding of the session {:?}: {error}",
                record.session
            );
            reporter.log_rarely(Level::Warn, (SERVICE, "bad-answer"), message);
            None
        });
        // A BNG reports its own filters too, so a name that is no profile is passed over.
        if let Some(row) = &mut row {
            row.profile = rows::profile(attributes, kernel).ok().flatten();
        }
        // A B4 can also lie outside the delegated prefix, as on the WAN's link.
        let bound = row.as_ref().map(|row| row.fields.subscriber());
        record
            .prefixes
            .extend(bound.filter(|bound| record.prefixes.iter().all(|own| !own.overlaps(*bound))));
        if let Some(accounting) = self.accounting.as_ref().filter(|_| row.is_none()) {
            record
                .prefixes
                .extend(accounting.sessions.unnamed_bindings(&record));
        }
        let outcome = self
            .accounting
            .as_mut()
            .and_then(|accounting| accounting.sessions.take(&record, now()));
        let (
            Some(Outcome {
                ended,
                begun,
                stopped,
            }),
            Some(accounting),
        ) = (outcome, &mut self.accounting)
        else {
            let message = format!(
                "a record of the session {:?} is not acted on: later ones are known, or its BNG's clock is behind",
                record.session
            );
            reporter.log_rarely(Level::Info, (SERVICE, "accounting-outdated"), message);
            return Ok(());
        };
        accounting.uncleared.extend(ended);
        for prefix in stopped {
            // A row under another name may be the next subscriber's, which only a server can tell.
            let is_anothers = |(_, (_, id)): &(Prefix, &(_, Box<str>))| {
                !id.is_empty() && !record.name.is_empty() && as_label(&record.name) != &**id
            };
            let other = self
                .refreshes
                .overlapping(prefix)
                .find(is_anothers)
                .map(|(other, _)| other);
            match other {
                Some(other) => self.refreshes.hurry(other),
                None => accounting.uncleared.push(prefix),
            }
        }
        accounting.unasked.extend(begun);
        self.clear_ended(kernel)?;
        let (event, row) = match record.status {
            Status::Start => ("accounting-start", row),
            Status::InterimUpdate => ("accounting-interim", row),
            Status::Stop => ("accounting-stop", None),
            Status::Restart => ("accounting-restart", None),
        };
        row.into_iter()
            .for_each(|row| self.add_reported_row(kernel, row, reporter));
        reporter.count((SERVICE, event));
        Ok(())
    }

    /// Puts the row of an account in the table. The BNG has the last word, so rows from RADIUS that
    /// are in the way go, unless later records are about them.
    fn add_reported_row(&mut self, kernel: &mut Kernel, mut row: Row, reporter: &mut Reporter) {
        let Some(accounting) = &mut self.accounting else {
            return;
        };
        let subscriber = row.subscriber();
        let Some((prefix, _)) = accounting.sessions.overlapping(subscriber).next() else {
            return;
        };
        (row.label, row.fields.is_dynamic) = (accounting.label_for(subscriber), true);
        match self.force_row(kernel, &mut row, prefix, reporter) {
            Ok(()) => self
                .accounting
                .iter_mut()
                .for_each(|accounting| accounting.sessions.set_row(prefix, Some(row.clone()))),
            Err(error) => {
                let message = format!("refused the binding of {subscriber}: {error}");
                reporter.log_rarely(Level::Warn, (SERVICE, "bad-answer"), message);
            }
        }
    }

    fn force_row(
        &mut self,
        kernel: &mut Kernel,
        row: &mut Row,
        prefix: Prefix,
        reporter: &Reporter,
    ) -> Result<()> {
        let subscriber = row.subscriber();
        // Most rows meet nothing in their way, and for them one request to the module is enough.
        let mut own: Vec<_> = self
            .refreshes
            .overlapping(prefix)
            .map(|(own, _)| own)
            .collect();
        let is_new = if own.is_empty() && kernel.client.add_row(&kernel.device, row).is_ok() {
            true
        } else {
            let replaced = own.pop();
            // A record that names no profile leaves the one that a CoA request has set.
            let present = replaced.map(|old| rows::dynamic(kernel, old)).transpose()?;
            let kept = present.into_iter().flatten().find_map(|old| old.profile);
            row.profile = row.profile.take().or(kept);
            let is_new = loop {
                let rival = match rows::rival(kernel, row, replaced)?.filter(Row::is_dynamic) {
                    Some(rival) => rival,
                    None => match rows::install(kernel, row, replaced) {
                        Ok(is_new) => break is_new,
                        Err(error) => rows::inner_rival(kernel, row, replaced)?
                            .filter(Row::is_dynamic)
                            .ok_or(error)?,
                    },
                };
                self.evict(kernel, rival.subscriber(), prefix, reporter)?;
            };
            replaced.and_then(|old| self.refreshes.remove(&old));
            is_new
        };
        self.queries.cancel(subscriber);
        self.note_row(row, Question::Prefix(prefix), None, is_new, reporter);
        Ok(())
    }

    /// Removes the row of a rival, whose ports the account of `prefix` needs.
    fn evict(
        &mut self,
        kernel: &mut Kernel,
        rival: Prefix,
        prefix: Prefix,
        reporter: &Reporter,
    ) -> Result<()> {
        let is_later = |accounting: &Accounting| accounting.has_later_record(rival, prefix);
        match self.accounting.as_ref().is_some_and(is_later) {
            true => Err(Error::Invalid(format!(
                "a later record has given its ports to {rival}"
            ))),
            false => self.remove(
                kernel,
                rival,
                "accounting has given its ports away",
                reporter,
            ),
        }
    }

    /// Ends all that the subscribers who have gone still have.
    pub(super) fn clear_ended(&mut self, kernel: &mut Kernel) -> Result<()> {
        let Some(accounting) = &mut self.accounting else {
            return Ok(());
        };
        let (mut ending, mut gone) = (Ending::new(kernel, accounting.uncleared.len())?, Vec::new());
        // A prefix leaves the list only once it is cleared, so that an error loses nothing.
        while let Some(&prefix) = accounting.uncleared.last() {
            self.queries.cancel(prefix);
            ending.end(prefix)?;
            gone.extend(self.refreshes.remove_overlapping(prefix));
            accounting.uncleared.pop();
        }
        gone.into_iter()
            .for_each(|subscriber| self.unblock(subscriber));
        Ok(())
    }

    /// Asks for the rows of new accounts, as fast as the servers answer.
    fn ask_for_accounts(&mut self, reporter: &Reporter) {
        while let Some(prefix) = self
            .accounting
            .as_mut()
            .and_then(|accounting| accounting.unasked.pop_first())
        {
            let lacks_row = |accounting: &Accounting| {
                accounting
                    .sessions
                    .overlapping(prefix)
                    .any(|(_, account)| account.row.is_none())
            };
            let is_served = self
                .config
                .ipv6
                .iter()
                .any(|served| served.bits.overlaps(prefix.bits));
            if self.config.servers.is_empty()
                || !is_served
                || !self.accounting.as_ref().is_some_and(lacks_row)
            {
                continue;
            }
            let query = Query {
                about: Question::Prefix(prefix),
                refreshes: self
                    .refreshes
                    .overlapping(prefix)
                    .next()
                    .map(|(own, _)| own),
            };
            if !self.send(query, Cause::Accounting, reporter) {
                return self
                    .accounting
                    .iter_mut()
                    .for_each(|accounting| accounting.ask_again(prefix));
            }
        }
    }
}
