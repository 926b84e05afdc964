// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device's sections `profile`, and its list `allow`, which can name those.

use std::collections::BTreeMap;

use sdaftr_engine::profiles::MAX_PROFILES;

use crate::client::profiles::is_known;
use crate::model::profile::{is_none, OPTIONS};
use crate::model::{Prefix, PrefixList, Profile};
use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::toml::{Node, Section};
use sdaftr_common::words::named_values;

/// The prefixes whose B4s may use the pool, each with any profile.
pub(crate) type Allowed = BTreeMap<Prefix, Option<String>>;

pub(super) fn read(device: &Section<'_>) -> Result<Vec<Profile>> {
    let nodes = device
        .get("profile")
        .map(Node::members)
        .transpose()?
        .unwrap_or_default();
    match nodes.get(MAX_PROFILES) {
        Some(node) => Err(node.fault(format!("a device has at most {MAX_PROFILES} profiles"))),
        None => nodes.into_iter().map(read_one).collect(),
    }
}

fn read_one(node: Node<'_>) -> Result<Profile> {
    if node.members().is_err() {
        return Err(node
            .fault("a profile needs a section with its name, such as [device.sd0.profile.gold]"));
    }
    let bare = Profile::parse(node.key, &[""; 0]).map_err(|error| node.fault(error))?;
    let mut options = node.section(&OPTIONS)?.0.into_iter();
    options.try_fold(bare, |profile, option| {
        option.parse(|value| profile.with(&[option.key, value]))
    })
}

pub(super) fn read_allowed(device: &Section<'_>, profiles: &[Profile]) -> Result<Allowed> {
    let (mut allowed, list) = (Allowed::new(), PrefixList::Allowed);
    device.list("allow", |text| {
        let (prefix, options) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
        let (prefix, options) = (
            prefix.parse()?,
            options.split_whitespace().collect::<Vec<_>>(),
        );
        list.check(prefix)?;
        let [profile] = named_values(&options, ["profile"])?;
        let profile = profile.filter(|name| !is_none(name)).map(String::from);
        let (earlier, most) = (
            allowed.insert(prefix, profile.clone()),
            list.on_the_wire().capacity(),
        );
        Err(Error::Invalid(match &profile {
            Some(name) if !is_known(name, profiles) => {
                format!("there is no profile {}", quoted(name))
            }
            _ if earlier.is_some_and(|earlier| earlier != profile) => {
                format!("{prefix} has two profiles")
            }
            _ if allowed.len() > most => format!("allow holds at most {most} prefixes"),
            _ => return Ok(()),
        }))
    })?;
    Ok(allowed)
}
