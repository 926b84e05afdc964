// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Brings the kernel in line with a plan, and takes it all back.

pub(crate) mod fragmenter;
pub(crate) mod netfilter;
mod nft;
pub(crate) mod rules;

use std::collections::HashMap;
use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV4};

use sdaftr_engine::address::AFTR_IPV4;
use sdaftr_engine::packet::transport::PCP_PORT;

use crate::plan::Plan;
use crate::records::Records;
use netfilter::Netfilter;
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::route::{Destination, Link, Rtnetlink};
use sdaftr_common::netlink::tunnel::TUNNEL_GROUP;

const EVERYWHERE: (Ipv4Addr, u8) = (Ipv4Addr::UNSPECIFIED, 0);

const FORWARDING: &str = "/proc/sys/net/ipv4/ip_forward";

/// The names of the records that a later agent needs: that forwarding was switched on, the hash's
/// seed, and the names of the WAN and the tunnel.
const SWITCHED_ON: &str = "forwarding";
const SEED: &str = "seed";
const NAMES: &str = "interfaces";

pub(crate) struct System {
    pub(crate) rtnetlink: Rtnetlink,
    pub(crate) netfilter: Netfilter,
    records: Records,
    wan: String,
    name: String,
    seed: u32,
    rule_count: usize,
    /// How often the rules have been replaced.
    pub(crate) generation: u64,
    /// The tunnel's index, and the plan that is in place.
    pub(crate) applied: Option<(u32, Plan)>,
}

impl System {
    /// Connects to the kernel. An earlier agent's tunnel keeps forwarding until the first plan, if
    /// the names are the same.
    pub(crate) fn open(wan: &str, name: &str, records: Records) -> Result<Self> {
        let (rtnetlink, netfilter) = (Rtnetlink::connect()?, Netfilter::connect()?);
        let seed = records
            .read(SEED)
            .and_then(|seed| seed.parse().ok())
            .unwrap_or_else(rand::random);
        let (wan, name) = (wan.into(), name.into());
        let mut system = Self {
            rtnetlink,
            netfilter,
            records,
            wan,
            name,
            seed,
            rule_count: 0,
            generation: 0,
            applied: None,
        };
        system.tunnel()?;
        let names = format!("{} {}", system.wan, system.name);
        if let Some((wan, name)) = system
            .records
            .read(NAMES)
            .filter(|old| *old != names)
            .as_ref()
            .and_then(|old| old.split_once(' '))
        {
            system.remove_links(wan, name)?;
        }
        system.records.write(NAMES, &names, 0o600)?;
        system.records.write(SEED, &seed.to_string(), 0o600)?;
        Ok(system)
    }

    fn tunnel(&mut self) -> Result<Option<Link>> {
        match self.rtnetlink.link_named(&self.name)? {
            Some(link) if link.group != TUNNEL_GROUP => Err(Error::Invalid(format!(
                "{} exists, and sdb4 did not make it. Set another name as tunnel",
                self.name
            ))),
            link => Ok(link),
        }
    }

    /// Puts a plan in place, along with any part of it that somebody has removed. Returns the
    /// tunnel's index.
    pub(crate) fn apply(&mut self, plan: &Plan) -> Result<u32> {
        let (old, found) = (self.applied.clone(), self.tunnel()?);
        let old = old
            .filter(|(ifindex, _)| found.as_ref().is_some_and(|link| link.ifindex == *ifindex))
            .map(|(_, old)| old);
        self.keep_only_address(plan.wan, plan.adds_local.then_some(plan.ends.local))?;
        if old.as_ref().is_none_or(|old| old.ends != plan.ends) {
            self.rtnetlink
                .set_tunnel(&self.name, plan.ends, found.is_none())?;
        }
        let link = self
            .tunnel()?
            .ok_or_else(|| Error::NoSuchDevice(self.name.clone()))?;

        // The rules come before the routes, so that no packet gets by untranslated.
        let is_new = old.as_ref() != Some(plan)
            || self.netfilter.count_rules(rules::TABLE)? < self.rule_count;
        if is_new {
            rules::install(&rules::tables(plan, link.ifindex, self.seed))?;
            self.generation += 1;
            self.rule_count = self.netfilter.count_rules(rules::TABLE)?;
        }
        // The kernel would keep a route with another MTU beside the new one.
        if old
            .as_ref()
            .is_none_or(|old| old.route_mtu() != plan.route_mtu())
        {
            self.set_routes(link.ifindex, plan.metric, None, false)?;
        }
        self.connect(&link, plan)?;
        if let Some(old) = old.filter(|old| old.metric != plan.metric) {
            self.rtnetlink
                .set_tunnel_route(link.ifindex, EVERYWHERE, old.metric, None, false)?;
        }
        self.set_forwarding(plan.is_router)?;
        if is_new {
            if let Err(error) = self.end_connections(link.ifindex, Some(plan)) {
                log::warn!("cannot end the connections outside the ports: {error}");
            }
        }
        self.applied = Some((link.ifindex, plan.clone()));
        Ok(link.ifindex)
    }

    fn connect(&mut self, link: &Link, plan: &Plan) -> Result<()> {
        if link.mtu != plan.mtu {
            self.rtnetlink.set_mtu(link.ifindex, plan.mtu)?;
        }
        if !link.up {
            self.rtnetlink.set_up(link.ifindex, true)?;
        }
        let (address, len) = plan.address();
        let mut present = self.rtnetlink.all_addresses()?;
        present.retain(|found| found.ifindex == link.ifindex && found.address.is_ipv4());
        if present.iter().all(|found| found.address != address) {
            self.rtnetlink
                .set_prefixed_address(link.ifindex, address.into(), len, true)?;
        }
        for old in present.iter().filter(|found| found.address != address) {
            self.rtnetlink
                .set_prefixed_address(link.ifindex, old.address, old.len, false)?;
        }
        self.set_routes(link.ifindex, plan.metric, plan.route_mtu(), true)
    }

    /// Adds or removes the tunnel's routes. Two addresses lie in the tunnel even if another default
    /// route has a better metric.
    fn set_routes(
        &mut self,
        tunnel: u32,
        metric: u32,
        mtu: Option<u32>,
        is_present: bool,
    ) -> Result<()> {
        let routes = [
            ((AFTR_IPV4, 32), 0),
            ((rules::NEIGHBOURS, 32), 0),
            (EVERYWHERE, metric),
        ];
        routes.into_iter().try_for_each(|(to, metric)| {
            self.rtnetlink
                .set_tunnel_route(tunnel, to, metric, mtu, is_present)
        })
    }

    /// Makes `wanted` the only address that the agent has added to the WAN.
    fn keep_only_address(&mut self, wan: u32, wanted: Option<Ipv6Addr>) -> Result<()> {
        let present = self.rtnetlink.addresses(wan)?;
        for &(old, _) in present
            .iter()
            .filter(|&&(address, is_ours)| is_ours && Some(address) != wanted)
        {
            self.rtnetlink.set_address(wan, old, false)?;
        }
        if let Some(new) = wanted.filter(|&new| present.iter().all(|&(address, _)| address != new))
        {
            self.rtnetlink.set_address(wan, new, true)?;
            self.rtnetlink.wait_until_local(wan, new)?;
        }
        Ok(())
    }

    fn set_forwarding(&self, is_wanted: bool) -> Result<()> {
        let is_on = fs::read_to_string(FORWARDING)
            .map_err(Error::io(FORWARDING))?
            .trim()
            != "0";
        if is_wanted && !is_on {
            self.records.write(SWITCHED_ON, "", 0o600)?;
            fs::write(FORWARDING, "1").map_err(Error::io(FORWARDING))?;
        } else if !is_wanted && self.records.read(SWITCHED_ON).is_some() {
            fs::write(FORWARDING, "0").map_err(Error::io(FORWARDING))?;
            self.records.remove(SWITCHED_ON);
        }
        Ok(())
    }

    /// Ends the connections through the tunnel that a plan does not permit, or all of them.
    fn end_connections(&mut self, tunnel: u32, plan: Option<&Plan>) -> Result<()> {
        let (mut ended, mut routes) = (0, HashMap::new());
        let mut is_beyond = |address: IpAddr| {
            let look_up = || {
                self.rtnetlink
                    .destination_of(address)
                    .is_ok_and(|way| way == Destination::Device(tunnel))
            };
            *routes.entry(address).or_insert_with(look_up)
        };
        for connection in self.netfilter.connections()? {
            let (original, reply) = (connection.original, connection.reply);
            let (inside, outside) = if is_beyond((*reply.source.ip()).into()) {
                (original.source, reply.destination)
            } else if is_beyond((*original.source.ip()).into()) {
                (reply.source, original.destination)
            } else {
                // A PCP request that was tracked before the relay existed would never be relayed,
                // so its entry goes too.
                let is_relayed = |&(_, address): &(u32, _)| {
                    original.destination == SocketAddrV4::new(address, PCP_PORT)
                };
                if plan.is_some_and(|plan| plan.relays.iter().any(is_relayed)) {
                    self.netfilter.end(&connection)?;
                }
                continue;
            };
            if !plan.is_some_and(|plan| plan.permits(connection.protocol, inside, outside)) {
                self.netfilter.end(&connection)?;
                ended += 1;
            }
        }
        if ended > 0 && plan.is_some() {
            log::info!("ended the connections outside the new ports: {ended}");
        }
        Ok(())
    }

    fn remove_links(&mut self, wan: &str, name: &str) -> Result<()> {
        if let Some(link) = self
            .rtnetlink
            .link_named(name)?
            .filter(|link| link.group == TUNNEL_GROUP)
        {
            let ended = self.end_connections(link.ifindex, None);
            self.rtnetlink.delete_link(link.ifindex).and(ended)?;
        }
        match self.rtnetlink.link_named(wan)? {
            Some(wan) => self.keep_only_address(wan.ifindex, None),
            None => Ok(()),
        }
    }

    /// Removes all that the agent has set up. Every part is tried, even if one fails.
    pub(crate) fn take_back(mut self) -> Result<()> {
        let (wan, name) = (self.wan.clone(), self.name.clone());
        let results = [
            self.remove_links(&wan, &name),
            rules::install(""),
            self.set_forwarding(false),
        ];
        results.into_iter().collect()
    }
}
