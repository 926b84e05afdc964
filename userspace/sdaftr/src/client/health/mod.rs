// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds what would keep traffic from passing a device.

pub(crate) mod fast_path;

use std::collections::BTreeSet;
use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::client::underlay::Underlay;
use crate::model::Device;
use sdaftr_common::error::Result;
use sdaftr_common::netlink::route::{Destination, Link, Rtnetlink};
use sdaftr_common::netlink::vrf::Vrf;

/// Each address costs a request, so a table with more is sampled evenly.
const MAX_ADDRESSES: usize = 1 << 18;

/// Something that stops traffic, or keeps it off the fast path.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Warning {
    /// A name for the kind of problem, which stays the same across releases.
    pub kind: &'static str,
    /// The problem, and how to mend it.
    pub message: String,
}

/// The addresses that a table and a pool name.
#[derive(Clone, Debug, Default)]
pub(crate) struct Addresses {
    pub(crate) ipv4: Vec<Ipv4Addr>,
    pub(crate) aftr: Vec<Ipv6Addr>,
}

pub(crate) fn check(
    rtnetlink: &mut Rtnetlink,
    device: &Device,
    mut table: Addresses,
) -> Result<Vec<Warning>> {
    let name = &device.name;
    let mut warnings = Vec::new();
    let mut warn = |kind, message| warnings.push(Warning { kind, message });

    if !device.up {
        warn(
            "device-down",
            format!("the device is down: run `ip link set {name} up`"),
        );
    }
    if is_off("ip_forward") {
        warn(
            "forwarding-off",
            "IPv4 forwarding is off: run `sysctl net.ipv4.ip_forward=1`".into(),
        );
    } else if is_off(&format!("conf/{name}/forwarding")) {
        let remedy = format!("sysctl net/ipv4/conf/{name}/forwarding=1");
        warn(
            "forwarding-off",
            format!("IPv4 forwarding is off on this device: run `{remedy}`"),
        );
    }
    match device.local() {
        Some(local) => table.aftr.push(local),
        None => warn(
            "no-local-address",
            format!("there is no AFTR address: run `sdaftr link set {name} local ADDR`"),
        ),
    }
    let vrf = rtnetlink.vrf_at(device.ifindex)?;
    let underlay = Underlay::find(rtnetlink, &device.options)?;
    warnings.extend(check_underlay(name, &underlay));
    if matches!(&underlay, Underlay::None)
        || matches!(&underlay, Underlay::Link(link, _) if link.up)
    {
        warnings.extend(check_aftrs(
            rtnetlink,
            device,
            vrf.as_ref(),
            &underlay,
            table.aftr,
        )?);
    }
    warnings.extend(check_routes(rtnetlink, device, vrf.as_ref(), table.ipv4)?);
    Ok(warnings)
}

fn check_underlay(dev: &str, underlay: &Underlay) -> Option<Warning> {
    let (kind, message) = match underlay {
        Underlay::Missing(name) => (
            "no-underlay",
            format!("the underlay {name} does not exist: make it, or run `sdaftr link set {dev} underlay DEV`"),
        ),
        Underlay::Link(Link { name, up: false, .. }, _) => (
            "underlay-down",
            format!("the underlay {name} is down: run `ip link set {name} up`"),
        ),
        _ => return None,
    };
    Some(Warning { kind, message })
}

fn check_aftrs(
    rtnetlink: &mut Rtnetlink,
    device: &Device,
    vrf: Option<&Vrf>,
    underlay: &Underlay,
    mut aftrs: Vec<Ipv6Addr>,
) -> Result<Option<Warning>> {
    let holder = underlay.address_holder(vrf);
    if holder.is_some() && device.up {
        // The module takes tunnel packets before routing, so an address on the device serves any VRF.
        let own = rtnetlink.addresses(device.ifindex)?;
        let own: BTreeSet<_> = own.into_iter().map(|(address, _)| address).collect();
        aftrs.retain(|aftr| !own.contains(aftr));
    }
    let is_local = |aftr| Ok(rtnetlink.destination_in(underlay.vrf(), aftr)? == Destination::Local);
    Ok(astray(aftrs, is_local)?.map(|(first, others)| {
        let place = match underlay.vrf() {
            Some(vrf) => format!("in the VRF {}", vrf.name),
            None if vrf.is_some() => "in the default VRF".into(),
            None => "to this host".into(),
        };
        let dev = holder.as_ref().map_or(&device.name, |holder| &holder.name);
        let remedy = format!("ip address add {first}/128 dev {dev}");
        Warning {
            kind: "aftr-not-assigned",
            message: format!(
                "the AFTR address {first}{others} is not assigned {place}: run `{remedy}`"
            ),
        }
    }))
}

fn check_routes(
    rtnetlink: &mut Rtnetlink,
    device: &Device,
    vrf: Option<&Vrf>,
    addresses: Vec<Ipv4Addr>,
) -> Result<Option<Warning>> {
    let wanted = Destination::Device(device.ifindex);
    // A route of the default VRF to a device in another VRF delivers packets too.
    let is_routed = |address| {
        Ok(rtnetlink.destination_in(vrf, address)? == wanted
            || (vrf.is_some() && rtnetlink.destination_of(address)? == wanted))
    };
    Ok(astray(addresses, is_routed)?.map(|(first, others)| {
        let table = vrf.map_or(String::new(), |vrf| format!(" vrf {}", vrf.name));
        let remedy = format!("ip route add PREFIX dev {}{table}", device.name);
        Warning {
            kind: "no-route",
            message: format!(
                "the address {first}{others} has no route to the device: run `{remedy}`"
            ),
        }
    }))
}

pub(crate) fn is_off(setting: &str) -> bool {
    fs::read_to_string(format!("/proc/sys/net/ipv4/{setting}"))
        .is_ok_and(|value| value.trim() == "0")
}

/// The lowest address whose route leads elsewhere, and a phrase that counts the other such
/// addresses.
fn astray<A: Copy + Ord + Into<IpAddr>>(
    mut addresses: Vec<A>,
    mut is_right: impl FnMut(IpAddr) -> Result<bool>,
) -> Result<Option<(A, String)>> {
    addresses.sort_unstable();
    addresses.dedup();
    let step = addresses.len().div_ceil(MAX_ADDRESSES).max(1);
    let mut found = Vec::new();
    for &address in addresses.iter().step_by(step) {
        if !is_right(address.into())? {
            found.push(address);
        }
    }
    let others = match found.len().saturating_sub(1) {
        0 => String::new(),
        more if step == 1 => format!(" (and {more} more)"),
        more => format!(" (and about {} more)", more * step),
    };
    Ok(found.first().map(|&first| (first, others)))
}
