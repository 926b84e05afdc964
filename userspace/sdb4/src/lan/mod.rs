// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the agent runs for the LAN.

mod announcer;
mod helper;

use std::fmt::Write;
use std::net::Ipv6Addr;
use std::path::PathBuf;
use std::time::Instant;

use crate::config::Config;
use crate::plan::Plan;
use crate::records::{replace, Records};
use crate::underlay::Underlay;
use crate::upnp;
use announcer::Announcer;
use helper::Helper;
use sdaftr_common::error::Result;

const PID_FILE: &str = "miniupnpd.pid";

pub(crate) struct Lan {
    dnsmasq: Helper,
    miniupnpd: Helper,
    announcer: Announcer,
    records: Records,
    /// The `resolv-file` for a DNS forwarder that the agent does not run, and the text that it was
    /// given.
    resolv_file: Option<(PathBuf, String)>,
}

impl Lan {
    pub(crate) fn new(records: &Records) -> Self {
        Self {
            dnsmasq: Helper::new("dnsmasq", records.clone(), None),
            miniupnpd: Helper::new(upnp::PROGRAM, records.clone(), Some(records.path(PID_FILE))),
            announcer: Announcer::default(),
            records: records.clone(),
            resolv_file: None,
        }
    }

    pub(crate) fn deadlines(&self) -> impl Iterator<Item = Instant> {
        [
            self.dnsmasq.next_start,
            self.miniupnpd.next_start,
            self.announcer.next,
        ]
        .into_iter()
        .flatten()
    }

    pub(crate) fn running(&self) -> Vec<String> {
        [&self.dnsmasq, &self.miniupnpd]
            .into_iter()
            .filter_map(Helper::running)
            .collect()
    }

    /// Runs miniupnpd and the announcements for a plan whose rules are in place. `generation`
    /// counts the replacements of those rules.
    pub(crate) fn serve_port_mapping(
        &mut self,
        config: &Config,
        underlay: &Underlay,
        plan: &Plan,
        generation: u64,
    ) {
        let (nat, leases) = (
            plan.nat.filter(|_| plan.has_upnp),
            self.records.path("miniupnpd.leases"),
        );
        let text =
            nat.and_then(|nat| upnp::configuration(config, underlay, &nat, &leases, generation));
        let pid_file = self.records.path(PID_FILE).display().to_string();
        self.miniupnpd.keep(text, |path| {
            vec!["-f".into(), path.into(), "-P".into(), pid_file]
        });
        if config.port_mapping {
            self.announcer.follow(plan, underlay);
        } else {
            self.announcer = Announcer::default();
        }
    }

    /// Suspends port mapping while no plan is in place, so that no deadline stays in the past.
    pub(crate) fn pause_port_mapping(&mut self) {
        self.miniupnpd.keep(None, |_| Vec::new());
        self.announcer = Announcer::default();
    }

    pub(crate) fn serve_dns(
        &mut self,
        config: &Config,
        underlay: &Underlay,
        resolvers: &[Ipv6Addr],
    ) -> Result<()> {
        // dnsmasq would take these characters in an interface's name for syntax.
        let zone = Some(&config.wan).filter(|name| !name.contains(['#', '@', ',', '"', '*']));
        let servers =
            resolvers
                .iter()
                .filter_map(|address| match address.is_unicast_link_local() {
                    true => Some(format!("{address}%{}", zone?)),
                    false => Some(address.to_string()),
                });
        let servers: Vec<_> = servers.collect();
        let is_wanted = config.dnsmasq && !servers.is_empty() && !underlay.lan.is_empty();
        let text = is_wanted.then(|| {
            let addresses = underlay.lan.iter().map(|(_, address, _)| address);
            [
                "no-resolv\nno-hosts\nbind-interfaces\n".into(),
                lines("listen-address=", addresses),
                lines("server=", &servers),
            ]
            .concat()
        });
        self.dnsmasq.keep(text, |path| {
            vec![
                "--keep-in-foreground".into(),
                "--pid-file=".into(),
                format!("--conf-file={path}"),
            ]
        });

        let wanted = config
            .resolv_file
            .clone()
            .filter(|_| !servers.is_empty())
            .map(|path| (path, lines("nameserver ", &servers)));
        if let Some((old, _)) = self
            .resolv_file
            .take_if(|(old, _)| wanted.as_ref().is_none_or(|(new, _)| new != old))
        {
            let _ = std::fs::remove_file(old);
        }
        if let Some((path, text)) = wanted.as_ref().filter(|_| wanted != self.resolv_file) {
            replace(path, text, 0o644)?;
        }
        self.resolv_file = wanted;
        Ok(())
    }
}

impl Drop for Lan {
    fn drop(&mut self) {
        let _ = self
            .resolv_file
            .take()
            .map(|(path, _)| std::fs::remove_file(path));
    }
}

fn lines(key: &str, values: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
    values.into_iter().fold(String::new(), |mut text, value| {
        let _ = writeln!(text, "{key}{value}");
        text
    })
}
