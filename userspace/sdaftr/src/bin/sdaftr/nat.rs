// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr nat`

use std::io::{self, Write};

use sdaftr::{Mapping, MappingFilter, PrefixList};

use crate::output::{Outcome, Output, Text};
use crate::{lists, open};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show mappings
    #[command(visible_alias = "list")]
    Show(Selection),
    /// End mappings. Reservations and learned addresses stay
    Flush(Selection),
    /// List the remote IPv4 prefixes whose traffic is never translated
    #[command(subcommand)]
    Exempt(lists::Command),
}

#[derive(clap::Args)]
pub struct Selection {
    dev: String,
    /// subscriber IPV6[/LEN], protocol tcp|udp|icmp|gre|esp, ipv4 ADDR, port N, inside ADDR[:PORT],
    /// or kind translated|claimed|reserved|requested|related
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
