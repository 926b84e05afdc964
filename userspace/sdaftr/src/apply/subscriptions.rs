// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Adds the subscribers from the API to those of the configuration. Where the two clash, the file wins.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use super::present::Present;
use crate::client::profiles::is_known;
use crate::config::{Allowed, Config, DeviceConfig};
use crate::history::journal::{Gate, Journal};
use crate::model::subscription::Subscription;
use crate::model::{Prefix, Row};
use sdaftr_common::error::{Error, Result};

/// A change through the API takes milliseconds, and another `apply` can take minutes.
const GATE_TIMEOUT: Duration = Duration::from_secs(900);

/// The journal, and the gate that keeps it as it is. Without a section `api`, a history that cannot be
/// read is passed over, since most such histories have no journal.
pub(super) fn open(config: &Config) -> Result<(Option<Journal>, Option<Gate>)> {
    let is_written = |path: &&std::path::Path| path.metadata().is_ok_and(|file| file.len() != 0);
    let Some(path) = config.history.as_deref().filter(is_written) else {
        return Ok((None, None));
    };
    let may_change =
        config.api.is_some() || config.devices.iter().any(|device| device.standby.is_some());
    let gate = match may_change.then(|| Gate::enter(path, GATE_TIMEOUT)) {
        Some(Ok(None)) => return Err(Error::Invalid("another apply is under way".into())),
        entered => entered.and_then(Result::ok).flatten(),
    };
    match Journal::read(path) {
        Err(_) if config.api.is_none() => Ok((None, gate)),
        journal => Ok((journal?, gate)),
    }
}

/// A device's rows and allowed prefixes, from both sources.
pub(super) struct Merged<'a> {
    /// `None` leaves the table as it is.
    pub(super) rows: Option<Cow<'a, [Row]>>,
    pub(super) allowed: Allowed,
    /// The subscribers whose rows are from the API.
    pub(super) from_api: HashSet<Prefix>,
}

impl<'a> Merged<'a> {
    pub(super) fn of(
        config: &'a DeviceConfig,
        present: &Present,
        journal: Option<&Journal>,
    ) -> Result<Self> {
        let mut merged = Self {
            rows: config.rows.as_deref().map(Cow::from),
            allowed: config.allowed.clone(),
            from_api: HashSet::new(),
        };
        let entries = journal
            .map(|journal| journal.subscribers(&config.name, 0, u32::MAX))
            .transpose()?;
        let parsed = entries
            .iter()
            .flatten()
            .filter_map(|entry| entry.parsed().transpose());
        let mut subscriptions: Vec<Subscription> = parsed.collect::<Result<_>>()?;
        for subscription in &mut subscriptions {
            drop_unknown_profile(subscription, config, present)?;
        }
        let (pooled, with_rows): (Vec<_>, Vec<_>) =
            subscriptions.into_iter().partition(Subscription::is_pooled);
        for subscription in pooled {
            merged
                .allowed
                .entry(subscription.prefix())
                .or_insert(subscription.terms.profile);
        }
        if with_rows.is_empty() {
            return Ok(merged);
        }
        let mut rows = config.rows.clone().unwrap_or_else(|| {
            let own: HashSet<_> = with_rows.iter().map(Subscription::prefix).collect();
            let by_command = present
                .rows
                .iter()
                .filter(|row| !own.contains(&row.subscriber()));
            by_command.cloned().collect()
        });
        let clashing = clashing(&rows, &with_rows);
        let (left_out, taken): (Vec<_>, Vec<_>) = with_rows.into_iter().partition(|own| {
            clashing.contains(&own.prefix())
                || !own.rows.iter().all(|row| has_room_for(config, row))
        });
        if let Some(first) = left_out.first() {
            log::warn!(
                "{}: warning: {} subscribers from the API clash with other rows, the pool or routes, and are left out, such as {}",
                config.name, left_out.len(), first.prefix()
            );
        }
        merged
            .from_api
            .extend(taken.iter().map(Subscription::prefix));
        rows.extend(taken.into_iter().flat_map(|subscription| subscription.rows));
        merged.rows = Some(rows.into());
        Ok(merged)
    }
}

fn has_room_for(config: &DeviceConfig, row: &Row) -> bool {
    let holds = |prefixes: &Vec<Prefix>| {
        prefixes
            .iter()
            .any(|prefix| prefix.holds(Prefix::host(row.ipv4())))
    };
    config.routes.as_ref().is_none_or(holds) && !holds(&config.pool)
}

/// A profile that is in use must stay. One that this node has never had must not keep it from starting.
fn drop_unknown_profile(
    subscription: &mut Subscription,
    config: &DeviceConfig,
    present: &Present,
) -> Result<()> {
    let Some(name) = subscription
        .profile()
        .filter(|name| !is_known(name, &config.profiles))
    else {
        return Ok(());
    };
    let user = subscription.prefix();
    if is_known(name, &present.profiles) {
        return Err(Error::Invalid(format!(
            "the profile {name} is in use by {user}, from the API"
        )));
    }
    log::warn!(
        "{}: warning: there is no profile {name}, so {user} from the API has none",
        config.name
    );
    subscription.terms.profile = None;
    subscription
        .rows
        .iter_mut()
        .for_each(|row| row.profile = None);
    Ok(())
}

/// The subscriptions that share an IPv6 address or a port with one of `rows`, or with an earlier one.
fn clashing(rows: &[Row], subscriptions: &[Subscription]) -> HashSet<Prefix> {
    let (mut clashing, mut apart) = (HashSet::new(), BTreeSet::new());
    for prefix in subscriptions.iter().map(Subscription::prefix) {
        match overlapping(&apart, prefix).is_empty() {
            true => drop(apart.insert(prefix)),
            false => drop(clashing.insert(prefix)),
        }
    }
    clashing.extend(
        rows.iter()
            .flat_map(|row| overlapping(&apart, row.subscriber())),
    );

    let mut by_address: HashMap<Ipv4Addr, [Vec<&Row>; 2]> = HashMap::new();
    for row in subscriptions
        .iter()
        .flat_map(|subscription| &subscription.rows)
    {
        by_address.entry(row.ipv4()).or_default()[1].push(row);
    }
    for row in rows {
        by_address
            .entry(row.ipv4())
            .and_modify(|[others, _]| others.push(row));
    }
    for [others, own] in by_address.into_values() {
        let mut taken = [0u64; 1 << 10];
        for row in others.into_iter().chain(own) {
            let words = || row.fields.ports.shape().words();
            if words().any(|word| taken[usize::from(word.first / 64)] & word.members != 0) {
                clashing.insert(row.subscriber());
            } else {
                words().for_each(|word| taken[usize::from(word.first / 64)] |= word.members);
            }
        }
    }
    clashing
}

/// The members of `apart` that overlap `prefix`. No two members may overlap each other.
fn overlapping(apart: &BTreeSet<Prefix>, prefix: Prefix) -> Vec<Prefix> {
    let overlaps = |other: &&Prefix| other.bits.overlaps(prefix.bits);
    let around = apart.range(..prefix).next_back().filter(overlaps);
    let inside = apart.range(prefix..).take_while(overlaps);
    around.into_iter().chain(inside).copied().collect()
}
