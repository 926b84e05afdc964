// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The health of configured devices, and the routes that tell a routing daemon of it.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};

use crate::error::{Error, Result};
use crate::health::{self, Addresses};
use crate::netlink::placement::Route;
use crate::{Client, Device, Prefix, Warning};

/// A check looks up an address of at most this many routes.
const MOST_SAMPLES: usize = 256;

/// What a device is configured to serve.
#[derive(Debug)]
pub(super) struct Service {
    pub(super) name: String,
    pub(super) aftrs: BTreeSet<Ipv6Addr>,
    pub(super) routes: Vec<Prefix>,
    /// An address in use for each route that has one.
    pub(super) samples: Vec<Ipv4Addr>,
    pub(super) has_pool: bool,
    pub(super) announce_table: Option<u32>,
    /// Unknown until the first check.
    pub(super) is_announced: Option<bool>,
}

/// Checks the devices of a configuration that has been applied.
#[derive(Debug, Default)]
pub struct Watch(pub(super) Vec<Service>);

impl Watch {
    /// The name of each device, and what keeps it from serving.
    ///
    /// Only a device without any of that keeps its routes in its `announce-table`.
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
    pub(super) fn announcements(&self) -> Vec<Route> {
        let aftrs = self.aftrs.iter().map(|&aftr| Prefix::new(aftr.into(), 128));
        let prefixes = self.routes.iter().copied().chain(aftrs);
        prefixes
            .filter_map(|prefix| {
                Some(Route {
                    table: self.announce_table?,
                    prefix,
                })
            })
            .collect()
    }

    fn check(&mut self) -> Result<Vec<Warning>> {
        let mut client = Client::connect()?;
        let device = client.device(&self.name)?;
        let step = self.samples.len().div_ceil(MOST_SAMPLES).max(1);
        let addresses = Addresses {
            ipv4: self.samples.iter().copied().step_by(step).collect(),
            aftr: self.aftrs.iter().copied().take(MOST_SAMPLES).collect(),
        };
        let mut warnings = health::check(&mut client.rtnetlink, &device, addresses)?;
        if device.rows == 0 && !self.has_pool {
            warnings.push(Warning {
                kind: "no-table",
                message: "the device has neither rows nor a pool".into(),
            });
        }
        self.announce(&mut client, &device, warnings.is_empty())?;
        Ok(warnings)
    }

    fn announce(&mut self, client: &mut Client, device: &Device, is_healthy: bool) -> Result<()> {
        if self.is_announced != Some(is_healthy) {
            for route in self.announcements() {
                client
                    .rtnetlink
                    .set_route(device.ifindex, route, is_healthy)?;
            }
            self.is_announced = Some(is_healthy);
        }
        Ok(())
    }
}
