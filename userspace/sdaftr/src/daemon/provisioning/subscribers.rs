// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Adds, changes and removes subscribers.

use std::collections::HashMap;
use std::path::Path;

use nix::errno::Errno;

use super::{Kind, Provisioner, Refusal};
use crate::client::profiles::is_known;
use crate::config::DeviceConfig;
use crate::history::Journal;
use crate::model::subscription::Subscription;
use crate::model::{OptionValue, Prefix, PrefixList, Row};
use sdaftr_common::error::Result;

/// Marks the journal's subscribers that a device's configuration has too. The API leaves those alone.
pub(in crate::daemon) fn note_configured(history: &Path, device: &DeviceConfig) -> Result<()> {
    let entries =
        Journal::read(history)?.map(|journal| journal.subscribers(&device.name, 0, u32::MAX));
    let entries = entries.transpose()?.unwrap_or_default().into_iter();
    let mut own: HashMap<Prefix, _> = entries
        .filter(|entry| entry.value.is_some())
        .filter_map(|entry| Some((entry.subscriber.parse().ok()?, (entry, false))))
        .collect();
    for row in device.rows.iter().flatten() {
        own.entry(row.subscriber())
            .and_modify(|(_, is_configured)| *is_configured = true);
    }
    for (prefix, (entry, is_configured)) in own {
        let is_allowed = device.allowed.contains_key(&prefix)
            && entry
                .parsed()?
                .as_ref()
                .is_some_and(Subscription::is_pooled);
        if entry.is_configured != (is_configured || is_allowed) {
            Journal::open(history)?.note_configured(&entry, !entry.is_configured)?;
        }
    }
    Ok(())
}

impl Provisioner {
    /// Gives a subscriber these terms, and tells whether it is new. Its rows must lie within `routes`.
    pub(in crate::daemon) fn put(
        &mut self,
        new: &Subscription,
        routes: &[Prefix],
        actor: &str,
    ) -> Result<bool, Refusal> {
        let is_routed = |row: &&Row| {
            routes
                .iter()
                .any(|route| route.holds(Prefix::host(row.ipv4())))
        };
        if let Some(row) = new.rows.iter().find(|row| !is_routed(row)) {
            let cause = format!(
                "{} is not in the device's routes. Add it to those in the configuration",
                row.ipv4()
            );
            return Err(Kind::Invalid.with(cause));
        }
        let old = self
            .journal
            .subscription_around(&self.device.name, new.prefix())?;
        if self.is_configured(new.prefix())? {
            return Err(Kind::Conflict.with(format!(
                "{} is in the configuration too. Change it there",
                new.prefix()
            )));
        }
        self.check(old.as_ref(), new)?;
        match old.as_ref() == Some(new) {
            true => self.change(new.prefix(), old.as_ref(), Some(new))?,
            false => self.replace(new.prefix(), old.as_ref(), Some(new), actor)?,
        }
        Ok(old.is_none())
    }

    /// Removes the subscriber who has an address.
    pub(in crate::daemon) fn delete(
        &mut self,
        address: Prefix,
        actor: &str,
    ) -> Result<(), Refusal> {
        match self
            .journal
            .subscription_around(&self.device.name, address)?
        {
            Some(old) if self.is_configured(old.prefix())? => {
                Ok(self.replace(old.prefix(), None, None, actor)?)
            }
            Some(old) => Ok(self.replace(old.prefix(), Some(&old), None, actor)?),
            None => {
                self.check_own(address, None)?;
                Err(Kind::NoSubscriber
                    .with(format!("the API has made no subscriber with {address}")))
            }
        }
    }

    fn is_configured(&self, prefix: Prefix) -> Result<bool> {
        let last = self
            .journal
            .last(&self.device.name, &prefix.to_string(), "")?;
        Ok(last.is_some_and(|entry| entry.is_configured))
    }

    fn replace(
        &mut self,
        prefix: Prefix,
        old: Option<&Subscription>,
        new: Option<&Subscription>,
        actor: &str,
    ) -> Result<()> {
        let mut entry = self.entry(prefix, actor, new);
        // The later entry wins between two nodes, so a clock that is behind must not make this one earlier.
        let last = self.journal.last(&entry.device, &entry.subscriber, "")?;
        entry.began = last.map_or(entry.began, |last| {
            entry.began.max(last.began.saturating_add(1))
        });
        self.record(
            &entry,
            |own| own.change(prefix, old, new),
            |own| own.change(prefix, new, old),
        )
    }

    /// Checks all that could be refused after the subscriber has lost a row, and with it some flows.
    pub(super) fn check(
        &mut self,
        old: Option<&Subscription>,
        new: &Subscription,
    ) -> Result<(), Refusal> {
        let (prefix, conflict) = (
            new.prefix(),
            |cause: String| Err(Kind::Conflict.with(cause)),
        );
        if let Some(other) = old
            .map(Subscription::prefix)
            .filter(|&other| other != prefix)
        {
            return conflict(format!(
                "{prefix} is a part of the subscriber {other}. Delete that first"
            ));
        }
        self.check_own(prefix, old)?;
        let profiles = self.client.profiles(&self.device)?;
        if let Some(name) = new.profile().filter(|name| !is_known(name, &profiles)) {
            return Err(Kind::Invalid.with(format!("there is no profile {name}")));
        }
        if new.is_pooled() {
            return self.check_pooled(prefix, old.is_some_and(Subscription::is_pooled));
        }
        let loses_rows = old.is_some_and(|old| !old.rows.iter().all(|row| new.has(row)));
        for row in new.rows.iter().filter(|_| loses_rows) {
            let address = Prefix::host(row.ipv4());
            let pool = self.client.prefixes(&self.device, PrefixList::Pool)?;
            if pool.iter().any(|member| member.prefix.holds(address)) {
                return conflict(format!("{} is an address of the pool", row.ipv4()));
            }
            let is_own = |&port: &u16| {
                old.iter()
                    .flat_map(|old| &old.rows)
                    .any(|own| own.fields.holds(row.ipv4(), port))
            };
            let ports = row
                .fields
                .ports
                .shape()
                .runs()
                .flat_map(|run| run.first..=run.last);
            for port in ports.filter(|port| !is_own(port)) {
                if let Some(rival) = self.client.owner(&self.device, row.ipv4(), port)? {
                    return conflict(format!(
                        "{} port {port} belongs to {}",
                        row.ipv4(),
                        rival.subscriber()
                    ));
                }
            }
        }
        Ok(())
    }

    /// Checks that all rows in a prefix are those of `own`.
    fn check_own(&mut self, prefix: Prefix, own: Option<&Subscription>) -> Result<(), Refusal> {
        let rows = self.client.rows_in(&self.device, prefix)?;
        let Some((row, _)) = rows
            .iter()
            .find(|(row, _)| !own.is_some_and(|own| own.has(row)))
        else {
            return Ok(());
        };
        Err(Kind::Conflict.with(match row.subscriber() {
            other if !other.holds(prefix) => format!("{prefix} holds another subscriber, {other}"),
            other if row.is_dynamic() => format!("{other} comes from RADIUS. Change it there"),
            other => format!("{other} comes from the table's file or a command. Change it there"),
        }))
    }

    fn check_pooled(&mut self, prefix: Prefix, was_pooled: bool) -> Result<(), Refusal> {
        match self.device.options.get("subscriber-mask") {
            Some(OptionValue::Number(mask)) if mask != u32::from(prefix.length()) => {
                return Err(Kind::Invalid.with(format!(
                    "a subscriber without rows needs the prefix_length {mask}"
                )));
            }
            _ if was_pooled => return Ok(()),
            _ => {}
        }
        let allowed = self.client.prefixes(&self.device, PrefixList::Allowed)?;
        match allowed.iter().any(|member| member.prefix == prefix) {
            true => {
                Err(Kind::Conflict.with(format!("{prefix} is in the list allow. Change it there")))
            }
            false => Ok(()),
        }
    }

    /// Brings the device from one state of a subscriber to another, or else back.
    pub(super) fn change(
        &mut self,
        prefix: Prefix,
        old: Option<&Subscription>,
        new: Option<&Subscription>,
    ) -> Result<()> {
        self.reach(prefix, old, new)
            .inspect_err(|_| drop(self.reach(prefix, new, old)))?;
        let Some(old) = old.filter(|old| new.is_none_or(|new| new.terms.id != old.terms.id)) else {
            return Ok(());
        };
        // The prefix has lost its owner. State in rows has ended with those, but a wider prefix may still allow the pool.
        if old.is_pooled() && new.is_none_or(Subscription::is_pooled) {
            self.client.forget_subscriber(&self.device, prefix)?;
        }
        self.end_reservations_of(prefix)
    }

    /// What the device has of `from` goes, and what it lacks of `to` comes. Rows that stay keep their flows.
    fn reach(
        &mut self,
        prefix: Prefix,
        from: Option<&Subscription>,
        to: Option<&Subscription>,
    ) -> Result<()> {
        let (client, device) = (&mut self.client, &self.device);
        let present: Vec<_> = client
            .rows_in(device, prefix)?
            .into_iter()
            .map(|(row, _)| row)
            .collect();
        let has = |side: Option<&Subscription>, row: &Row| side.is_some_and(|side| side.has(row));
        let gone: Vec<_> = present
            .iter()
            .filter(|row| has(from, row) && !has(to, row))
            .cloned()
            .collect();
        let wanted = to.iter().flat_map(|to| &to.rows);
        let added: Vec<_> = wanted
            .filter(|row| !present.iter().any(|old| old.binds_as(row)))
            .cloned()
            .collect();
        let (in_the_way, others): (Vec<_>, Vec<_>) = gone
            .into_iter()
            .partition(|old| added.iter().any(|row| row.conflicts_with(old)));

        let is_pooled = |side: Option<&Subscription>| side.is_some_and(Subscription::is_pooled);
        let profile = to.and_then(Subscription::profile);
        if is_pooled(to) {
            match client.allow(device, prefix, profile) {
                Err(error) if error.is_errno(Errno::EEXIST) => {
                    client.set_allowed(device, prefix, profile)?
                }
                added => added?,
            }
        }
        for (rows, adds) in [(in_the_way, false), (added, true), (others, false)] {
            match adds {
                _ if rows.is_empty() => {}
                true => client.add_bindings(device, &rows)?,
                false => client.delete_bindings(device, &rows)?,
            }
        }
        if to.is_some() && !is_pooled(to) && present.iter().any(|row| row.profile() != profile) {
            client.assign_profile(device, prefix, profile)?;
        }
        match (is_pooled(from) && !is_pooled(to))
            .then(|| client.delete_prefix(device, PrefixList::Allowed, prefix, false))
        {
            // A command may have removed the prefix. Inside a wider one, the module calls that invalid.
            Some(Err(error)) if !error.is_not_found() && !error.is_errno(Errno::EINVAL) => {
                Err(error)
            }
            _ => Ok(()),
        }
    }
}
