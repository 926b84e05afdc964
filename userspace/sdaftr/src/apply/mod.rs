// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Brings a network namespace in line with a configuration.
//!
//! [`Changes::plan`] reads each device's `present` state, compares it with the configuration and the
//! API's `subscriptions` (`device`, `pool`, `profiles`, `reservations`, `addresses`, `vrfs`) and lists a `step`
//! for each difference.
//! [`Changes::carry_out`] takes the steps, and takes them back if one fails. Afterwards a [`Watch`]
//! checks the devices' health, and announces the routes of the healthy ones. A new device gets
//! its saved state in `restore`, and an [`Upgrade`] uses that to replace the module.

mod addresses;
mod device;
mod pool;
mod present;
mod profiles;
mod reservations;
mod restore;
mod step;
mod subscriptions;
mod upgrade;
mod vrfs;
mod watch;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use crate::client::health::Addresses;
use crate::client::Client;
use crate::config::Config;
use crate::history::journal::Gate;
use crate::model::ranges::Ranges;
use crate::model::{ListedPrefix, Prefix, PrefixList};
use present::Present;
use sdaftr_common::error::{Error, Result};
use step::Step;
use watch::Service;

pub use upgrade::Upgrade;
pub use watch::Watch;

/// The changes that applying a configuration would make, checked as far as is possible beforehand.
pub struct Changes<'a> {
    steps: Vec<(&'a str, Step<'a>)>,
    services: Vec<Service>,
    /// Keeps the API waiting until the changes are made, so that none of its own is undone.
    _gate: Option<Gate>,
}

impl<'a> Changes<'a> {
    /// Compares a configuration with the thread's namespace, which must be the client's.
    ///
    /// `force` allows a table that looks like a cut-off export.
    pub fn plan(client: &mut Client, config: &'a Config, force: bool) -> Result<Self> {
        let (mut steps, mut services) = (Vec::new(), Vec::new());
        let (journal, gate) = subscriptions::open(config)?;
        for wanted in &config.devices {
            let (name, present) = (wanted.name.as_str(), Present::read(client, &wanted.name)?);
            let planned = device::plan(client, wanted, present, journal.as_ref(), force);
            let (own, service) =
                planned.map_err(|error| Error::Invalid(format!("{name}: {error}")))?;
            steps.extend(own.into_iter().map(|step| (name, step)));
            services.push(service);
        }
        let owners = check_apart(client, &services)?;
        let removals = addresses::unwanted(&mut client.rtnetlink, &services, &owners)?;
        let name_at = |position: usize| config.devices[position].name.as_str();
        steps.extend(
            removals
                .into_iter()
                .map(|(position, step)| (name_at(position), step)),
        );
        Ok(Self {
            steps,
            services,
            _gate: gate,
        })
    }

    /// The device's name and a description, for each change in order.
    pub fn describe(&self) -> impl Iterator<Item = (&str, String)> {
        self.steps
            .iter()
            .map(|(name, step)| (*name, step.to_string()))
    }

    /// Makes the changes. If the kernel refuses a change, the earlier changes are taken back.
    pub fn carry_out(self, client: &mut Client) -> Result<Watch> {
        for (done, (name, step)) in self.steps.iter().enumerate() {
            let Err(error) = step.take(client, name, true) else {
                continue;
            };
            let stuck: Vec<_> = (self.steps[..done].iter().rev())
                .filter_map(|(name, step)| {
                    let error = step.take(client, name, false).err()?;
                    Some(format!("\n{name}: cannot take back \"{step}\": {error}"))
                })
                .collect();
            let outcome = if stuck.is_empty() {
                ". The earlier changes were taken back".into()
            } else {
                stuck.concat()
            };
            return Err(Error::NotApplied(format!(
                "{name}: cannot {step}: {error}{outcome}"
            )));
        }
        for (_, step) in &self.steps {
            // After a later crash, the file would bring back what has ended since.
            if let Step::Restore(path, _) = step {
                let _ = std::fs::remove_file(path);
            }
        }
        Ok(Watch(self.services))
    }
}

/// Checks that no two devices have the same address, even for a moment.
///
/// Returns the device that has, or is to have, each AFTR address.
fn check_apart(client: &mut Client, services: &[Service]) -> Result<BTreeMap<Ipv6Addr, String>> {
    let mut owners = BTreeMap::new();
    for device in client.devices()? {
        let Addresses { ipv4, aftr } = client.addresses(&device)?;
        let aftrs = aftr.into_iter().chain(device.local());
        owners.extend(aftrs.map(|aftr| (aftr, device.name.clone())));
        if services.iter().all(|service| service.name != device.name) {
            let pool = client.prefixes(&device, PrefixList::Pool)?;
            let theirs = public_addresses(ipv4, &pool);
            for service in services {
                check_not_routed(&device.name, &theirs, service)?;
            }
        }
    }
    for (position, service) in services.iter().enumerate() {
        let name = &service.name;
        for &aftr in &service.aftrs {
            if let Some(other) = owners
                .insert(aftr, name.clone())
                .filter(|other| other != name)
            {
                return Err(Error::Invalid(format!(
                    "{name}: the device {other} has {aftr}. Take it from there first"
                )));
            }
        }
        for other in &services[..position] {
            check_not_routed(&other.name, &Ranges::of_prefixes(&other.routes), service)?;
        }
    }
    Ok(owners)
}

fn check_not_routed(
    other: &str,
    theirs: &Ranges,
    Service { name, routes, .. }: &Service,
) -> Result<()> {
    match routes.iter().find_map(|&prefix| theirs.first_in(prefix)) {
        Some(address) => Err(Error::Invalid(format!(
            "{address} would be routed to both {other} and {name}"
        ))),
        None => Ok(()),
    }
}

fn public_addresses(table: Vec<Ipv4Addr>, pool: &[ListedPrefix]) -> Ranges {
    let hosts = table.into_iter().map(|ipv4| Prefix::new(ipv4.into(), 32));
    Ranges::of_prefixes(
        &hosts
            .chain(pool.iter().map(|member| member.prefix))
            .collect::<Vec<_>>(),
    )
}
