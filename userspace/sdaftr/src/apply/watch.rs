// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Checks the health of configured devices, and keeps the routes by which a routing daemon learns
//! of it.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};

use sdaftr_engine::nat::Share;

use super::vrfs::AddressPlace;
use crate::client::health::{self, Addresses};
use crate::client::{Client, Warning};
use crate::model::ranges::Ranges;
use crate::model::{Device, Prefix, PrefixList};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::placement::{Route, MAIN_TABLE};

/// A health check looks up one address each for at most this many routes.
const MAX_SAMPLES: usize = 256;

/// What a device is configured to serve.
#[derive(Debug)]
pub(super) struct Service {
    pub(super) name: String,
    pub(super) aftrs: BTreeSet<Ipv6Addr>,
    pub(super) address_place: AddressPlace,
    pub(super) routes: Vec<Prefix>,
    /// The routing table that has the routes of the public addresses.
    pub(super) table: u32,
    pub(super) samples: Vec<Ipv4Addr>,
    pub(super) serves_without_rows: bool,
    pub(super) announce_table: Option<u32>,
    /// The routes that `announce-table` has while the device is healthy.
    pub(super) announcements: Vec<Route>,
    /// Whether the routes are announced now. `None` until the first check.
    pub(super) is_announced: Option<bool>,
    /// Whether the device lacks its partner's state. `None` for one of a pair, until the daemon has said.
    pub(super) is_catching_up: Option<bool>,
}

/// Checks the devices of a configuration that has been applied.
#[derive(Debug, Default)]
pub struct Watch(pub(super) Vec<Service>);

impl Watch {
    /// Says whether a device of a pair lacks its partner's state, which is a fault until the next call.
    /// Without any call, the checks do not announce that device.
    pub fn set_catching_up(&mut self, device: &str, is_catching_up: bool) {
        for service in self.0.iter_mut().filter(|service| service.name == device) {
            service.is_catching_up = Some(is_catching_up);
        }
    }

    /// The name of each device, and the faults that keep it from serving.
    ///
    /// A device keeps its routes in its `announce-table` only while it has no fault.
    pub fn check(&mut self) -> Vec<(String, Vec<Warning>)> {
        let check = |service: &mut Service| {
            let warnings = service.check().unwrap_or_else(|error| {
                let is_gone = matches!(
                    error,
                    Error::NoSuchDevice(_) | Error::WrongKind(_) | Error::ModuleNotLoaded
                );
                service.is_announced = None;
                let kind = if is_gone { "no-device" } else { "check-failed" };
                vec![Warning {
                    kind,
                    message: error.to_string(),
                }]
            });
            (service.name.clone(), warnings)
        };
        self.0.iter_mut().map(check).collect()
    }
}

impl Service {
    fn check(&mut self) -> Result<Vec<Warning>> {
        let mut client = Client::connect()?;
        let device = client.device(&self.name)?;
        let mut warnings = self.faults(&mut client, &device)?;
        if !warnings.is_empty() && self.is_announced == Some(true) {
            self.forget_unused(&mut client, &device)?;
            warnings = self.faults(&mut client, &device)?;
        }
        if self.is_catching_up == Some(true) {
            warnings.push(Warning {
                kind: "catching-up",
                message: "the device has yet to get its partner's state".into(),
            });
        } else if device.share == Some(Share::Nothing)
            && !client.prefixes(&device, PrefixList::Pool)?.is_empty()
        {
            // Traffic that the node drew would come from a partner that can serve it, to one that cannot.
            warnings.push(Warning {
                kind: "catching-up",
                message: format!(
                    "the device lends no block until its partner answers. If the partner is off, run: \
                     sdaftr standby partner-down {}",
                    self.name
                ),
            });
        }
        if self.is_catching_up.is_some() || !warnings.is_empty() {
            self.announce(&mut client, &device, warnings.is_empty())?;
        }
        Ok(warnings)
    }

    fn faults(&self, client: &mut Client, device: &Device) -> Result<Vec<Warning>> {
        let step = self.samples.len().div_ceil(MAX_SAMPLES).max(1);
        let addresses = Addresses {
            ipv4: self.samples.iter().copied().step_by(step).collect(),
            aftr: self.aftrs.iter().copied().take(MAX_SAMPLES).collect(),
        };
        let mut warnings = health::check(&mut client.rtnetlink, device, addresses)?;
        if device.rows == 0 && !self.serves_without_rows {
            warnings.push(Warning {
                kind: "no-table",
                message: "the device has neither rows nor a pool".into(),
            });
        }
        Ok(warnings)
    }

    /// Drops the routes whose addresses another `apply` has taken out of use.
    fn forget_unused(&mut self, client: &mut Client, device: &Device) -> Result<()> {
        let Addresses { ipv4, aftr } = client.addresses(device)?;
        let pool = client.prefixes(device, PrefixList::Pool)?;
        // An emptied table may be loaded again as it was, so its routes are remembered.
        if ipv4.is_empty() && pool.is_empty() {
            return Ok(());
        }
        let dynamic = client.prefixes(device, PrefixList::DynamicIpv4)?;
        self.samples = samples(
            &self.routes,
            &super::public_addresses(ipv4, &[pool, dynamic].concat()),
        );
        self.aftrs = &self.aftrs & &aftr.into_iter().collect();
        Ok(())
    }

    fn announce(&mut self, client: &mut Client, device: &Device, is_healthy: bool) -> Result<()> {
        if self.is_announced == Some(is_healthy) {
            return Ok(());
        } else if self.is_announced == Some(true) && device.up && self.announce_table.is_some() {
            // The routes are read back first, so that exactly the withdrawn ones return later.
            self.announcements = client.rtnetlink.routes(device.ifindex)?;
            // The main table and the VRF's carry the traffic, unless the file announces in the VRF's.
            let vrf = client.rtnetlink.vrf_at(device.ifindex)?;
            let forwarding = [
                MAIN_TABLE,
                vrf.map_or(MAIN_TABLE, |vrf| vrf.table),
                self.table,
            ];
            self.announcements.retain(|route| {
                Some(route.table) == self.announce_table || !forwarding.contains(&route.table)
            });
        }
        for &route in &self.announcements {
            client
                .rtnetlink
                .set_route(device.ifindex, route, is_healthy)?;
        }
        self.is_announced = Some(is_healthy);
        Ok(())
    }
}

/// One address in use for each route that has any.
pub(super) fn samples(routes: &[Prefix], in_use: &Ranges) -> Vec<Ipv4Addr> {
    routes
        .iter()
        .filter_map(|&prefix| in_use.first_in(prefix))
        .collect()
}
