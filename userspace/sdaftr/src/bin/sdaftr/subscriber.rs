// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr subscriber`

use std::io::{self, Write};

use sdaftr::{Binding, Refused, RowCounters, Selector};

use crate::open;
use crate::output::{invalid, Outcome, Output, Text};

/// The table's optional columns, in order.
const OPTIONS: [&str; 3] = ["mode", "aftr", "id"];

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add one row
    Add {
        dev: String,
        /// The B4's address
        ipv6: String,
        /// The public address
        ipv4: String,
        /// FIRST-LAST, all, psid=PSID/LENGTH[/OFFSET] or mask=MASK/VALUE
        ports: String,
        /// `aftr ADDR` or `id LABEL`
        #[arg(value_name = "OPTION VALUE")]
        options: Vec<String>,
    },
    /// Delete a subscriber's rows: all, those on an address, or one
    #[command(visible_alias = "delete")]
    Del {
        dev: String,
        ipv6: String,
        ipv4: Option<String>,
        ports: Option<String>,
    },
    /// Show rows with their counters: a subscriber's, or everyone's
    #[command(visible_alias = "list")]
    Show { dev: String, ipv6: Option<String> },
}

#[derive(serde::Serialize)]
struct Shown {
    #[serde(flatten)]
    binding: Binding,
    #[serde(flatten)]
    counters: RowCounters,
}

pub fn run(command: Command, out: &mut Output) -> Outcome {
    match command {
        Command::Add {
            dev,
            ipv6,
            ipv4,
            ports,
            options,
        } => add(&dev, [&ipv6, &ipv4, &ports], &options),
        Command::Del {
            dev,
            ipv6,
            ipv4,
            ports,
        } => {
            let selector = Selector::parse(&ipv6, ipv4.as_deref(), ports.as_deref())?;
            let (mut client, device) = open(&dev)?;
            Ok(client.delete_rows(&device, &selector)?)
        }
        Command::Show { dev, ipv6 } => show(&dev, ipv6.as_deref(), out),
    }
}

fn add(dev: &str, needed: [&str; 3], options: &[String]) -> Outcome {
    let mut optional = [None; OPTIONS.len()];
    for pair in options.chunks(2) {
        let name = &pair[0];
        let Some(column) = OPTIONS.iter().position(|known| known == name) else {
            return Err(invalid(format!(
                "unknown option {name:?}. The options are {}",
                OPTIONS.join(", ")
            )));
        };
        let value = pair
            .get(1)
            .ok_or_else(|| invalid(format!("{name} needs a value")))?;
        if optional[column].replace(value.as_str()).is_some() {
            return Err(invalid(format!("{name} is given twice")));
        }
    }
    let binding = Binding::parse(&[needed, optional.map(Option::unwrap_or_default)].concat())?;
    let (mut client, device) = open(dev)?;
    Ok(client.add_row(&device, &binding)?)
}

fn show(dev: &str, ipv6: Option<&str>, out: &mut Output) -> Outcome {
    let selector = ipv6
        .map(|ipv6| Selector::parse(ipv6, None, None))
        .transpose()?;
    let (mut client, device) = open(dev)?;
    let rows = client.rows(&device, selector.as_ref())?;
    if let (Some(ipv6), []) = (ipv6, rows.as_slice()) {
        return Err(invalid(format!("{dev} has no subscriber {ipv6}")));
    }
    let rows = rows
        .into_iter()
        .map(|(binding, counters)| Shown { binding, counters });
    out.print(&rows.collect::<Vec<_>>(), |out, rows| {
        let mut subscribers = rows.chunk_by(|a, b| a.binding.ipv6() == b.binding.ipv6());
        subscribers.try_for_each(|rows| {
            rows.iter().try_for_each(|row| print_row(out, row))?;
            print_trouble(out, &rows[0].counters)
        })
    })
}

fn print_row(out: &mut Text, Shown { binding, counters }: &Shown) -> io::Result<()> {
    print_binding(out, binding)?;
    writeln!(out)?;
    for (name, traffic) in [
        ("upstream", counters.upstream),
        ("downstream", counters.downstream),
    ] {
        writeln!(
            out,
            "    {name:<10} {} packets, {} bytes",
            traffic.packets, traffic.bytes
        )?;
    }
    writeln!(out, "    dropped    {} packets", counters.drops)
}

fn print_trouble(out: &mut Text, counters: &RowCounters) -> io::Result<()> {
    if !counters.recent_drops.is_empty() {
        let drops = counters
            .recent_drops
            .iter()
            .map(|drop| format!("{} {}", drop.name, drop.value));
        writeln!(
            out,
            "    recent drops: {}",
            drops.collect::<Vec<_>>().join(", ")
        )?;
    }
    let Some(Refused {
        ipv4,
        port,
        protocol,
        reason,
        age_seconds,
        ..
    }) = &counters.last_refused
    else {
        return Ok(());
    };
    let what = match (protocol, port) {
        (1, Some(id)) => format!("ICMP identifier {id}"),
        (6, Some(port)) => format!("TCP port {port}"),
        (17, Some(port)) => format!("UDP port {port}"),
        (_, Some(port)) => format!("protocol {protocol} port {port}"),
        (_, None) => format!("protocol {protocol}"),
    };
    writeln!(
        out,
        "    last refused: {ipv4} {what} ({reason}), {age_seconds} s ago"
    )
}

/// Prints a row in the words that `subscriber add` takes.
pub fn print_binding(out: &mut Text, binding: &Binding) -> io::Result<()> {
    write!(
        out,
        "{} {} {}",
        binding.ipv6(),
        binding.ipv4(),
        binding.ports()
    )?;
    if let Some(aftr) = binding.aftr() {
        write!(out, " aftr {aftr}")?;
    }
    match binding.id() {
        Some(id)
            if id
                .chars()
                .all(|c| c.is_alphanumeric() || "-_.@/:".contains(c)) =>
        {
            write!(out, " id {id}")
        }
        Some(id) => write!(out, " id {id:?}"),
        None => Ok(()),
    }
}
