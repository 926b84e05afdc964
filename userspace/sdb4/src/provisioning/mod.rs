// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Puts together what the configuration, DHCPv6 and DHCPv4 say.

mod discovery;
pub(crate) mod exchange;
mod lease;
mod resolver;

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use sdaftr_engine::address::{is_routable, is_tunnel_end};
use sdaftr_engine::ports::PortSet;
use sdaftr_engine::prefix::Prefix;
use sdaftr_protocols::dhcp6::{Information, ALL_SERVERS};

use crate::config::{Aftr, Config, Dhcp4, Mode};
use crate::job::{Events, Job};
use crate::status::{Fact, Source};
use crate::underlay::{duid, hardware_address, Underlay};
use discovery::Discovered;
use lease::Leased;
use sdaftr_common::netlink::route::Link;

/// The pause between two restarts doubles within these bounds, so that the AFTR's messages cannot
/// make the agent flood DHCP.
const MIN_HOLD: Duration = Duration::from_secs(2);
const MAX_HOLD: Duration = Duration::from_secs(300);

/// All that a tunnel needs.
#[derive(Clone)]
pub(crate) struct Provisioned {
    pub(crate) aftr: Fact<Ipv6Addr>,
    pub(crate) ipv6: Fact<Ipv6Addr>,
    /// The public address. Without one, the B4 uses regular DS-Lite.
    pub(crate) ipv4: Option<Fact<Ipv4Addr>>,
    pub(crate) ports: Option<Fact<PortSet>>,
    /// When a lease ends, if the address is from one.
    pub(crate) lease_end: Option<Instant>,
}

pub(crate) struct Provisioning {
    events: Events,
    discovery: Option<Job<discovery::Task, Discovered>>,
    pub(crate) discovered: Option<Discovered>,
    leasing: Option<Job<lease::Task, Leased>>,
    pub(crate) leased: Option<Leased>,
    /// The last complete result. It stays in use while something is missing.
    pub(crate) provisioned: Option<Provisioned>,
    networks: Option<BTreeSet<Prefix>>,
    last_restart: Option<Instant>,
    hold: Duration,
    pub(crate) next_restart: Option<Instant>,
}

impl Provisioning {
    pub(crate) fn new(events: Events) -> Self {
        Self {
            events,
            discovery: None,
            discovered: None,
            leasing: None,
            leased: None,
            provisioned: None,
            networks: None,
            last_restart: None,
            hold: MIN_HOLD,
            next_restart: None,
        }
    }

    /// Schedules a restart of provisioning, in which the DHCP and DNS servers are asked again. The
    /// restart waits for the pause `hold`. Returns false if one was scheduled already.
    pub(crate) fn restart(&mut self) -> bool {
        if self.next_restart.is_some() {
            return false;
        }
        let recent = self
            .last_restart
            .filter(|last| last.elapsed() < 2 * self.hold);
        self.next_restart = Some(recent.map_or_else(Instant::now, |last| last + self.hold));
        self.hold = recent.map_or(MIN_HOLD, |_| MAX_HOLD.min(2 * self.hold));
        true
    }

    /// Wakes the discovery and lease jobs, so that they ask their servers again at once.
    pub(crate) fn hurry(&mut self) {
        self.discovery.iter().for_each(Job::hurry);
        self.leasing.iter().for_each(Job::hurry);
    }

    pub(crate) fn release(&mut self) {
        if let (
            Some(job),
            Some(Leased {
                lease: Some(lease), ..
            }),
        ) = (self.leasing.take(), self.leased.take())
        {
            job.key.release(&lease);
        }
    }

    /// Takes in the news, and starts what jobs are needed. An error says what is still missing.
    pub(crate) fn update(
        &mut self,
        config: &Config,
        underlay: &Underlay,
    ) -> Result<(), &'static str> {
        if self
            .next_restart
            .take_if(|time| *time <= Instant::now())
            .is_some()
        {
            self.last_restart = Some(Instant::now());
            self.hurry();
        }
        self.discovered = self
            .discovery
            .as_ref()
            .and_then(Job::take_news)
            .or(self.discovered.take());
        self.leased = self
            .leasing
            .as_ref()
            .and_then(Job::take_news)
            .or(self.leased);
        // An address whose lease has ended must go even if nothing else is known, since it may be
        // somebody else's by now.
        let has_ended =
            |old: &&mut Provisioned| old.lease_end.is_some_and(|end| end <= Instant::now());
        if let Some(old) = self.provisioned.as_mut().filter(has_ended) {
            (old.ipv4, old.ports, old.lease_end) = (None, None, None);
        }
        if self
            .networks
            .replace(underlay.networks())
            .is_some_and(|old| Some(old) != self.networks)
        {
            self.discovery.iter().for_each(Job::hurry);
        }
        self.keep_discovering(config, underlay);
        let new = self.combine(
            config,
            underlay,
            underlay.wan.as_ref().ok_or("the WAN interface")?,
        )?;
        self.provisioned = Some(new);
        Ok(())
    }

    fn keep_discovering(&mut self, config: &Config, underlay: &Underlay) {
        let link_local = underlay.link_local().filter(|_| config.dhcp6);
        let task = (underlay.wan.as_ref())
            .filter(|_| link_local.is_some() || !config.dhcp6)
            .map(|wan| discovery::Task {
                wan: wan.ifindex,
                link_local,
                duid: duid(config, wan),
                configured: config.aftr.clone(),
            });
        let known = self.discovered.clone().filter(|_| config.dhcp6);
        Job::keep(&mut self.discovery, task, &self.events, |task, control| {
            discovery::run(task, known, control)
        });
    }

    fn combine(
        &mut self,
        config: &Config,
        underlay: &Underlay,
        wan: &Link,
    ) -> Result<Provisioned, &'static str> {
        let next_check = self.discovered.as_ref().map(|known| known.next_check);
        let given = self
            .discovered
            .as_ref()
            .and_then(|known| known.information.clone())
            .unwrap_or_default();
        let wants_address = config.mode != Mode::DsLite && config.ipv4.is_none();
        let aftr = self.aftr(config, &given).ok_or("the AFTR's address")?;
        if wants_address && config.dhcp6 && self.discovery.is_some() && self.discovered.is_none() {
            return Err("DHCPv6");
        }
        let softwire = given
            .softwire
            .filter(|softwire| wants_address && is_routable(softwire.ipv4));

        let present = self.provisioned.as_ref().map(|old| old.ipv6.value);
        let ipv6 = match (config.ipv6, softwire) {
            (None, Some(softwire)) => (underlay.bound_source(&softwire, aftr.value))
                .filter(|&address| is_tunnel_end(address))
                .map(|address| Fact::new(address, Source::Option96, next_check)),
            (within, _) => {
                (underlay.tunnel_source(within.map(|prefix| prefix.bits), aftr.value, present)).map(
                    |address| {
                        Fact::new(
                            address,
                            within.map_or(Source::System, |_| Source::Configuration),
                            None,
                        )
                    },
                )
            }
        };
        let ipv6 = ipv6.ok_or("an IPv6 address")?;

        let is_leasing = wants_address && softwire.is_none() && config.dhcp4 != Dhcp4::Off;
        let task =
            is_leasing.then(|| lease_task(config, underlay, wan, &given, [ipv6.value, aftr.value]));
        let held = self
            .leased
            .and_then(|leased| leased.lease)
            .filter(|lease| is_leasing && Instant::now() < lease.end);
        let source = match task.as_ref().is_some_and(|task| task.is_wrapped) {
            true => Source::Rfc7341,
            false => Source::Draft,
        };
        Job::keep(
            &mut self.leasing,
            task,
            &self.events,
            move |task, control| lease::run(task, held, control),
        );
        self.leased = self.leased.filter(|_| is_leasing);
        let found = match (softwire, self.leased) {
            (Some(softwire), _) => Some(Fact::new(
                (softwire.ipv4, softwire.ports),
                Source::Option96,
                next_check,
            )),
            (_, Some(leased)) => held.map(|lease| {
                Fact::new(
                    (lease.address, lease.ports),
                    source,
                    Some(leased.next_check),
                )
            }),
            _ if is_leasing => return Err("DHCPv4"),
            _ => config
                .ipv4
                .map(|address| Fact::new((address, None), Source::Configuration, None)),
        };
        let configured_ports = config
            .ports
            .map(|ports| Fact::new(ports.0, Source::Configuration, None));
        Ok(Provisioned {
            aftr,
            ipv6,
            ipv4: found.map(|fact| fact.with(fact.value.0)),
            ports: configured_ports.or_else(|| Some(found?.with(found?.value.1?))),
            lease_end: held.map(|lease| lease.end),
        })
    }

    fn aftr(&self, config: &Config, given: &Information) -> Option<Fact<Ipv6Addr>> {
        let next_check = self.discovered.as_ref().map(|known| known.next_check);
        let source = match (&config.aftr, given.aftr) {
            (Some(Aftr::Address(address)), _) => {
                return Some(Fact::new(*address, Source::Configuration, None))
            }
            (None, Some(address)) => {
                return is_tunnel_end(address)
                    .then(|| Fact::new(address, Source::Option96, next_check))
            }
            (Some(Aftr::Name(_)), _) => Source::Configuration,
            (None, None) => Source::Option64,
        };
        // The present AFTR stays if it can. A resolver rotates its answers, and another AFTR would
        // not have the CPE's mappings.
        let (_, addresses) = self.discovered.as_ref()?.resolved.as_ref()?;
        let present = self
            .provisioned
            .as_ref()
            .map(|old| old.aftr.value)
            .filter(|old| addresses.contains(old));
        Some(Fact::new(
            present.or(addresses.first().copied())?,
            source,
            next_check,
        ))
    }
}

fn lease_task(
    config: &Config,
    underlay: &Underlay,
    wan: &Link,
    given: &Information,
    [local, aftr]: [Ipv6Addr; 2],
) -> lease::Task {
    let is_wrapped = config.dhcp4 == Dhcp4::Rfc7341
        || (config.dhcp4 == Dhcp4::Auto && given.dhcp4_servers.is_some());
    let (local, servers) = match given.dhcp4_servers.as_ref().filter(|_| is_wrapped) {
        _ if !config.dhcp4_servers.is_empty() => (local, config.dhcp4_servers.clone()),
        Some(servers) if servers.is_empty() => {
            (underlay.link_local().unwrap_or(local), vec![ALL_SERVERS])
        }
        Some(servers) => (local, servers.clone()),
        None => (local, vec![aftr]),
    };
    lease::Task {
        wan: wan.ifindex,
        local,
        servers,
        is_wrapped,
        hardware: hardware_address(wan),
        duid: duid(config, wan),
        mask_option: config.mask_option,
    }
}

#[cfg(test)]
mod tests {
    use sdaftr_protocols::Softwire;

    use super::*;
    use crate::fixtures::{config, link, ports, underlay, AFTR, B4, LINK_LOCAL, PUBLIC, WAN};

    fn provisioning() -> Provisioning {
        Provisioning::new(std::sync::mpsc::sync_channel(1).0)
    }

    /// Whether DHCPv4 goes inside DHCPv6, from which address, and to which servers.
    fn asked(toml: &str, dhcp4_servers: Option<Vec<Ipv6Addr>>) -> (bool, Ipv6Addr, Vec<Ipv6Addr>) {
        let given = Information {
            dhcp4_servers,
            ..Information::default()
        };
        let task = lease_task(
            &config(toml),
            &underlay(),
            &link("wan", WAN),
            &given,
            [B4, AFTR],
        );
        (task.is_wrapped, task.local, task.servers)
    }

    #[test]
    fn option_88_decides_whom_to_ask_for_an_address() {
        let server = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 0x67);
        assert_eq!(asked("", None), (false, B4, vec![AFTR]));
        assert_eq!(asked("", Some(vec![server])), (true, B4, vec![server]));
        assert_eq!(
            asked("", Some(vec![])),
            (true, LINK_LOCAL, vec![ALL_SERVERS])
        );
        assert_eq!(
            asked(r#"dhcp4 = "draft""#, Some(vec![server])),
            (false, B4, vec![AFTR])
        );
        assert_eq!(
            asked(r#"dhcp4-servers = "2001:db8::67""#, None),
            (false, B4, vec![server])
        );
    }

    #[test]
    fn option_96_leaves_nothing_more_to_ask() {
        let softwire = Softwire {
            ipv4: PUBLIC,
            ports: Some(ports("psid=2/6")),
            prefix: Prefix::new(B4, 56),
        };
        let information = Information {
            aftr: Some(AFTR),
            softwire: Some(softwire),
            ..Information::default()
        };
        let mut provisioning = provisioning();
        provisioning.discovered = Some(Discovered {
            information: Some(information),
            resolved: None,
            next_check: Instant::now(),
        });
        let known = provisioning
            .combine(&config(""), &underlay(), &link("wan", WAN))
            .unwrap();
        assert_eq!(known.ipv6.value.to_string(), "2001:db8:1::c000:201:2");
        assert_eq!(
            known.ipv4.map(|fact| (fact.value, fact.source)),
            Some((PUBLIC, Source::Option96))
        );
        assert_eq!(known.ports.map(|fact| fact.value), softwire.ports);
        assert!(provisioning.leasing.is_none());
    }

    #[test]
    fn it_says_what_it_waits_for() {
        let waits_for = |toml, underlay| {
            provisioning()
                .combine(&config(toml), &underlay, &link("wan", WAN))
                .err()
        };
        let regular = "mode = 'ds-lite'\naftr = '2001:db8:ffff::1'";
        assert_eq!(waits_for("", underlay()), Some("the AFTR's address"));
        assert_eq!(
            waits_for(
                regular,
                Underlay {
                    addresses: vec![],
                    ..underlay()
                }
            ),
            Some("an IPv6 address")
        );
        assert_eq!(waits_for(regular, underlay()), None);
    }

    #[test]
    fn repeated_restarts_are_held_back_ever_longer() {
        let (mut provisioning, mut pauses) = (provisioning(), Vec::new());
        assert!(provisioning.restart() && !provisioning.restart());
        for _ in 0..10 {
            let now = Instant::now();
            (provisioning.next_restart, provisioning.last_restart) = (None, Some(now));
            provisioning.restart();
            pauses.push((provisioning.next_restart.unwrap() - now).as_secs());
        }
        assert_eq!(pauses, [2, 4, 8, 16, 32, 64, 128, 256, 300, 300]);
    }
}
