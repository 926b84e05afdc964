// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The commands for profiles.

use std::borrow::Cow;

use neli::consts::nl::NlmF;
use sdaftr_engine::netlink::attr::{Attrs, Full, Writer};
use sdaftr_engine::netlink::{nat, profile, Attr, Command, PrefixAttr};

use super::Client;
use crate::model::profile::{parse_choice, parse_name};
use crate::model::{Device, Prefix, PrefixList, Profile, Row};
use sdaftr_common::error::{quoted, Error, Result};

impl Client {
    /// The device's profiles, sorted by name.
    pub fn profiles(&mut self, device: &Device) -> Result<Vec<Profile>> {
        if !device.can_have_profiles() {
            return Ok(Vec::new());
        }
        let read = |attrs: Attrs<'_>| profile::read(attrs).map(Profile);
        let mut profiles = self.collect(
            (Command::ProfileGet, NlmF::DUMP),
            device,
            |_| Ok(()),
            Attr::Profile,
            read,
        )?;
        profiles.sort_unstable_by_key(|profile| profile.0.name);
        Ok(profiles)
    }

    /// Adds a profile.
    pub fn add_profile(&mut self, device: &Device, profile: &Profile) -> Result<()> {
        self.profile_command(Command::ProfileAdd, device, |writer| write(writer, profile))
    }

    /// Replaces the profile of the same name. That takes effect at once, and ends no flow.
    pub fn set_profile(&mut self, device: &Device, profile: &Profile) -> Result<()> {
        self.profile_command(Command::ProfileSet, device, |writer| write(writer, profile))
    }

    /// Deletes a profile that nobody has.
    pub fn delete_profile(&mut self, device: &Device, name: &str) -> Result<()> {
        let name = parse_name(name)?;
        self.profile_command(Command::ProfileDel, device, |writer| {
            writer.put(Attr::ProfileName, name)
        })
    }

    /// Gives a subscriber who has rows a profile, or none. The subscriber is named by its prefix or by any
    /// of its addresses.
    pub fn assign_profile(
        &mut self,
        device: &Device,
        subscriber: Prefix,
        profile: Option<&str>,
    ) -> Result<()> {
        let (prefix, name) = (
            subscriber.of_family(false, "a subscriber")?,
            parse_choice(profile)?,
        );
        self.profile_command(Command::SubscriberSet, device, |writer| {
            nat::put_subscriber(writer, Attr::Prefix, prefix)?;
            writer.put_some(Attr::ProfileName, name)
        })
    }

    /// Lets the B4s of a prefix use the pool, with a profile or without.
    pub fn allow(&mut self, device: &Device, prefix: Prefix, profile: Option<&str>) -> Result<()> {
        match parse_choice(profile)? {
            None => self.add_prefix(device, PrefixList::Allowed, prefix),
            Some(_) => self.change_allowed(Command::PrefixAdd, device, prefix, profile),
        }
    }

    /// Gives an allowed prefix a profile, or none.
    pub fn set_allowed(
        &mut self,
        device: &Device,
        prefix: Prefix,
        profile: Option<&str>,
    ) -> Result<()> {
        self.change_allowed(Command::PrefixSet, device, prefix, profile)
    }

    /// The rows of a table file as the device takes them. It is an error if one names a profile that the
    /// device lacks. A device without any profiles ignores the column, with a warning, since a table from
    /// before there were profiles may have one of that name.
    pub fn as_loaded<'r>(&mut self, device: &Device, rows: &'r [Row]) -> Result<Cow<'r, [Row]>> {
        if rows.iter().all(|row| row.profile.is_none()) {
            return Ok(rows.into());
        }
        let profiles = self.profiles(device)?;
        if !profiles.is_empty() {
            return check_known(rows, &profiles).map(|()| rows.into());
        }
        log::warn!("{}", column_is_ignored(&device.name));
        Ok(rows
            .iter()
            .map(|row| row.clone().without_profile())
            .collect())
    }

    fn change_allowed(
        &mut self,
        command: Command,
        device: &Device,
        prefix: Prefix,
        profile: Option<&str>,
    ) -> Result<()> {
        PrefixList::Allowed.check(prefix)?;
        let name = parse_choice(profile)?;
        self.profile_command(command, device, |writer| {
            writer.put(Attr::List, PrefixList::Allowed.on_the_wire())?;
            writer.nest(Attr::Prefix, |writer| {
                nat::write_prefix(writer, prefix.bits, false)?;
                writer.put_some(PrefixAttr::Profile, name)
            })
        })
    }

    pub(super) fn profile_command(
        &mut self,
        command: Command,
        device: &Device,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<(), Full>,
    ) -> Result<()> {
        match device.can_have_profiles() {
            true => self.command(command, device, fill),
            false => Err(Error::module_too_old("profiles")),
        }
    }
}

fn write(writer: &mut Writer<'_>, profile: &Profile) -> Result<(), Full> {
    writer.nest(Attr::Profile, |writer| profile::write(writer, &profile.0))
}

pub(crate) fn column_is_ignored(device: &str) -> String {
    format!("warning: {device} has no profiles, so the table's column profile is ignored")
}

pub(crate) fn is_known(name: &str, profiles: &[Profile]) -> bool {
    profiles.iter().any(|profile| profile.name() == name)
}

/// Checks that the rows name no other profiles than these.
pub(crate) fn check_known(rows: &[Row], profiles: &[Profile]) -> Result<()> {
    rows.iter().try_for_each(|row| match row.profile() {
        Some(name) if !is_known(name, profiles) => Err(Error::Invalid(format!(
            "there is no profile {}, which {} has",
            quoted(name),
            row.written_ipv6()
        ))),
        _ => Ok(()),
    })
}
