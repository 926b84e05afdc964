// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The rule set for nftables. It is made of numbers and addresses. The only user's text is the
//! tunnel's name, and only if [`can_name`] allows it.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::OnceLock;

use sdaftr_engine::address::AFTR_IPV4;
use sdaftr_engine::packet::transport::PCP_PORT;
use sdaftr_engine::packet::Protocol;
use sdaftr_engine::ports::{PortSet, Run};

use super::nft;
use crate::plan::{Nat, Plan, FULL_SIZE};
use crate::ports::PROTOCOLS;
use crate::upnp;
use sdaftr_common::error::Result;

pub(crate) const TABLE: &str = "sdb4";

/// The address that stands, inside the CPE, for the other subscribers of its public address. That one
/// is the CPE's own, so the kernel would neither forward to it, nor take packets from it.
pub(crate) const NEIGHBOURS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 6);

pub(crate) const FTP_PORT: u16 = 21;

/// The mark of the FTP proxy's own connections, which must not come back to it.
pub(crate) const FTP_MARK: u32 = 157;

/// How long an FTP server has to make its data connection.
pub(crate) const FTP_DATA_SECONDS: u64 = 60;

const IPV4_AND_TCP_HEADERS: u32 = 40;
const FLOW: &str = "meta l4proto . ip saddr . th sport . ip daddr . th dport";
const RETURN_FLOW: &str = "meta l4proto . ip daddr . th dport . ip saddr . th sport";

/// Replaces the agent's tables in one transaction. An empty text removes them.
pub(crate) fn install(tables: &str) -> Result<()> {
    log::debug!("nftables: installing\n{tables}");
    let families = ["ip", "ip6", "inet"]
        .into_iter()
        .chain(can_divert().then_some("netdev"));
    let removals =
        families.map(|family| format!("table {family} {TABLE}\ndelete table {family} {TABLE}\n"));
    nft::run(&[], &format!("{}{tables}", removals.collect::<String>()))
}

/// Whether nft and the kernel can take packets away from a device that is about to send them.
pub(crate) fn can_divert() -> bool {
    static CAN: OnceLock<bool> = OnceLock::new();
    *CAN.get_or_init(|| nft::run(&["--check"], &diversion("sdb4-trial", "lo", 1, 0)).is_ok())
}

/// Whether an interface's name can stand in a rule, whose strings have no escapes.
pub(crate) fn can_name(interface: &str) -> bool {
    interface
        .chars()
        .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

/// Lets an FTP server make its data connection to a host, through a port of the set. Fails if that
/// server has the port already.
pub(crate) fn expect_ftp_data(server: Ipv4Addr, port: u16, host: SocketAddrV4) -> Result<()> {
    let (address, inner_port) = (host.ip(), host.port());
    nft::run(
        &[],
        &format!(
            "create element ip {TABLE} ftp {{ {server} . {port} : {address} . {inner_port} }}\n"
        ),
    )
}

/// Frees the port that [`expect_ftp_data`] has taken. A connection that uses it goes on.
pub(crate) fn forget_ftp_data(server: Ipv4Addr, port: u16) -> Result<()> {
    nft::run(
        &[],
        &format!("delete element ip {TABLE} ftp {{ {server} . {port} }}\n"),
    )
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
    let mut parts = Vec::new();
    if let Some((nat, port)) = plan.nat.zip(plan.ftp_port) {
        parts.push(format!("map ftp {{ type ipv4_addr . inet_service : ipv4_addr . inet_service; flags timeout; timeout {FTP_DATA_SECONDS}s; size 1024; }}\n"));
        inbound.push(format!(
            "iif {tunnel} ip daddr {} dnat ip to ip saddr . tcp dport map @ftp",
            nat.address
        ));
        inbound.extend(plan.lan.iter().map(|(lan, address)| {
            format!(
                "iif {lan} tcp dport {FTP_PORT} fib daddr oif {tunnel} dnat to {address}:{port}"
            )
        }));
        let own = format!(
            "oif {tunnel} tcp dport {FTP_PORT} meta mark != {FTP_MARK} dnat to 127.0.0.1:{port}"
        );
        parts.push(chain("own_ftp", "nat hook output priority -100", vec![own]));
    }
    parts.extend([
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
    ]);
    if let Some(nat) = &plan.nat {
        outbound.extend(translation(nat, seed));
        parts.extend(neighbours(nat, tunnel));
        let probe = format!("ip daddr {AFTR_IPV4} meta l4proto {{ tcp, udp }} th sport 0");
        parts.extend([
            "set tried { type inet_proto . ipv4_addr . inet_service . ipv4_addr . inet_service; flags dynamic, timeout; timeout 5s; size 4096; }\n".into(),
            // A LAN host's PCP request is dropped, since after the NAT the AFTR would take it for
            // the router's own.
            chain("requests", "filter hook forward priority filter", vec![format!("ip daddr {AFTR_IPV4} udp dport {PCP_PORT} drop")]),
            // A reset deletes its connection, so the flow's next SYN must not count as a second
            // try.
            chain("resets", "filter hook prerouting priority dstnat + 10", vec![format!("iif {tunnel} tcp flags & rst == rst delete @tried {{ {RETURN_FLOW} }}")]),
            chain("probes", "filter hook output priority raw", vec![format!("{probe} notrack")]),
            chain("guard", "filter hook postrouting priority srcnat + 10", only_into(tunnel, guard(nat, &probe))),
        ]);
    }
    // The translation runs before the system's own masquerading, which knows nothing of the port
    // set.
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
    let diversion =
        (plan.overflow.as_ref()).map(|(device, name)| diversion(TABLE, name, *device, plan.mtu));
    format!(
        "table ip {TABLE} {{\n{}}}\ntable ip6 {TABLE} {{\n{outer}}}\n{upnp}{}",
        parts.concat(),
        diversion.unwrap_or_default()
    )
}

/// The table that leads the packets which are longer than `mtu` from the tunnel to a device. Longer
/// ones of TCP than a host can send are aggregates, whose segments fit.
fn diversion(table: &str, tunnel: &str, device: u32, mtu: u32) -> String {
    let rules = vec![
        format!("meta length > {FULL_SIZE} ip protocol tcp accept"),
        format!("meta length > {mtu} fwd to {device}"),
    ];
    let hook = format!("filter hook egress device \"{tunnel}\" priority 0");
    format!(
        "table netdev {table} {{\n{}}}\n",
        chain("too_long", &hook, rules)
    )
}

/// Chains that put [`NEIGHBOURS`] for the public address where a packet is to or from another
/// subscriber: before connection tracking, and back after the NAT.
fn neighbours(nat: &Nat, tunnel: u32) -> [String; 2] {
    let address = nat.address;
    let mut inward: Vec<_> = (PROTOCOLS.into_iter().zip(nat.ports))
        .filter_map(|(protocol, ports)| {
            let (name, own) = (keyword(protocol), set(&runs(ports?)));
            Some(format!("ip daddr {address} iif != {{ lo, {tunnel} }} {name} dport != {own} ip daddr set {NEIGHBOURS}"))
        })
        .collect();
    let mut outward = Vec::new();
    if !inward.is_empty() {
        inward.push(format!(
            "iif {tunnel} ip saddr {address} ip saddr set {NEIGHBOURS}"
        ));
        outward.extend(
            ["saddr", "daddr"]
                .map(|field| format!("ip {field} {NEIGHBOURS} ip {field} set {address}")),
        );
    }
    [
        chain(
            "neighbours_in",
            "filter hook prerouting priority raw",
            inward,
        ),
        chain(
            "neighbours_out",
            "filter hook postrouting priority srcnat + 20",
            outward,
        ),
    ]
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

/// Rules that drop what the NAT has left untranslated, such as the late segments of a connection
/// that it has forgotten.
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

/// Rules that translate into the port set. The kernel's NAT takes only one range, so a hash of the
/// inner source picks a run of the set. In that run, the kernel picks a port at random, or the one
/// that the source already has.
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
        // A flow is in the set `tried` on its second try, which means that its run had no free
        // port. It then gets a random run.
        let anywhere = snat(address, &runs, |count| format!("numgen random mod {count}"));
        rules.push(format!(
            "meta l4proto {name} {FLOW} @tried update @tried {{ {FLOW} }} {anywhere}"
        ));
        rules.push(format!("meta l4proto {name} update @tried {{ {FLOW} }}"));
        rules.push(format!(
            "ip saddr {address} {name} sport {} snat to {address}",
            set(&runs)
        ));
        // The kernel keeps a port that already lies in the range, and a host's ports can be
        // predictable. So a port in one half of a run is moved to the other half.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::plan;

    fn rules(toml: &str, set: Option<&str>) -> Vec<String> {
        tables(&plan(toml, set), 9, 7)
            .lines()
            .map(Into::into)
            .collect()
    }

    fn assert_has(rules: &[String], wanted: &[&str]) {
        for rule in wanted {
            assert!(
                rules.iter().any(|line| line == rule),
                "no {rule} in\n{}",
                rules.join("\n")
            );
        }
    }

    #[test]
    fn regular_ds_lite_translates_no_source() {
        let rules = rules("", None);
        assert!(!rules.iter().any(|rule| rule.contains("snat")), "{rules:?}");
        assert_has(
            &rules,
            &[
                "iif 3 ip daddr 10.0.0.1 udp dport 5351 dnat to 192.0.0.1",
                "oif 9 tcp flags & syn == syn tcp option maxseg size set 1420",
                "ip6 saddr 2001:db8:ffff::1 meta l4proto 4 iif != 2 drop",
            ],
        );
    }

    #[test]
    fn a_range_is_translated_into_and_guarded() {
        assert_has(
            &rules("", Some("1024-2047")),
            &[
                "meta l4proto tcp snat to 192.0.2.1:1024-2047",
                "udp sport { 1024-1535 } snat to 192.0.2.1:1536-2047",
                "icmp type echo-request snat to 192.0.2.1:1024-2047",
                "ip saddr != 192.0.2.1 drop",
                "udp sport != { 1024-2047 } drop",
            ],
        );
    }

    #[test]
    fn a_hash_spreads_sources_over_the_runs_of_a_mask_without_port_0() {
        assert_has(
            &rules("", Some("mask=0x7c00/0")),
            &[
                "meta l4proto udp snat ip to jhash ip saddr . th sport mod 2 seed 7 \
             map { 0 : 192.0.2.1 . 1-1023, 1 : 192.0.2.1 . 32768-33791 }",
                "tcp sport != { 1-1023, 32768-33791 } drop",
            ],
        );
    }

    #[test]
    fn a_whole_address_restricts_no_port() {
        let rules = rules("", Some("all"));
        assert_has(&rules, &["snat to 192.0.2.1"]);
        assert!(
            !rules.iter().any(|rule| rule.contains("sport !=")),
            "{rules:?}"
        );
    }

    #[test]
    fn a_forward_is_translated_both_ways() {
        assert_has(
            &rules(
                r#"forward = "udp 192.0.2.1 1053 to 10.0.0.2:53""#,
                Some("1024-2047"),
            ),
            &[
                "iif 9 ip daddr 192.0.2.1 udp dport 1053 dnat to 10.0.0.2:53",
                "ip saddr 10.0.0.2 udp sport 53 snat to 192.0.2.1:1053",
            ],
        );
    }
}
