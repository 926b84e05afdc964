// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds what would keep traffic from passing a device.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::error::Result;
use crate::netlink::route::{Destination, Rtnetlink};
use crate::Device;

/// Each address costs a request, so a table with more is sampled evenly.
const MOST_ADDRESSES: usize = 1 << 18;

/// Something that stops traffic.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Warning {
    /// A lasting name for the kind of problem.
    pub kind: &'static str,
    /// The problem, and what mends it.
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
    if let Some((first, others)) = astray(rtnetlink, table.aftr, Destination::Local)? {
        let remedy = format!("ip address add {first}/128 dev {name}");
        warn(
            "aftr-not-assigned",
            format!(
                "the AFTR address {first}{others} is not assigned to this host: run `{remedy}`"
            ),
        );
    }
    if let Some((first, others)) =
        astray(rtnetlink, table.ipv4, Destination::Device(device.ifindex))?
    {
        let remedy = format!("ip route add PREFIX dev {name}");
        warn(
            "no-route",
            format!("the address {first}{others} has no route to the device: run `{remedy}`"),
        );
    }
    Ok(warnings)
}

pub(crate) fn is_off(setting: &str) -> bool {
    fs::read_to_string(format!("/proc/sys/net/ipv4/{setting}"))
        .is_ok_and(|value| value.trim() == "0")
}

/// The lowest address whose route leads elsewhere, and words for any others.
fn astray<A: Copy + Ord + Into<IpAddr>>(
    rtnetlink: &mut Rtnetlink,
    mut addresses: Vec<A>,
    wanted: Destination,
) -> Result<Option<(A, String)>> {
    addresses.sort_unstable();
    addresses.dedup();
    let step = addresses.len().div_ceil(MOST_ADDRESSES).max(1);
    let mut found = Vec::new();
    for &address in addresses.iter().step_by(step) {
        if rtnetlink.destination_of(address.into())? != wanted {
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
