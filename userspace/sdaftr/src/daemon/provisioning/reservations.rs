// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Makes and removes reservations, and keeps the journal's in step with the device's.

use std::collections::HashMap;
use std::net::{Ipv6Addr, SocketAddrV4};

use sdaftr_engine::settings::reservation::{self, CONFIGURED};
use serde::{Deserialize, Serialize};

use super::Provisioner;
use crate::history::{account_now, JournalEntry};
use crate::model::{Mapping, MappingFilter, Prefix, Reservation, Selector};
use sdaftr_common::error::Result;
use sdaftr_common::values::parse_protocol;

/// Who has made a reservation. The module stores the number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
#[repr(u8)]
pub(in crate::daemon) enum Origin {
    Command = 0,
    Configuration = CONFIGURED,
    Api = 2,
    Portal = 3,
}

impl Origin {
    pub(in crate::daemon) fn of(mapping: &Mapping) -> Self {
        let mut known = [Self::Configuration, Self::Api, Self::Portal].into_iter();
        known
            .find(|&origin| origin as u8 == mapping.origin)
            .unwrap_or(Self::Command)
    }
}

/// A reservation, with all that a new device needs to make it again.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub(in crate::daemon) struct Reserved {
    pub(in crate::daemon) protocol: String,
    pub(in crate::daemon) public: SocketAddrV4,
    pub(in crate::daemon) to: Option<SocketAddrV4>,
    pub(in crate::daemon) origin: Origin,
    pub(in crate::daemon) b4: Ipv6Addr,
    /// The subscriber's `id` or account, which tells the prefix's next owner from this one.
    pub(in crate::daemon) id: Option<String>,
}

impl Reserved {
    /// The reservation behind a mapping, without its `id`.
    pub(in crate::daemon) fn of(mapping: &Mapping) -> Self {
        let Reservation(own) = mapping.reservation();
        Self {
            protocol: mapping.protocol.to_string(),
            public: own.outside,
            to: own.inside,
            origin: Origin::of(mapping),
            b4: own.b4,
            id: None,
        }
    }

    fn port(&self) -> String {
        format!("{} {}", self.protocol, self.public)
    }

    fn for_the_module(&self) -> Result<Reservation> {
        Ok(Reservation(reservation::Reservation {
            b4: self.b4,
            protocol: parse_protocol(&self.protocol)?,
            outside: self.public,
            inside: self.to,
            origin: self.origin as u8,
        }))
    }
}

impl Provisioner {
    pub(in crate::daemon) fn reserve(
        &mut self,
        subscriber: Prefix,
        new: &Reserved,
        actor: &str,
    ) -> Result<()> {
        let (entry, port) = (
            self.entry_about(subscriber, new, true, actor),
            new.for_the_module()?,
        );
        self.record(
            &entry,
            |own| own.client.add_reservation(&own.device, &port),
            |own| own.client.delete_reservation(&own.device, &port),
        )
    }

    pub(in crate::daemon) fn release(
        &mut self,
        subscriber: Prefix,
        old: &Reserved,
        actor: &str,
    ) -> Result<()> {
        let (entry, port) = (
            self.entry_about(subscriber, old, false, actor),
            old.for_the_module()?,
        );
        self.record(
            &entry,
            |own| own.client.delete_reservation(&own.device, &port),
            |own| own.client.restore_reservation(&own.device, &port),
        )
    }

    /// Writes down the reservations that have come and gone by other ways. Those that this device has
    /// never had are made again, if it `may_restore` them. Returns how many were.
    pub(super) fn mirror_reservations(&mut self, may_restore: bool) -> Result<usize> {
        let mappings = self
            .client
            .reservations(&self.device, MappingFilter::default())?;
        let is_ours =
            |mapping: &&Mapping| matches!(Origin::of(mapping), Origin::Api | Origin::Portal);
        let keyed = |mapping: &Mapping| {
            let reserved = Reserved::of(mapping);
            ((mapping.subscriber, reserved.port()), reserved)
        };
        let mut present: HashMap<_, _> = mappings.iter().filter(is_ours).map(keyed).collect();
        let (mut news, mut seen, mut restored) = (Vec::new(), Vec::new(), 0);
        for entry in self.journal.reservations(&self.device.name)? {
            let Some(known) = entry.parsed::<Reserved>()? else {
                continue;
            };
            let key = (entry.subscriber.parse()?, entry.port.clone());
            let was_here = entry.seen_in.as_ref() == Some(&self.incarnation);
            match present.get(&key) {
                Some(now) if (now.to, now.origin) != (known.to, known.origin) => continue,
                Some(_) => drop(present.remove(&key)),
                None if was_here || !may_restore => {
                    news.push(self.entry_about(key.0, &known, false, ""));
                    continue;
                }
                None if self.restore(key.0, &known)? => restored += 1,
                None => continue,
            }
            seen.extend((!was_here).then_some(entry));
        }
        for ((subscriber, _), mut found) in present {
            found.id = self.id_of(subscriber)?;
            news.push(self.entry_about(subscriber, &found, true, ""));
        }
        if !news.is_empty() || !seen.is_empty() {
            self.journal.begin()?;
            seen.iter()
                .try_for_each(|entry| self.journal.note_seen(entry, &self.incarnation))?;
            news.iter()
                .try_for_each(|entry| self.journal.append(entry))?;
            self.journal.commit()?;
        }
        Ok(restored)
    }

    /// Makes a reservation again, if the same subscriber can have its port now.
    fn restore(&mut self, subscriber: Prefix, known: &Reserved) -> Result<bool> {
        let served = self.client.served(&self.device, known.b4, false)?;
        let is_same = served.is_some_and(|served| served.subscriber == subscriber)
            && self.id_of(subscriber)? == known.id;
        Ok(is_same
            && self
                .client
                .restore_reservation(&self.device, &known.for_the_module()?)
                .is_ok())
    }

    /// The `id` of a subscriber's rows or of its entry in the journal, or else the name of its account.
    pub(in crate::daemon) fn id_of(&mut self, subscriber: Prefix) -> Result<Option<String>> {
        let rows = self
            .client
            .rows(&self.device, Some(&Selector::of(subscriber.bits.address())))?;
        let id = match rows.first() {
            Some((row, _)) => row.id().map(String::from),
            None => (self
                .journal
                .subscription_around(&self.device.name, subscriber)?)
            .and_then(|own| own.terms.id),
        };
        match id {
            None => account_now(Some(&self.history), &self.device.name, subscriber),
            id => Ok(id),
        }
    }

    /// Ends a subscriber's reservations in the journal, so that none that waits reaches the prefix's next owner.
    pub(super) fn end_reservations_of(&self, subscriber: Prefix) -> Result<()> {
        let entries = self
            .journal
            .reservations_of(&self.device.name, subscriber)?;
        entries
            .into_iter()
            .try_for_each(|JournalEntry { port, .. }| {
                self.journal.append(&JournalEntry {
                    port,
                    ..self.entry(subscriber, "", None::<&Reserved>)
                })
            })
    }

    fn entry_about(
        &self,
        subscriber: Prefix,
        reserved: &Reserved,
        exists: bool,
        actor: &str,
    ) -> JournalEntry {
        JournalEntry {
            port: reserved.port(),
            ..self.entry(subscriber, actor, exists.then_some(reserved))
        }
    }
}
