// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What miniupnpd needs to give out the ports of the set, and no others.

use std::fmt::Write;
use std::path::Path;

use ipnet::Ipv4Net;
use sdaftr_engine::ports::Run;

use crate::config::Config;
use crate::plan::Nat;
use crate::system::rules::TABLE;
use crate::underlay::Underlay;

pub(crate) const PROGRAM: &str = "miniupnpd";

/// The chains that miniupnpd fills, in a table of the family `inet`, as it demands.
pub(crate) fn table(tunnel: u32) -> String {
    format!(
        "table inet {TABLE} {{
        chain upnp_forward {{ }}
        chain upnp_in {{ }}
        chain upnp_out {{ }}
        chain inbound {{ type nat hook prerouting priority dstnat; meta nfproto ipv4 iif {tunnel} jump upnp_in; }}
        chain outbound {{ type nat hook postrouting priority srcnat - 6; meta nfproto ipv4 oif {tunnel} jump upnp_out; }}
        }}\n"
    )
}

pub(crate) fn is_installed() -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|folder| folder.join(PROGRAM).is_file())
}

/// miniupnpd's configuration, or `None` if it would take an interface's name for syntax.
///
/// miniupnpd restarts with each `generation` of the rules, and then puts back the `leases` that are
/// still allowed.
pub(crate) fn configuration(
    config: &Config,
    underlay: &Underlay,
    nat: &Nat,
    leases: &Path,
    generation: u64,
) -> Option<String> {
    let is_plain = |name: &str| {
        name.starts_with(char::is_alphabetic)
            && name
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    };
    let lan: Vec<_> = underlay
        .lan
        .iter()
        .filter(|(link, ..)| is_plain(&link.name))
        .collect();
    (is_plain(&config.tunnel) && !lan.is_empty()).then_some(())?;
    let mut text = format!(
        "# generation {generation}\next_ifname={}\nlease_file={}\nenable_upnp=yes\nenable_natpmp=yes\nsecure_mode=yes\n\
         system_uptime=no\nipv6_disable=yes\nupnp_table_name={TABLE}\nupnp_nat_table_name={TABLE}\n\
         upnp_forward_chain=upnp_forward\nupnp_nat_chain=upnp_in\nupnp_nat_postrouting_chain=upnp_out\n",
        config.tunnel,
        leases.display(),
    );
    let runs = common_runs(nat);
    for (link, address, len) in lan {
        let network = Ipv4Net::new(*address, *len).ok()?.trunc();
        writeln!(text, "listening_ip={}", link.name).ok()?;
        runs.iter()
            .try_for_each(|Run { first, last }| {
                writeln!(text, "allow {first}-{last} {network} 1-65535")
            })
            .ok()?;
    }
    Some(text + "deny 0-65535 0.0.0.0/0 0-65535\n")
}

/// The ports that miniupnpd may give out. Its permissions know no protocols, so a port must be in
/// both sets. System ports stay closed.
fn common_runs(nat: &Nat) -> Vec<Run> {
    let mut runs: Vec<Run> = Vec::new();
    for port in (1024..=u16::MAX).filter(|&port| {
        nat.ports
            .iter()
            .flatten()
            .all(|set| set.shape().contains(port))
    }) {
        match runs.last_mut() {
            Some(run) if run.last == port - 1 => run.last = port,
            _ => runs.push(Run {
                first: port,
                last: port,
            }),
        }
    }
    runs
}
