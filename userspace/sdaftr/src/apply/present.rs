// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads a device's present state: everything that a configuration can set.

use std::net::Ipv6Addr;

use crate::client::Client;
use crate::config::Allowed;
use crate::model::{
    Device, ListedPrefix, MappingFilter, Prefix, PrefixList, Profile, Reservation, Row,
};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::placement::Route;
use sdaftr_common::netlink::vrf::Vrf;

/// A device's present state. The default value stands for a device that does not exist.
#[derive(Default)]
pub(super) struct Present {
    pub(super) device: Option<Device>,
    pub(super) vrf: Option<Vrf>,
    /// The rows from files and commands, without the rows from RADIUS.
    pub(super) rows: Vec<Row>,
    pub(super) dynamic_rows: Vec<Row>,
    pub(super) dynamic_ipv6: Vec<Prefix>,
    pub(super) dynamic_ipv4: Vec<Prefix>,
    pub(super) pool: Vec<ListedPrefix>,
    pub(super) profiles: Vec<Profile>,
    pub(super) allowed: Allowed,
    pub(super) exempt: Vec<Prefix>,
    pub(super) reservations: Vec<Reservation>,
    /// The device's addresses, each with whether a configuration added it.
    pub(super) addresses: Vec<(Ipv6Addr, bool)>,
    /// The routes that a configuration added.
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
        let mut rows = client.table(&device)?;
        let dynamic_rows = rows
            .iter()
            .filter(|row| row.is_dynamic())
            .cloned()
            .collect();
        rows.retain(|row| !row.is_dynamic());
        Ok(Self {
            rows,
            dynamic_rows,
            dynamic_ipv6: bare(client.prefixes(&device, PrefixList::DynamicIpv6)?),
            dynamic_ipv4: bare(client.prefixes(&device, PrefixList::DynamicIpv4)?),
            pool: client.prefixes(&device, PrefixList::Pool)?,
            profiles: client.profiles(&device)?,
            allowed: (client.prefixes(&device, PrefixList::Allowed)?.into_iter())
                .map(|member| (member.prefix, member.profile))
                .collect(),
            exempt: bare(client.prefixes(&device, PrefixList::Exempt)?),
            reservations: reservations
                .iter()
                .map(|mapping| mapping.reservation())
                .collect(),
            addresses: client.rtnetlink.addresses(device.ifindex)?,
            routes: client.rtnetlink.routes(device.ifindex)?,
            vrf: client.rtnetlink.vrf_at(device.ifindex)?,
            device: Some(device),
        })
    }
}
