// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Puts together what the configuration, DHCPv6, DHCPv4 and PCP say.

mod binding;
mod discovery;
pub(crate) mod exchange;
mod lease;
mod port_set;
mod resolver;

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use sdaftr_engine::address::{is_routable, is_tunnel_end};
use sdaftr_engine::ports::PortSet;
use sdaftr_engine::prefix::Prefix;
use sdaftr_protocols::dhcp6::{Information, ALL_SERVERS};
use sdaftr_protocols::map::Version;
use sdaftr_protocols::Softwire;

use crate::config::{Aftr, Config, Dhcp4, Mode};
use crate::job::{Events, Job};
use crate::status::{Fact, Source};
use crate::underlay::{duid, hardware_address, Underlay};
use discovery::Discovered;
use lease::Leased;
use port_set::Granted;
use sdaftr_common::netlink::route::Link;
use sdaftr_common::netlink::tunnel::Ends;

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
    /// When the address must go, if it is from a lease or from PCP.
    pub(crate) lease_end: Option<Instant>,
}

pub(crate) struct Provisioning {
    events: Events,
    discovery: Option<Job<discovery::Task, Discovered>>,
    pub(crate) discovered: Option<Discovered>,
    leasing: Option<Job<lease::Task, Leased>>,
    pub(crate) leased: Option<Leased>,
    asking: Option<Job<Ends, Option<Granted>>>,
    granted: Option<Granted>,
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
            asking: None,
            granted: None,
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

    /// Wakes the jobs, so that they ask their servers again at once.
    pub(crate) fn hurry(&mut self) {
        self.discovery.iter().for_each(Job::hurry);
        self.leasing.iter().for_each(Job::hurry);
        self.asking.iter().for_each(Job::hurry);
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
        let granted = self.asking.as_ref().and_then(Job::take_news);
        self.granted = granted
            .unwrap_or(self.granted)
            .filter(|granted| Instant::now() < granted.end);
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
                map_version: config.map_version,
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
        let mapped = binding::of_map_e(&given.map_domains, underlay)
            .filter(|_| wants_address && given.softwire.is_none());
        let aftr = match mapped.filter(|_| config.aftr.is_none()) {
            Some((aftr, _)) => {
                Some(Fact::new(aftr, Source::Option94, next_check)).filter(|_| is_tunnel_end(aftr))
            }
            None => self.aftr(config, &given),
        };
        let aftr = aftr.ok_or(match given.map_domains[..] {
            [] => "the AFTR's address",
            _ => "a prefix that matches a MAP rule",
        })?;
        if wants_address && config.dhcp6 && self.discovery.is_some() && self.discovered.is_none() {
            return Err("DHCPv6");
        }
        let of_lw4o6 = given
            .softwire
            .map(|softwire| Fact::new(softwire, Source::Option96, next_check));
        let bound = of_lw4o6
            .or(mapped.map(|(_, softwire)| Fact::new(softwire, Source::Option94, next_check)));
        let bound = bound.filter(|bound| wants_address && is_routable(bound.value.ipv4));
        let ipv6 = self
            .b4(config, underlay, aftr.value, bound)
            .ok_or("an IPv6 address")?;
        let ends = Ends {
            local: ipv6.value,
            remote: aftr.value,
        };

        let is_leasing = wants_address && bound.is_none() && config.dhcp4 != Dhcp4::Off;
        let leased =
            self.keep_leasing(is_leasing.then(|| lease_task(config, underlay, wan, &given, ends)));
        let found = match bound {
            Some(bound) => Some(bound.with((bound.value.ipv4, bound.value.ports))),
            None => leased.or(config
                .ipv4
                .map(|address| Fact::new((address, None), Source::Configuration, None))),
        };
        let configured_ports = config
            .ports
            .map(|ports| Fact::new(ports.0, Source::Configuration, None));
        let ports = configured_ports.or_else(|| Some(found?.with(found?.value.1?)));
        let is_asking =
            config.pcp && config.mode != Mode::DsLite && ports.is_none() && bound.is_none();
        let granted = self.keep_asking(is_asking.then_some(ends));
        if is_leasing && self.leased.is_none() {
            return Err("DHCPv4");
        }
        let granted =
            granted.filter(|granted| found.is_none_or(|found| found.value.0 == granted.address));
        let by_pcp =
            granted.map(|granted| Fact::new(granted, Source::Pcp, Some(granted.next_check)));
        let lease_end = leased
            .and(self.leased.and_then(|leased| leased.lease))
            .map(|lease| lease.end);
        Ok(Provisioned {
            aftr,
            ipv6,
            ipv4: found
                .map(|fact| fact.with(fact.value.0))
                .or(by_pcp.map(|fact| fact.with(fact.value.address))),
            ports: ports.or(by_pcp.map(|fact| fact.with(fact.value.ports))),
            lease_end: lease_end.or(granted
                .filter(|_| found.is_none())
                .map(|granted| granted.end)),
        })
    }

    /// The tunnel's local end.
    fn b4(
        &self,
        config: &Config,
        underlay: &Underlay,
        aftr: Ipv6Addr,
        bound: Option<Fact<Softwire>>,
    ) -> Option<Fact<Ipv6Addr>> {
        let Some(bound) = bound.filter(|_| config.ipv6.is_none()) else {
            let present = self.provisioned.as_ref().map(|old| old.ipv6.value);
            let address =
                underlay.tunnel_source(config.ipv6.map(|prefix| prefix.bits), aftr, present)?;
            let source = config
                .ipv6
                .map_or(Source::System, |_| Source::Configuration);
            return Some(Fact::new(address, source, None));
        };
        let address = match bound.source {
            Source::Option94 => bound.value.b4(config.map_version),
            _ => binding::of_lw4o6(bound.value, underlay)?.b4(Version::Rfc7597),
        };
        is_tunnel_end(address).then(|| bound.with(address))
    }

    /// Runs the job for DHCPv4 if there is a task, and returns the address and the ports of its lease.
    fn keep_leasing(
        &mut self,
        task: Option<lease::Task>,
    ) -> Option<Fact<(Ipv4Addr, Option<PortSet>)>> {
        self.leased = self.leased.filter(|_| task.is_some());
        let held = self
            .leased
            .and_then(|leased| leased.lease)
            .filter(|lease| Instant::now() < lease.end);
        let source = match task.as_ref().is_some_and(|task| task.is_wrapped) {
            true => Source::Rfc7341,
            false => Source::Draft,
        };
        // With another IPv6 address, the lease is not renewed, but got anew (RFC 7618, section 7).
        let b4s = self.leasing.as_ref().zip(task.as_ref());
        let renewed = held.filter(|_| b4s.is_some_and(|(old, new)| old.key.b4 == new.b4));
        Job::keep(
            &mut self.leasing,
            task,
            &self.events,
            move |task, control| lease::run(task, renewed, control),
        );
        Some(Fact::new(
            (held?.address, held?.ports),
            source,
            Some(self.leased?.next_check),
        ))
    }

    /// Runs the job for PCP if there is an AFTR to ask, and returns what that has granted.
    fn keep_asking(&mut self, ends: Option<Ends>) -> Option<Granted> {
        Job::keep(&mut self.asking, ends, &self.events, port_set::run);
        self.granted = self.granted.filter(|_| ends.is_some());
        self.granted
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
    Ends {
        local: b4,
        remote: aftr,
    }: Ends,
) -> lease::Task {
    let is_wrapped = config.dhcp4 == Dhcp4::Rfc7341
        || (config.dhcp4 == Dhcp4::Auto && given.dhcp4_servers.is_some());
    let servers = match given.dhcp4_servers.as_ref().filter(|_| is_wrapped) {
        _ if !config.dhcp4_servers.is_empty() => config.dhcp4_servers.clone(),
        Some(servers) if servers.is_empty() => vec![ALL_SERVERS],
        Some(servers) => servers.clone(),
        None => vec![aftr],
    };
    let on_link = underlay.link_local().filter(|_| servers == [ALL_SERVERS]);
    lease::Task {
        wan: wan.ifindex,
        b4,
        local: on_link.unwrap_or(b4),
        servers,
        is_wrapped,
        hardware: hardware_address(wan),
        duid: duid(config, wan),
        mask_option: config.mask_option,
    }
}

#[cfg(test)]
mod tests {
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
            Ends {
                local: B4,
                remote: AFTR,
            },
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
