// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Plans the changes of profiles, and of the allowed prefixes, which can have one.

use super::present::Present;
use super::step::{Item, Step};
use crate::client::profiles::is_known;
use crate::config::{Allowed, DeviceConfig};
use crate::model::Row;
use sdaftr_common::error::{Error, Result};

/// The steps that must come before anything names a new profile, and those that must come after nothing
/// names an old one. `rows` are those that the table will have.
pub(super) fn plan<'r>(
    config: &DeviceConfig,
    present: &Present,
    mut rows: impl Iterator<Item = &'r Row>,
) -> Result<[Vec<Step<'static>>; 2]> {
    if !config.profiles.is_empty()
        && present
            .device
            .as_ref()
            .is_some_and(|device| !device.can_have_profiles())
    {
        return Err(Error::module_too_old("profiles"));
    }
    rows.try_for_each(|row| match row.profile() {
        Some(name) if !is_known(name, &config.profiles) => Err(Error::Invalid(format!(
            "the profile {name} is in use by {}, so the file needs it",
            row.subscriber()
        ))),
        _ => Ok(()),
    })?;
    let first = config.profiles.iter().filter_map(|&new| {
        match present.profiles.iter().find(|old| old.name() == new.name()) {
            Some(&old) => (old != new).then_some(Step::SetProfile { old, new }),
            None => Some(Step::Add(Item::Profile(new))),
        }
    });
    let gone = present
        .profiles
        .iter()
        .filter(|old| !is_known(old.name(), &config.profiles));
    Ok([
        first.collect(),
        gone.map(|&old| Step::Remove(Item::Profile(old))).collect(),
    ])
}

/// The steps that add or change allowed prefixes, and those that remove some.
pub(super) fn plan_allowed(old: &Allowed, new: &Allowed) -> [Vec<Step<'static>>; 2] {
    let first = new
        .iter()
        .filter_map(|(&prefix, new)| match old.get(&prefix) {
            Some(old) => (old != new).then(|| Step::SetAllowed {
                prefix,
                old: old.clone(),
                new: new.clone(),
            }),
            None => Some(Step::Add(Item::Allowed(prefix, new.clone()))),
        });
    let gone = old.iter().filter(|(prefix, _)| !new.contains_key(prefix));
    let removal = |(&prefix, profile): (_, &Option<String>)| {
        Step::Remove(Item::Allowed(prefix, profile.clone()))
    };
    [first.collect(), gone.map(removal).collect()]
}
