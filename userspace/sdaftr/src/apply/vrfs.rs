// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The VRFs of a configured device, which decide where its routes and AFTR addresses go.

use sdaftr_engine::settings::interfaces::Name;

use super::present::Present;
use crate::client::underlay::{Holder, Underlay};
use crate::config::{DeviceConfig, VrfChoice};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::placement::MAIN_TABLE;
use sdaftr_common::netlink::route::{text_of, Rtnetlink};
use sdaftr_common::netlink::vrf::Vrf;

/// Where a device's AFTR addresses belong.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum AddressPlace {
    Device,
    /// The underlay is in another VRF than the device.
    Holder(Holder),
    /// The underlay is missing, and its VRF unknown. The addresses stay where they are.
    Unknown,
}

pub(super) struct Placement {
    /// The VRF that the device is to be in.
    pub(super) vrf: Option<Vrf>,
    /// The table for the routes of the public addresses.
    pub(super) table: u32,
    pub(super) addresses: AddressPlace,
}

impl Placement {
    pub(super) fn plan(
        rtnetlink: &mut Rtnetlink,
        config: &DeviceConfig,
        present: &Present,
    ) -> Result<Self> {
        let named = match &config.vrf {
            Some(VrfChoice::Named(name)) => Some(find(rtnetlink, name, config)?),
            _ => None,
        };
        let table = named.as_ref().map_or(MAIN_TABLE, |vrf| vrf.table);
        let by_hand = (present.vrf.clone())
            .filter(|vrf| config.vrf.is_none() && !is_from_apply(vrf, present));
        let underlay = Underlay::find(rtnetlink, &config.options)?;
        let is_operators = by_hand.is_some();
        let vrf = named.or(by_hand);
        let addresses = match underlay {
            Underlay::Missing(_) => AddressPlace::Unknown,
            // A file that names neither a VRF nor an underlay touches no other interface.
            Underlay::None if is_operators => AddressPlace::Device,
            _ => (underlay.address_holder(vrf.as_ref()))
                .map_or(AddressPlace::Device, AddressPlace::Holder),
        };
        Ok(Self {
            vrf,
            table,
            addresses,
        })
    }
}

/// Whether an earlier `apply` put the device in its VRF. Our routes in the VRF's table show that it
/// did, unless the main table has the same routes: then they are only announcements.
fn is_from_apply(vrf: &Vrf, present: &Present) -> bool {
    let is_used = |table| {
        let mut routes = present.routes.iter();
        routes.any(|route| route.table == table && route.prefix.address().is_ipv4())
    };
    is_used(vrf.table) && !is_used(MAIN_TABLE)
}

fn find(rtnetlink: &mut Rtnetlink, name: &Name, config: &DeviceConfig) -> Result<Vrf> {
    let text = text_of(name);
    let cause = match rtnetlink.link_by_any_name(name)?.map(|link| link.as_vrf()) {
        None => format!(
            "vrf: {text} does not exist. Make it with `ip link add {text} up type vrf table N`"
        ),
        Some(None) => format!("vrf: {text} is not a VRF. `ip vrf show` lists those"),
        Some(Some(vrf)) if config.announce_table == Some(vrf.table) => format!(
            "announce-table {} is the table of the VRF {text}. Give it a spare one",
            vrf.table
        ),
        Some(Some(vrf)) => return Ok(vrf),
    };
    Err(Error::Invalid(cause))
}
