// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device as it is, in all that a configuration can set.

use std::net::Ipv6Addr;

use crate::error::{Error, Result};
use crate::netlink::placement::Route;
use crate::{
    Binding, Client, Device, ListedPrefix, MappingFilter, Prefix, PrefixList, Reservation,
};

/// The default is a device that does not exist.
#[derive(Default)]
pub(super) struct Present {
    pub(super) device: Option<Device>,
    pub(super) rows: Vec<Binding>,
    pub(super) pool: Vec<ListedPrefix>,
    pub(super) allowed: Vec<Prefix>,
    pub(super) exempt: Vec<Prefix>,
    pub(super) reservations: Vec<Reservation>,
    /// Each with whether a configuration added it.
    pub(super) addresses: Vec<(Ipv6Addr, bool)>,
    /// Those that a configuration added.
    pub(super) routes: Vec<Route>,
}

impl Present {
    pub(super) fn read(client: &mut Client, name: &str) -> Result<Self> {
        let device = match client.device(name) {
            Err(Error::NoSuchDevice(_)) => return Ok(Self::default()),
            device => device?,
        };
        let bare =
            |listed: Vec<ListedPrefix>| listed.into_iter().map(|member| member.prefix).collect();
        let reservations = client.reservations(&device, MappingFilter::default())?;
        Ok(Self {
            rows: client.table(&device)?,
            pool: client.prefixes(&device, PrefixList::Pool)?,
            allowed: bare(client.prefixes(&device, PrefixList::Allowed)?),
            exempt: bare(client.prefixes(&device, PrefixList::Exempt)?),
            reservations: reservations
                .iter()
                .map(|mapping| mapping.reservation())
                .collect(),
            addresses: client.rtnetlink.addresses(device.ifindex)?,
            routes: client.rtnetlink.routes(device.ifindex)?,
            device: Some(device),
        })
    }
}
