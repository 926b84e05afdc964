// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The rule set for nftables. It is made of numbers and addresses alone, and of no user's text.

use std::io::Write;
use std::net::Ipv4Addr;
use std::process::{Command, Stdio};

use sdaftr_engine::address::AFTR_IPV4;
use sdaftr_engine::packet::transport::PCP_PORT;
use sdaftr_engine::packet::Protocol;
use sdaftr_engine::ports::{PortSet, Run};

use crate::plan::{Nat, Plan};
use crate::ports::PROTOCOLS;
use crate::upnp;
use sdaftr_common::error::{Error, Result};

pub(crate) const TABLE: &str = "sdb4";

const IPV4_AND_TCP_HEADERS: u32 = 40;
const FLOW: &str = "meta l4proto . ip saddr . th sport . ip daddr . th dport";
const RETURN_FLOW: &str = "meta l4proto . ip daddr . th dport . ip saddr . th sport";

/// Replaces our tables in one transaction. An empty text removes them.
pub(crate) fn install(tables: &str) -> Result<()> {
    let removals = ["ip", "ip6", "inet"]
        .map(|family| format!("table {family} {TABLE}\ndelete table {family} {TABLE}\n"));
    let run = || {
        let mut nft = Command::new("nft");
        let mut nft = nft
            .args(["--file", "-"])
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        // If nft gives up early, its own message says why.
        let _ = nft
            .stdin
            .take()
            .map(|mut input| write!(input, "{}{tables}", removals.concat()));
        nft.wait_with_output()
    };
    let output = run().map_err(Error::io("cannot run nft"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    match output.status.success() {
        true => Ok(()),
        false => Err(Error::NotApplied(format!(
            "nft refused the rules: {}",
            complaint.lines().next().unwrap_or_default()
        ))),
    }
}

/// The tables for a plan. `seed` keeps outsiders from telling which run a source gets.
pub(crate) fn tables(plan: &Plan, tunnel: u32, seed: u32) -> String {
    let clamp = format!(
        "tcp flags & syn == syn tcp option maxseg size set {}",
        plan.mtu - IPV4_AND_TCP_HEADERS
    );
    let (mut inbound, mut outbound) = (Vec::new(), Vec::new());
    for (protocol, outside, inside) in plan
        .forwards()
        .filter(|(_, outside, inside)| outside != inside)
    {
        let protocol = keyword(protocol);
        inbound.push(format!(
            "iif {tunnel} ip daddr {} {protocol} dport {} dnat to {inside}",
            outside.ip(),
            outside.port()
        ));
        outbound.push(format!(
            "ip saddr {} {protocol} sport {} snat to {outside}",
            inside.ip(),
            inside.port()
        ));
    }
    // Nothing here translates a source, so the AFTR sees each host as if it had asked directly.
    let relay = |(lan, address): &(u32, Ipv4Addr)| {
        format!("iif {lan} ip daddr {address} udp dport {PCP_PORT} dnat to {AFTR_IPV4}")
    };
    inbound.extend(plan.relays.iter().map(relay));
    let mut parts = vec![
        chain(
            "clamp_in",
            "filter hook prerouting priority mangle",
            vec![format!("iif {tunnel} {clamp}")],
        ),
        chain(
            "clamp_out",
            "filter hook postrouting priority mangle",
            vec![format!("oif {tunnel} {clamp}")],
        ),
        chain("forwards", "nat hook prerouting priority dstnat", inbound),
    ];
    if let Some(nat) = &plan.nat {
        outbound.extend(translation(nat, seed));
        let probe = format!("ip daddr {AFTR_IPV4} meta l4proto {{ tcp, udp }} th sport 0");
        parts.extend([
            "set tried { type inet_proto . ipv4_addr . inet_service . ipv4_addr . inet_service; flags dynamic, timeout; timeout 5s; size 4096; }\n".into(),
            // After the NAT, a host's request would be taken for the router's own.
            chain("requests", "filter hook forward priority filter", vec![format!("ip daddr {AFTR_IPV4} udp dport {PCP_PORT} drop")]),
            // A reset deletes its connection, whose next SYN must not look like a failed one.
            chain("resets", "filter hook prerouting priority dstnat + 10", vec![format!("iif {tunnel} tcp flags & rst == rst delete @tried {{ {RETURN_FLOW} }}")]),
            chain("probes", "filter hook output priority raw", vec![format!("{probe} notrack")]),
            chain("guard", "filter hook postrouting priority srcnat + 10", only_into(tunnel, guard(nat, &probe))),
        ]);
    }
    // Before the system's own masquerading, which knows nothing of the set.
    parts.push(chain(
        "translate",
        "nat hook postrouting priority srcnat - 5",
        only_into(tunnel, outbound),
    ));

    let upnp = if plan.has_upnp {
        upnp::table(tunnel)
    } else {
        String::new()
    };
    let spoofed = format!(
        "ip6 saddr {} meta l4proto 4 iif != {} drop",
        plan.ends.remote, plan.wan
    );
    let outer = chain("tunnel", "filter hook input priority filter", vec![spoofed]);
    format!(
        "table ip {TABLE} {{\n{}}}\ntable ip6 {TABLE} {{\n{outer}}}\n{upnp}",
        parts.concat()
    )
}

fn keyword(protocol: Protocol) -> &'static str {
    match protocol {
        Protocol::Tcp => "tcp",
        _ => "udp",
    }
}

fn chain(name: &str, kind: &str, rules: Vec<String>) -> String {
    match rules.is_empty() {
        true => String::new(),
        false => format!("chain {name} {{\ntype {kind};\n{}\n}}\n", rules.join("\n")),
    }
}

fn only_into(tunnel: u32, mut rules: Vec<String>) -> Vec<String> {
    if !rules.is_empty() {
        rules.insert(0, format!("oif != {tunnel} accept"));
    }
    rules
}

/// Drops what the NAT has passed by, such as the late segments of a connection that it has forgotten.
fn guard(nat: &Nat, probe: &str) -> Vec<String> {
    let mut rules = vec![
        format!("ip saddr != {} drop", nat.address),
        format!("{probe} accept"),
    ];
    for (protocol, ports) in PROTOCOLS.into_iter().zip(nat.ports) {
        rules.extend(
            ports.map(|ports| format!("{} sport != {} drop", keyword(protocol), set(&runs(ports)))),
        );
    }
    rules
}

/// The kernel's NAT takes one range. So a hash of the inner source picks a run, in which the
/// kernel picks a port at random, or the one that the source already has.
fn translation(nat: &Nat, seed: u32) -> Vec<String> {
    let (address, mut rules) = (nat.address, Vec::new());
    let into = |runs: &[Run], key: &str| {
        snat(address, runs, |count| {
            format!("jhash ip saddr . {key} mod {count} seed {seed}")
        })
    };
    for (protocol, ports) in PROTOCOLS.into_iter().zip(nat.ports) {
        let (name, Some(runs)) = (keyword(protocol), ports.map(runs)) else {
            continue;
        };
        // A flow comes here twice only if its run had no free port.
        let anywhere = snat(address, &runs, |count| format!("numgen random mod {count}"));
        rules.push(format!(
            "meta l4proto {name} {FLOW} @tried update @tried {{ {FLOW} }} {anywhere}"
        ));
        rules.push(format!("meta l4proto {name} update @tried {{ {FLOW} }}"));
        rules.push(format!(
            "ip saddr {address} {name} sport {} snat to {address}",
            set(&runs)
        ));
        // The kernel keeps a port that lies in the range, and a host's ports can be predictable.
        let middle = |run: &Run| run.first + run.width() / 2;
        let lower: Vec<_> = runs
            .iter()
            .map(|run| Run {
                last: middle(run),
                ..*run
            })
            .collect();
        let upper: Vec<_> = runs
            .iter()
            .map(|run| Run {
                first: run.last.min(middle(run).saturating_add(1)),
                ..*run
            })
            .collect();
        for (from, to) in [(&lower, &upper), (&upper, &lower)]
            .into_iter()
            .filter(|_| lower != upper)
        {
            rules.push(format!(
                "{name} sport {} {}",
                set(from),
                into(to, "th sport")
            ));
        }
        rules.push(format!("meta l4proto {name} {}", into(&runs, "th sport")));
    }
    let echoes = nat.ports_of(Protocol::Icmp).map(runs);
    rules.extend(echoes.map(|runs| format!("icmp type echo-request {}", into(&runs, "icmp id"))));
    rules.push(format!("snat to {address}"));
    rules
}

fn snat(address: Ipv4Addr, runs: &[Run], pick: impl Fn(usize) -> String) -> String {
    if let [Run { first, last }] = runs {
        return format!("snat to {address}:{first}-{last}");
    }
    let members = runs
        .iter()
        .enumerate()
        .map(|(at, Run { first, last })| format!("{at} : {address} . {first}-{last}"));
    format!(
        "snat ip to {} map {{ {} }}",
        pick(runs.len()),
        members.collect::<Vec<_>>().join(", ")
    )
}

/// The runs of a set, without port 0.
fn runs(ports: PortSet) -> Vec<Run> {
    let runs = ports.shape().runs().filter(|run| run.last != 0);
    runs.map(|run| Run {
        first: run.first.max(1),
        ..run
    })
    .collect()
}

fn set(runs: &[Run]) -> String {
    let members: Vec<_> = runs
        .iter()
        .map(|Run { first, last }| format!("{first}-{last}"))
        .collect();
    format!("{{ {} }}", members.join(", "))
}
