// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The interfaces and addresses that the system has, and the choice among them.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use sdaftr_engine::prefix::Prefix;
use sha2::{Digest, Sha256};

use crate::config::{Config, Mode};
use sdaftr_common::error::Result;
use sdaftr_common::netlink::placement::Address;
use sdaftr_common::netlink::route::{Link, Rtnetlink};

/// The lengths of the prefixes that ISPs delegate.
const DELEGATED_LENS: std::ops::RangeInclusive<u8> = 32..=64;

pub(crate) struct Underlay {
    /// The WAN, or `None` while it is missing or down.
    pub(crate) wan: Option<Link>,
    pub(crate) addresses: Vec<Address>,
    /// The delegated prefixes. A DHCPv6 client makes a route that rejects each (RFC 7084, WPD-5).
    pub(crate) delegated: Vec<Prefix>,
    /// The LAN's interfaces, each with an address and its prefix length.
    pub(crate) lan: Vec<(Link, Ipv4Addr, u8)>,
}

impl Underlay {
    pub(crate) fn read(rtnetlink: &mut Rtnetlink, config: &Config) -> Result<Self> {
        let (addresses, mut lan) = (rtnetlink.all_addresses()?, Vec::new());
        for found in &addresses {
            let IpAddr::V4(address) = found.address else {
                continue;
            };
            let is_lan = |link: &Link| match config.lan.is_empty() {
                true => {
                    address.is_private()
                        && config.mode != Mode::Host
                        && ![&config.wan, &config.tunnel].contains(&&link.name)
                }
                false => config.lan.contains(&link.name),
            };
            lan.extend(
                rtnetlink
                    .link_at(found.ifindex)?
                    .filter(is_lan)
                    .map(|link| (link, address, found.len)),
            );
        }
        let mut delegated: Vec<_> = rtnetlink
            .rejected_prefixes()?
            .into_iter()
            .map(|prefix| prefix.bits)
            .collect();
        delegated.retain(|prefix| DELEGATED_LENS.contains(&prefix.length()));
        Ok(Self {
            delegated,
            wan: rtnetlink.link_named(&config.wan)?.filter(|link| link.up),
            addresses,
            lan,
        })
    }

    /// The IPv6 addresses that can be a source, without the one that the agent has added.
    fn usable(&self) -> impl Iterator<Item = (Ipv6Addr, &Address)> {
        self.addresses
            .iter()
            .filter_map(|found| match found.address {
                IpAddr::V6(address)
                    if !found.is_tentative && !found.is_ours && !address.is_loopback() =>
                {
                    Some((address, found))
                }
                _ => None,
            })
    }

    fn is_on_wan(&self, found: &Address) -> bool {
        self.wan
            .as_ref()
            .is_some_and(|wan| wan.ifindex == found.ifindex)
    }

    pub(crate) fn link_local(&self) -> Option<Ipv6Addr> {
        let mut usable = self.usable();
        Some(
            usable
                .find(|(address, found)| address.is_unicast_link_local() && self.is_on_wan(found))?
                .0,
        )
    }

    /// The best address for the tunnel's local end. Among equals the `present` one stays, since
    /// AFTRs limit changes.
    pub(crate) fn tunnel_source(
        &self,
        within: Option<Prefix>,
        aftr: Ipv6Addr,
        present: Option<Ipv6Addr>,
    ) -> Option<Ipv6Addr> {
        let candidates = self.usable().filter(|&(address, _)| {
            !address.is_unicast_link_local() && within.is_none_or(|prefix| prefix.contains(address))
        });
        let best = candidates.min_by_key(|&(address, found)| {
            let is_unlike_aftr = address.is_unique_local() != aftr.is_unique_local();
            (
                is_unlike_aftr,
                found.is_deprecated,
                found.is_temporary,
                !self.is_on_wan(found),
                Some(address) != present,
            )
        });
        best.map(|(address, _)| address)
    }

    /// The system's lasting addresses, each with its prefix length. Those of the WAN come last, since
    /// they are not from a delegated prefix.
    fn lasting(&self) -> impl Iterator<Item = (Ipv6Addr, u8)> + '_ {
        let mut lasting: Vec<_> = self.usable().collect();
        lasting.retain(|(address, found)| !address.is_unicast_link_local() && !found.is_deprecated);
        lasting.sort_by_key(|&(address, found)| (self.is_on_wan(found), address));
        lasting
            .into_iter()
            .map(|(address, found)| (address, found.len))
    }

    /// The prefixes with which the lasting addresses are assigned.
    pub(crate) fn assigned_prefixes(&self) -> Vec<Prefix> {
        self.lasting()
            .map(|(address, len)| Prefix::new(address, len))
            .collect()
    }

    /// The /64 of each lasting address.
    pub(crate) fn subnets(&self) -> Vec<Prefix> {
        self.lasting()
            .map(|(address, _)| Prefix::new(address, 64))
            .collect()
    }

    /// The prefixes that change when the ISP renumbers.
    pub(crate) fn networks(&self) -> BTreeSet<Prefix> {
        self.subnets()
            .into_iter()
            .chain(self.delegated.iter().copied())
            .collect()
    }

    /// Whether the system itself has the address.
    pub(crate) fn has(&self, address: Ipv6Addr) -> bool {
        self.addresses
            .iter()
            .any(|found| found.address == address && !found.is_ours)
    }
}

/// The WAN's Ethernet address. A link without one gets one that stays the same on this machine.
pub(crate) fn hardware_address(wan: &Link) -> Vec<u8> {
    if wan.hardware.len() == 6 {
        return wan.hardware.clone();
    }
    let machine = std::fs::read("/etc/machine-id").unwrap_or_default();
    let hash = Sha256::new_with_prefix("sdb4")
        .chain_update(machine)
        .finalize();
    [&[0x02], &hash[..5]].concat()
}

/// The configured DUID, or else a DUID-LL.
pub(crate) fn duid(config: &Config, wan: &Link) -> Vec<u8> {
    config
        .duid
        .clone()
        .unwrap_or_else(|| [vec![0, 3, 0, 1], hardware_address(wan)].concat())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{on_wan, underlay, AFTR, B4};

    #[test]
    fn the_tunnel_keeps_its_address_until_another_is_better() {
        let (mut underlay, other) = (underlay(), Ipv6Addr::new(0x2001, 0xdb8, 2, 0, 0, 0, 0, 1));
        underlay.addresses.push(on_wan(other));
        assert_eq!(underlay.tunnel_source(None, AFTR, Some(other)), Some(other));
        assert_eq!(
            underlay.tunnel_source(Some(Prefix::new(B4, 56)), AFTR, Some(other)),
            Some(B4)
        );
        underlay.addresses[2].is_deprecated = true;
        assert_eq!(underlay.tunnel_source(None, AFTR, Some(other)), Some(B4));
        underlay.addresses[1].is_tentative = true;
        assert_eq!(underlay.tunnel_source(None, AFTR, Some(B4)), Some(other));
    }
}
