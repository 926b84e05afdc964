// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr who`

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use sdaftr::history::{self, format_time, parse_time, Answer, History, Holding};
use sdaftr::{Client, Selector};

use crate::format::{print_block, print_name, print_row_line};
use crate::output::{invalid, Outcome, Output, Text};

#[derive(clap::Args)]
pub struct Arguments {
    /// The public address, alone or with the port: 192.0.2.1:2500
    #[arg(value_name = "IPV4[:PORT]", value_parser = parse_address)]
    ipv4: (Ipv4Addr, Option<u16>),
    /// The port, or ping identifier
    port: Option<u16>,
    /// Ask the history. The time needs a zone: 2026-03-01T12:00:00Z, or "2026-03-01 13:00 Europe/Berlin"
    #[arg(long, value_name = "TIME")]
    at: Option<String>,
    /// The history's file [default: /var/lib/sdaftr/history.db]
    #[arg(long, value_name = "FILE")]
    history: Option<PathBuf>,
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
        from: Option<String>,
        until: Option<String>,
    },
    Gap {
        kind: &'static str,
        cause: &'static str,
        #[serde(skip)]
        meaning: &'static str,
        from: Option<String>,
        until: Option<String>,
    },
}

pub fn run(
    Arguments {
        ipv4,
        port,
        at,
        history,
    }: Arguments,
    out: &mut Output,
) -> Outcome {
    let (ipv4, port) = match (ipv4, port) {
        ((ipv4, Some(port)), None) | ((ipv4, None), Some(port)) => (ipv4, port),
        ((ipv4, None), None) => return Err(invalid(format!("give the port too: {ipv4}:PORT"))),
        _ => return Err(invalid("the port is given twice")),
    };
    let (shown, verb) = match at {
        Some(time) => {
            let path = history.unwrap_or(history::DEFAULT_PATH.into());
            (in_history(&path, ipv4, port, &time)?, "held")
        }
        None => (now(history.as_deref(), ipv4, port)?, "holds"),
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
            from,
            until,
        }));
    }
    Ok(owners)
}

fn in_history(path: &Path, ipv4: Ipv4Addr, port: u16, time: &str) -> sdaftr::Result<Vec<Shown>> {
    let time = parse_time(time)?;
    let mut history = History::open(path)?;
    let answer = history.who(ipv4, port, time)?;
    if let Some((unit, end)) = rounded_span(time).filter(|&(_, end)| end < SystemTime::now()) {
        if history.who(ipv4, port, end)? != answer {
            log::warn!(
                "warning: the answer changes within that {unit}. Give a more exact time if you can"
            );
        }
    }
    Ok(match answer {
        Answer::Held(tenures) => tenures
            .into_iter()
            .map(|tenure| Shown::Owner {
                device: tenure.device,
                holding: tenure.holding,
                account: tenure.account,
                from: Some(format_time(tenure.from)),
                until: Some(format_time(tenure.until)),
            })
            .collect(),
        Answer::Gap(gap) => vec![Shown::Gap {
            kind: "gap",
            cause: gap.cause.name(),
            meaning: gap.cause.meaning(),
            from: gap.from.map(format_time),
            until: gap.until.map(format_time),
        }],
    })
}

/// The minute or second that a round time may stand for, and its last moment.
fn rounded_span(time: SystemTime) -> Option<(&'static str, SystemTime)> {
    let micros = time.duration_since(UNIX_EPOCH).ok()?.as_micros() as u64;
    let mut units = [("minute", 60_000_000), ("second", 1_000_000)].into_iter();
    let (unit, len) = units.find(|(_, len)| micros % len == 0)?;
    Some((unit, time + Duration::from_micros(len - 1)))
}

fn print(out: &mut Text, shown: &Shown) -> io::Result<()> {
    let (Shown::Owner { from, until, .. } | Shown::Gap { from, until, .. }) = shown;
    let bounds = [("from", from), ("until", until)].into_iter();
    let period: String = bounds
        .filter_map(|(word, time)| Some(format!(" {word} {}", time.as_ref()?)))
        .collect();
    match shown {
        Shown::Gap { meaning, .. } => {
            writeln!(out, "unknown: the history has a gap{period}: {meaning}")
        }
        Shown::Owner {
            device,
            holding,
            account,
            ..
        } => {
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
            writeln!(out, " dev {device}{period}")
        }
    }
}
