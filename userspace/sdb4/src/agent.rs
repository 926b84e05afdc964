// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The main loop: after each event, work out what should be, and make it so.

use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use sd_notify::NotifyState;
use sdaftr_engine::address::B4_IPV4;
use sdaftr_protocols::restricted::Refusal;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::config::{Config, Mode};
use crate::ftp::FtpProxy;
use crate::job::{Event, Events, Job};
use crate::lan::Lan;
use crate::plan::{Plan, FULL_SIZE};
use crate::ports::{self, Effect, Learner};
use crate::provisioning::{Provisioned, Provisioning};
use crate::records::Records;
use crate::status::{calendar, Fact, Source, Status};
use crate::system::fragmenter::Fragmenter;
use crate::system::netfilter::Tuple;
use crate::system::{rules, System};
use crate::underlay::Underlay;
use crate::{event_sources, upnp};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::ports::Ports;

const QUEUE_LEN: usize = 256;
const RETRY: Duration = Duration::from_secs(5);
const MAX_SLEEP: Duration = Duration::from_secs(3600);

/// The least time between two rounds, so that a storm of events costs little.
const PACE: Duration = Duration::from_millis(20);

struct Agent {
    config: Config,
    events: Events,
    records: Records,
    system: System,
    provisioning: Provisioning,
    learner: Option<Learner>,
    /// The job that listens for the AFTR's ICMP, with the tunnel's index and the ICMP type as its
    /// key.
    listener: Option<Job<(u32, u8), ()>>,
    lan: Lan,
    ftp: FtpProxy,
    fragmenter: Fragmenter,
    /// A plan that the kernel has refused, when to try it again, and why.
    refused: Option<(Plan, Instant, String)>,
    status: Status,
    logged: Vec<String>,
}

/// Runs a B4 until SIGTERM or SIGINT, and then removes what it has made. It logs through the `log`
/// crate, and to standard error if the program has set no logger.
pub fn run(config: Config) -> Result<()> {
    sdaftr_common::logging::init();
    let (events, inbox) = mpsc::sync_channel(QUEUE_LEN);
    event_sources::start(&events)?;
    let nft = std::process::Command::new("nft").arg("--version").output();
    nft.map_err(Error::io("cannot run nft, of the package nftables"))?;
    let records = Records::find()?;
    let _lock = records.claim()?;
    let mut agent = Agent {
        system: System::open(&config.wan, &config.tunnel, records.clone())?,
        provisioning: Provisioning::new(events.clone()),
        learner: None,
        listener: None,
        lan: Lan::new(&records),
        ftp: FtpProxy::default(),
        fragmenter: Fragmenter::default(),
        refused: None,
        status: Status::default(),
        logged: Vec::new(),
        config,
        events,
        records,
    };
    agent.round();
    let _ = sd_notify::notify(&[NotifyState::Ready]);
    while agent.take_events(&inbox) {
        agent.round();
    }
    agent.provisioning.release();
    drop(agent.lan);
    agent.system.take_back()?;
    agent.records.remove_all();
    log::info!("stopped");
    Ok(())
}

impl Agent {
    /// Waits for events or a deadline. Returns whether to go on.
    fn take_events(&mut self, inbox: &Receiver<Event>) -> bool {
        let is_working = self.status.error.is_none() && self.system.applied.is_some();
        let deadlines = [
            self.learner
                .as_ref()
                .filter(|_| is_working)
                .map(Learner::next_probe),
            self.provisioning.next_restart,
            self.provisioning
                .provisioned
                .as_ref()
                .and_then(|known| known.lease_end),
            self.status.error.as_ref().map(|_| Instant::now() + RETRY),
        ];
        let deadline = deadlines
            .into_iter()
            .flatten()
            .chain(self.lan.deadlines().filter(|_| self.status.error.is_none()))
            .min();
        let timeout = deadline.map_or(MAX_SLEEP, |time| {
            time.saturating_duration_since(Instant::now())
        });
        let first = inbox.recv_timeout(timeout).ok();
        std::thread::sleep(PACE);
        for event in first.into_iter().chain(inbox.try_iter().take(QUEUE_LEN)) {
            match event {
                Event::Signal(SIGINT | SIGTERM) => return false,
                Event::Signal(SIGHUP) => self.reload(),
                Event::Message(message) => self.hear(message),
                Event::Signal(_) | Event::Changed => {}
            }
        }
        true
    }

    fn reload(&mut self) {
        let (path, wan) = &self.config.origin;
        match Config::read(path.as_deref(), wan.as_deref()) {
            Ok(new) if (&new.wan, &new.tunnel) == (&self.config.wan, &self.config.tunnel) => {
                self.config = new;
                self.provisioning.hurry();
                self.learner.iter_mut().for_each(Learner::hurry);
                log::info!("reloaded");
            }
            Ok(_) => log::error!("reload failed, and the old configuration stays: a new wan or tunnel needs a restart"),
            Err(error) => log::error!("reload failed, and the old configuration stays: {error}"),
        }
    }

    fn hear(&mut self, message: Option<Refusal>) {
        let effect = message
            .zip(self.learner.as_mut())
            .and_then(|(message, learner)| {
                let replies = Tuple {
                    source: message.destination,
                    destination: message.source,
                };
                learner.hear(&message, || {
                    self.system
                        .netfilter
                        .expects(message.protocol.number(), replies)
                        .unwrap_or(false)
                })
            });
        log::debug!("the AFTR has sent {message:?}, with the effect {effect:?}");
        match effect {
            Some(Effect::Accepted | Effect::Contradiction) => self.status.messages_accepted += 1,
            Some(Effect::Doubt) | None => self.status.messages_ignored += 1,
        }
        if matches!(effect, Some(Effect::Contradiction | Effect::Doubt))
            && self.provisioning.restart()
        {
            match message.and_then(|message| message.ports) {
                Some(run) => log::warn!(
                    "the AFTR names the ports {}-{}, which are not ours; provisioning again",
                    run.first,
                    run.last
                ),
                None => log::warn!("the AFTR refuses our packets; provisioning again"),
            }
        }
    }

    fn round(&mut self) {
        self.status.error = self.reconcile().err().map(|error| error.to_string());
        self.describe();
        if let Err(error) = self.status.publish(&self.records) {
            log::error!("{error}");
        }
        let headlines = self.status.headlines();
        for line in headlines.iter().filter(|line| !self.logged.contains(line)) {
            match self.status.error.as_ref() == Some(line) {
                true => log::error!("{line}"),
                false => log::info!("{line}"),
            }
        }
        self.logged = headlines;
    }

    fn reconcile(&mut self) -> Result<()> {
        let underlay = Underlay::read(&mut self.system.rtnetlink, &self.config)?;
        self.status.waiting_for = self
            .provisioning
            .update(&self.config, &underlay)
            .err()
            .map(Into::into);
        let resolvers: Vec<_> = self.resolvers().iter().map(|fact| fact.value).collect();
        let served = self.lan.serve_dns(&self.config, &underlay, &resolvers);
        let Some(known) = self.provisioning.provisioned.clone() else {
            return served;
        };
        self.follow(&known);
        let Some(mut plan) = Plan::new(
            &self.config,
            &known,
            &underlay,
            self.learner.as_ref(),
            upnp::is_installed,
        ) else {
            self.learner.iter_mut().for_each(Learner::postpone);
            self.lan.pause_port_mapping();
            return served;
        };
        self.add_own_services(&mut plan);
        let has_moved = self
            .system
            .applied
            .as_ref()
            .is_some_and(|(_, old)| old.ends != plan.ends);
        let tunnel = self
            .apply(&plan)
            .inspect_err(|_| self.lan.pause_port_mapping())?;
        self.lan
            .serve_port_mapping(&self.config, &underlay, &plan, self.system.generation);

        let key = (tunnel, self.config.icmp_type);
        if self.listener.as_ref().is_none_or(|job| job.key != key) {
            let socket =
                ports::open_listener(tunnel).map_err(Error::io("cannot open a raw socket"))?;
            Job::keep(
                &mut self.listener,
                Some(key),
                &self.events,
                |(_, icmp_type), control| ports::listen(socket, icmp_type, control),
            );
        }
        if let Some(learner) = &mut self.learner {
            if has_moved {
                learner.hurry();
            }
            if learner.send_due_probes(|protocol, probe| ports::send_probe(tunnel, protocol, probe))
            {
                self.provisioning.restart();
            }
        }
        served
    }

    /// Runs the parts of the agent that handle traffic, and lets the plan lead that traffic to them.
    fn add_own_services(&mut self, plan: &mut Plan) {
        let Self { config, events, .. } = self;
        plan.ftp_port = self.ftp.serve(plan, config.ftp, events);
        let fragments = config.fragment
            && plan.is_router
            && plan.mtu < FULL_SIZE
            && rules::can_name(&config.tunnel);
        let device = self
            .fragmenter
            .serve(&mut self.system.rtnetlink, plan, fragments, events);
        plan.overflow = device.map(|ifindex| (ifindex, config.tunnel.clone()));
    }

    /// Applies a plan, and returns the tunnel's index. A plan that the kernel has refused is not
    /// tried again for [`RETRY`]: even a failed attempt causes kernel events, and each would start
    /// another round and another attempt.
    fn apply(&mut self, plan: &Plan) -> Result<u32> {
        if let Some((_, _, cause)) = self
            .refused
            .as_ref()
            .filter(|(old, retry, _)| old == plan && Instant::now() < *retry)
        {
            return Err(Error::NotApplied(cause.clone()));
        }
        let applied = self.system.apply(plan);
        self.refused = applied
            .as_ref()
            .err()
            .map(|error| (plan.clone(), Instant::now() + RETRY, error.to_string()));
        applied
    }

    /// Keeps the learner while the address and the provisioned ports stay, since what the AFTR has
    /// said holds only for those.
    fn follow(&mut self, known: &Provisioned) {
        let set = |ports: Option<Fact<_>>| ports.map(|fact| fact.value);
        self.learner = known.ipv4.map(|address| {
            let old = self
                .learner
                .take()
                .filter(|old| old.address == address.value && set(old.given) == set(known.ports));
            let mut learner = old.unwrap_or_else(|| Learner::new(address.value, None));
            learner.given = known.ports;
            learner
        });
    }

    fn resolvers(&self) -> Vec<Fact<std::net::Ipv6Addr>> {
        let Some(known) = &self.provisioning.discovered else {
            return Vec::new();
        };
        let addresses = known.information.iter().flat_map(|given| &given.resolvers);
        addresses
            .map(|&address| Fact::new(address, Source::Dhcp6, Some(known.next_check)))
            .collect()
    }

    fn describe(&mut self) {
        let (known, plan) = (
            self.provisioning.provisioned.as_ref(),
            self.system.applied.as_ref().map(|(_, plan)| plan),
        );
        let sets = self.learner.as_ref().map(Learner::sets).unwrap_or_default();
        let is_whole = sets
            .iter()
            .all(|set| set.is_some_and(|set| set.value.is_whole_address()));
        let [tcp_ports, udp_ports] =
            sets.map(|set| set.map(|set| set.with(Ports(set.value)).into()));
        let without_address = match self.config.mode {
            Mode::DsLite => Fact::new(B4_IPV4, Source::Configuration, None),
            _ => Fact::new(
                B4_IPV4,
                Source::FallBack,
                self.provisioning.leased.map(|leased| leased.next_check),
            ),
        };
        self.status = Status {
            mode: plan.map(|plan| match plan.nat {
                None => "ds-lite".into(),
                Some(_) if is_whole => "whole-address".into(),
                Some(_) if plan.is_router => "stateless".into(),
                Some(_) => "host".into(),
            }),
            wan: self.config.wan.clone(),
            tunnel: self.config.tunnel.clone(),
            mtu: plan.map(|plan| plan.mtu),
            aftr_name: self
                .provisioning
                .discovered
                .as_ref()
                .and_then(|known| Some(known.resolved.as_ref()?.0.clone())),
            aftr: known.map(|known| known.aftr.into()),
            ipv6: known.map(|known| known.ipv6.into()),
            ipv4: known.map(|known| known.ipv4.unwrap_or(without_address).into()),
            lease_ends: known.and_then(|known| calendar(known.lease_end?)),
            tcp_ports,
            udp_ports,
            resolvers: self.resolvers().into_iter().map(Into::into).collect(),
            helpers: self.lan.running(),
            ..std::mem::take(&mut self.status)
        };
    }
}
