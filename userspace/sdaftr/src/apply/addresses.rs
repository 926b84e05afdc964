// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The AFTR addresses on VRF devices and on loopback.
//!
//! Several devices share those interfaces, and an address's mark says only that `apply` added it.
//! So an address belongs to the device that uses it, and an address that no device uses is left
//! over.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};

use super::step::{Item, Step};
use super::vrfs::AddressPlace;
use super::watch::Service;
use crate::client::underlay::Holder;
use sdaftr_common::error::Result;
use sdaftr_common::netlink::route::Rtnetlink;

/// The addresses to remove, each with the position of its device among the services.
///
/// `owners` names the device that has or is to have each AFTR address.
pub(super) fn unwanted(
    rtnetlink: &mut Rtnetlink,
    services: &[Service],
    owners: &BTreeMap<Ipv6Addr, String>,
) -> Result<Vec<(usize, Step<'static>)>> {
    let (mut steps, mut holders) = (Vec::new(), BTreeMap::new());
    for found in rtnetlink.all_addresses()? {
        let (IpAddr::V6(address), true, 128) = (found.address, found.is_ours, found.len) else {
            continue;
        };
        let holder = match holders.get(&found.ifindex) {
            Some(holder) => Option::clone(holder),
            None => holder_at(rtnetlink, found.ifindex)?,
        };
        holders.insert(found.ifindex, holder.clone());
        let position = match owners.get(&address) {
            Some(owner) => services.iter().position(|service| service.name == *owner),
            None => (!services.is_empty()).then_some(0),
        };
        let Some((holder, position)) = holder.zip(position) else {
            continue;
        };
        let service = &services[position];
        let is_in_place = match &service.address_place {
            AddressPlace::Device => false,
            AddressPlace::Holder(wanted) => wanted.ifindex == holder.ifindex,
            AddressPlace::Unknown => true,
        };
        if !(is_in_place && service.aftrs.contains(&address)) {
            steps.push((position, Step::Remove(Item::Address(address, Some(holder)))));
        }
    }
    Ok(steps)
}

fn holder_at(rtnetlink: &mut Rtnetlink, ifindex: u32) -> Result<Option<Holder>> {
    if ifindex == Holder::LOOPBACK {
        return Ok(Some(Holder::of(None)));
    }
    let vrf = rtnetlink.link_at(ifindex)?.and_then(|link| link.as_vrf());
    Ok(vrf.map(|vrf| Holder::of(Some(&vrf))))
}
