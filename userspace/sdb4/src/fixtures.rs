// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A CPE for the unit tests.

use std::net::{Ipv4Addr, Ipv6Addr};

use sdaftr_common::netlink::placement::Address;
use sdaftr_common::netlink::route::Link;
use sdaftr_common::ports::Ports;
use sdaftr_common::toml::Source as Toml;
use sdaftr_engine::ports::PortSet;

use crate::config::Config;
use crate::plan::Plan;
use crate::ports::Learner;
use crate::provisioning::Provisioned;
use crate::status::{Fact, Source};
use crate::underlay::Underlay;

pub(crate) const PUBLIC: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
pub(crate) const AFTR: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1);
pub(crate) const B4: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 0xb4);
pub(crate) const LINK_LOCAL: Ipv6Addr = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1);
pub(crate) const WAN: u32 = 2;
pub(crate) const LAN: u32 = 3;

pub(crate) fn config(text: &str) -> Config {
    Config::parse(&Toml { name: "test", text }, None, Some("wan")).unwrap()
}

pub(crate) fn ports(text: &str) -> PortSet {
    text.parse::<Ports>().unwrap().0
}

pub(crate) fn given<T>(value: T) -> Fact<T> {
    Fact::new(value, Source::Configuration, None)
}

pub(crate) fn link(name: &str, ifindex: u32) -> Link {
    Link {
        name: name.into(),
        ifindex,
        up: true,
        mtu: 1500,
        group: 0,
        hardware: vec![2, 0, 0, 0, 0, ifindex as u8],
        kind: String::new(),
        master: None,
        vrf_table: None,
    }
}

pub(crate) fn on_wan(address: Ipv6Addr) -> Address {
    Address {
        ifindex: WAN,
        address: address.into(),
        len: 64,
        is_ours: false,
        is_tentative: false,
        is_deprecated: false,
        is_temporary: false,
    }
}

pub(crate) fn underlay() -> Underlay {
    Underlay {
        wan: Some(link("wan", WAN)),
        addresses: vec![on_wan(LINK_LOCAL), on_wan(B4)],
        delegated: Vec::new(),
        lan: vec![(link("lan", LAN), Ipv4Addr::new(10, 0, 0, 1), 24)],
    }
}

/// The plan of a CPE that has these ports of [`PUBLIC`], or without any of one of regular DS-Lite.
pub(crate) fn plan(toml: &str, set: Option<&str>) -> Plan {
    let known = Provisioned {
        aftr: given(AFTR),
        ipv6: given(B4),
        ipv4: set.map(|_| given(PUBLIC)),
        ports: set.map(|set| given(ports(set))),
        lease_end: None,
    };
    let learner = set.map(|_| Learner::new(PUBLIC, known.ports));
    Plan::new(&config(toml), &known, &underlay(), learner.as_ref(), || {
        true
    })
    .unwrap()
}
