// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds what keeps packets off the fast path. The general path still forwards those packets, so
//! none of these warnings counts in the health check.

use sdaftr_engine::netlink::SettingsAttr::{FastAccess, FastInternet};
use sdaftr_engine::settings::interfaces::Obstacle;

use super::Warning;
use crate::model::Device;
use sdaftr_common::error::Result;
use sdaftr_common::netlink::route::{text_of, Link, Rtnetlink};

pub(crate) fn check(rtnetlink: &mut Rtnetlink, device: &Device) -> Result<Vec<Warning>> {
    let dev = &device.name;
    let mut warnings = Vec::new();
    let mut warn = |kind, message| warnings.push(Warning { kind, message });

    for (option, other) in [(FastAccess, FastInternet), (FastInternet, FastAccess)] {
        let (names, others) = (device.options.names(option), device.options.names(other));
        let (option, other) = (option.name(), other.name());
        if !names.as_slice().is_empty() && others.as_slice().is_empty() {
            warn(
                "fast-path-one-list",
                format!(
                    "the fast path needs {other} as well as {option}: \
                     run `sdaftr link set {dev} {other} DEV`"
                ),
            );
        }
        for name in names.as_slice() {
            let Some(link) = rtnetlink.interface(name)? else {
                let name = text_of(name);
                warn(
                    "fast-path-no-interface",
                    format!("{name} of {option} does not exist: make it, or take it off the list"),
                );
                continue;
            };
            if link.vrf_table.is_some() {
                let name = link.name;
                warn(
                    "fast-path-vrf",
                    format!("{name} of {option} is a VRF: list its interfaces instead"),
                );
            } else if let Some(top) = top_device(rtnetlink, &link)? {
                let (name, top) = (link.name, top.name);
                warn(
                    "fast-path-port",
                    format!("{name} of {option} is a port of {top}: list {top} instead"),
                );
            }
        }
    }
    for &number in &device.fast_path_obstacles {
        let (kind, message) = describe(number, dev);
        warn(kind, message);
    }
    Ok(warnings)
}

/// The highest bond, bridge or team above an interface. Packets are routed from that device.
fn top_device(rtnetlink: &mut Rtnetlink, link: &Link) -> Result<Option<Link>> {
    let (mut top, mut above) = (None, link.master);
    while let Some(ifindex) = above {
        match rtnetlink.link_at(ifindex)? {
            Some(master) if master.vrf_table.is_none() => {
                (above, top) = (master.master, Some(master))
            }
            _ => break,
        }
    }
    Ok(top)
}

fn describe(obstacle: u32, dev: &str) -> (&'static str, String) {
    match Obstacle::from_number(obstacle) {
        Some(Obstacle::Ipsec) => (
            "fast-path-ipsec",
            "the fast path would bypass IPsec policy, so all packets take the general path: \
             move the policy of `ip xfrm policy` to another namespace, or turn the fast path off"
                .into(),
        ),
        Some(Obstacle::Rps) => (
            "fast-path-rps",
            format!(
                "RPS on the device keeps upstream packets on the general path: write 0 to \
                 /sys/class/net/{dev}/queues/rx-*/rps_cpus, and put RPS on the interfaces instead"
            ),
        ),
        Some(Obstacle::UpperDevice) => (
            "fast-path-upper-device",
            "a listed interface is a port, or has a macvlan, ipvlan or MACsec device on it, so the \
             packets that arrive there take the general path"
                .into(),
        ),
        None => (
            "fast-path-obstacle",
            format!("obstacle {obstacle} keeps packets off the fast path: a newer sdaftr names it"),
        ),
    }
}
