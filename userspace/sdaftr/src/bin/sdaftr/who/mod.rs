// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr who`

mod list;
mod source;

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::{Path, PathBuf};

use sdaftr::history::{self, format_time, parse_time, Findings, Holding};
use sdaftr::{Client, Selector};

use crate::format::{print_block, print_name, print_row_line};
use crate::output::{invalid, Outcome, Output, Text};

pub use source::Choice;

#[derive(clap::Args)]
pub struct Arguments {
    /// The public address, alone or with the port: 192.0.2.1:2500
    #[arg(value_name = "IPV4[:PORT]", value_parser = parse_address, required_unless_present = "list")]
    ipv4: Option<(Ipv4Addr, Option<u16>)>,
    /// The port, or ping identifier
    port: Option<u16>,
    /// Ask the history. The time needs a zone: 2026-03-01T12:00:00Z, or "2026-03-01 13:00 Europe/Berlin"
    #[arg(long, value_name = "TIME")]
    at: Option<String>,
    #[command(flatten)]
    choice: Choice,
    /// Answer each line of a CSV file with addresses, ports and times, or of standard input for -
    #[arg(long, value_name = "FILE", conflicts_with_all = ["ipv4", "at"])]
    list: Option<PathBuf>,
    #[command(flatten)]
    hints: list::Hints,
}

fn parse_address(text: &str) -> Result<(Ipv4Addr, Option<u16>), &'static str> {
    let with_port = |end: SocketAddrV4| (*end.ip(), Some(end.port()));
    (text.parse().map(|address| (address, None)))
        .or_else(|_| text.parse().map(with_port))
        .map_err(|_| "invalid IPv4 address, or port that is not from 0 to 65535")
}

#[derive(serde::Serialize)]
#[serde(untagged)]
enum Shown {
    Owner {
        device: String,
        #[serde(flatten)]
        holding: Holding,
        #[serde(skip_serializing_if = "Option::is_none")]
        account: Option<String>,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        nodes: Vec<String>,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        disputed: bool,
        from: Option<String>,
        until: Option<String>,
    },
    Gap {
        kind: &'static str,
        cause: &'static str,
        #[serde(skip)]
        meaning: &'static str,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        nodes: Vec<String>,
        from: Option<String>,
        until: Option<String>,
    },
}

pub fn run(
    Arguments {
        ipv4,
        port,
        at,
        choice,
        list,
        hints,
    }: Arguments,
    out: &mut Output,
) -> Outcome {
    let Some(ipv4) = ipv4 else {
        return list::run(&list.unwrap_or_default(), hints, &choice, out);
    };
    let (ipv4, port) = match (ipv4, port) {
        ((ipv4, Some(port)), None) | ((ipv4, None), Some(port)) => (ipv4, port),
        ((ipv4, None), None) => return Err(invalid(format!("give the port too: {ipv4}:PORT"))),
        _ => return Err(invalid("the port is given twice")),
    };
    let (shown, verb) = match at {
        Some(time) => {
            let time = parse_time(&time)?;
            let (findings, warnings) = choice.open()?.who(SocketAddrV4::new(ipv4, port), time)?;
            warnings
                .iter()
                .for_each(|warning| log::warn!("warning: {warning}"));
            (shown(findings), "held")
        }
        None if choice.named_server()?.is_some() => {
            return Err(invalid("the shared history needs --at"))
        }
        None => (now(choice.history.as_deref(), ipv4, port)?, "holds"),
    };
    out.print(&shown, |out, shown| {
        if shown.is_empty() {
            writeln!(out, "nobody {verb} port {port} of {ipv4}")?;
        }
        shown.iter().try_for_each(|shown| print(out, shown))
    })
}

fn now(history: Option<&Path>, ipv4: Ipv4Addr, port: u16) -> sdaftr::Result<Vec<Shown>> {
    let mut client = Client::connect()?;
    let mut owners = Vec::new();
    for device in client.devices()? {
        let holding = match client.owner(&device, ipv4, port)? {
            Some(binding) => {
                let rows = client.rows(&device, Some(&Selector::from(&binding)))?;
                let b4 = rows
                    .first()
                    .and_then(|(_, status)| status.softwires.first().copied());
                Some(Holding::Row { binding, b4 })
            }
            None => (client.block_at(&device, ipv4, port)?).map(|lent| Holding::Block(lent.block)),
        };
        let subscriber = match &holding {
            Some(Holding::Row { binding, .. }) => binding.subscriber(),
            Some(Holding::Block(block)) => block.subscriber,
            _ => continue,
        };
        let account =
            history::account_now(history, &device.name, subscriber).unwrap_or_else(|error| {
                log::warn!("warning: the account's name cannot be read: {error}");
                None
            });
        let (device, from, until) = (device.name, None, None);
        owners.extend(holding.map(|holding| Shown::Owner {
            device,
            holding,
            account,
            nodes: Vec::new(),
            disputed: false,
            from,
            until,
        }));
    }
    Ok(owners)
}

fn shown(findings: Findings) -> Vec<Shown> {
    let disputed = findings.is_disputed();
    let owners = findings.tenures.into_iter().map(|tenure| Shown::Owner {
        device: tenure.device,
        holding: tenure.holding,
        account: tenure.account,
        nodes: tenure.nodes,
        disputed,
        from: Some(format_time(tenure.from)),
        until: Some(format_time(tenure.until)),
    });
    let gaps = findings.gaps.into_iter().map(|gap| Shown::Gap {
        kind: "gap",
        cause: gap.cause.name(),
        meaning: gap.cause.meaning(),
        nodes: gap.node.into_iter().collect(),
        from: gap.from.map(format_time),
        until: gap.until.map(format_time),
    });
    owners.chain(gaps).collect()
}

fn print(out: &mut Text, shown: &Shown) -> io::Result<()> {
    let (Shown::Owner {
        nodes, from, until, ..
    }
    | Shown::Gap {
        nodes, from, until, ..
    }) = shown;
    let on = |word: &str| match nodes.is_empty() {
        true => String::new(),
        false => format!(" {word} {}", nodes.join(",").escape_debug()),
    };
    let bounds = [("from", from), ("until", until)].into_iter();
    let period: String = bounds
        .filter_map(|(word, time)| Some(format!(" {word} {}", time.as_ref()?)))
        .collect();
    match shown {
        Shown::Gap { meaning, .. } => {
            writeln!(
                out,
                "unknown: the history{} has a gap{period}: {meaning}",
                on("of")
            )
        }
        Shown::Owner {
            device,
            holding,
            account,
            disputed,
            ..
        } => {
            if *disputed {
                write!(out, "disputed: ")?;
            }
            match holding {
                Holding::Row { binding, b4 } => {
                    print_row_line(out, binding)?;
                    b4.filter(|&b4| b4 != binding.ipv6())
                        .map_or(Ok(()), |b4| write!(out, " b4 {b4}"))
                }
                Holding::Block(block) => print_block(out, block),
                other => write!(out, "{other:?}"),
            }?;
            account
                .iter()
                .try_for_each(|name| print_name(out, "account", name))?;
            writeln!(out, " dev {device}{}{period}", on("node"))
        }
    }
}
