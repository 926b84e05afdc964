// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr who`

mod list;
mod source;

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::PathBuf;

use sdaftr::history::{parse_time, Holding, Statement};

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
            (Statement::of(findings), "held")
        }
        None if choice.named_server()?.is_some() => {
            return Err(invalid("the shared history needs --at"))
        }
        None => (
            Statement::now(choice.history.as_deref(), ipv4, port)?,
            "holds",
        ),
    };
    out.print(&shown, |out, shown| {
        if shown.is_empty() {
            writeln!(out, "nobody {verb} port {port} of {ipv4}")?;
        }
        shown.iter().try_for_each(|shown| print(out, shown))
    })
}

fn print(out: &mut Text, shown: &Statement) -> io::Result<()> {
    let (Statement::Owner {
        nodes, from, until, ..
    }
    | Statement::Gap {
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
        Statement::Gap { meaning, .. } => {
            writeln!(
                out,
                "unknown: the history{} has a gap{period}: {meaning}",
                on("of")
            )
        }
        Statement::Owner {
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
