// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr nat`

use std::io::{self, Write};

use sdaftr::{Mapping, MappingFilter, MappingUsage, PrefixList};

use crate::output::{Outcome, Output, Text};
use crate::{lists, open};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show mappings
    #[command(visible_alias = "list")]
    Show(Selection),
    /// End mappings. Reservations and learned addresses stay
    Flush(Selection),
    /// Show how much of its limit each subscriber uses for each protocol, the fullest first
    Usage {
        dev: String,
        /// Only the subscribers in this prefix
        ipv6: Option<String>,
        /// Only those who use 80% of their limit, or more
        #[arg(long)]
        near: bool,
        /// Print at most this many entries
        #[arg(long, value_name = "N")]
        limit: Option<usize>,
    },
    /// List the remote IPv4 prefixes whose traffic is never translated
    #[command(subcommand)]
    Exempt(lists::Command),
}

#[derive(clap::Args)]
pub struct Selection {
    dev: String,
    /// subscriber IPV6[/LEN], protocol tcp|udp|icmp|gre|esp|other, ipv4 ADDR, port N,
    /// inside ADDR[:PORT], or kind translated|claimed|reserved|requested|related
    #[arg(value_name = "FILTER VALUE")]
    filter: Vec<String>,
}

#[derive(serde::Serialize)]
struct Flushed {
    flushed: u32,
}

pub fn run(command: Command, out: &mut Output) -> Outcome {
    match command {
        Command::Show(Selection { dev, filter }) => {
            let filter = MappingFilter::parse(&filter)?;
            let (mut client, device) = open(&dev)?;
            out.list(&client.mappings(&device, &filter)?, print)
        }
        Command::Flush(Selection { dev, filter }) => {
            let filter = MappingFilter::parse(&filter)?;
            let (mut client, device) = open(&dev)?;
            let flushed = client.flush_mappings(&device, &filter)?;
            out.print(&Flushed { flushed }, |out, _| {
                writeln!(out, "mappings flushed: {flushed}")
            })
        }
        Command::Usage {
            dev,
            ipv6,
            near,
            limit,
        } => {
            let only = ipv6.as_deref().map(str::parse).transpose()?;
            let (mut client, device) = open(&dev)?;
            let mut usages = client.mapping_usage(&device, only)?;
            usages.retain(|usage| usage.near_limit || !near);
            usages.truncate(limit.unwrap_or(usize::MAX));
            out.list(&usages, print_usage)
        }
        Command::Exempt(command) => lists::run(PrefixList::Exempt, command, out),
    }
}

fn print(out: &mut Text, mapping: &Mapping) -> io::Result<()> {
    let Mapping {
        subscriber,
        protocol,
        ipv4,
        port,
        inside_ipv4,
        inside_port,
        ..
    } = mapping;
    let left = mapping
        .lifetime_seconds
        .map(|seconds| format!(", {seconds} s left"))
        .unwrap_or_default();
    writeln!(
        out,
        "{subscriber} {protocol} {inside_ipv4}:{inside_port} -> {ipv4}:{port} {}, idle {} s, peers {}{left}",
        mapping.kind, mapping.idle_seconds, mapping.peers
    )
}

fn print_usage(out: &mut Text, usage: &MappingUsage) -> io::Result<()> {
    let MappingUsage {
        subscriber,
        protocol,
        mappings,
        limit,
        ..
    } = usage;
    // Rounded down, so that 80% shows only near the limit, and 100% only at the limit.
    let percent = usage.percent().floor();
    writeln!(
        out,
        "{subscriber} {protocol} {mappings} of {limit} ({percent}%)"
    )
}
