// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr reserve`

use std::io::{self, Write};

use sdaftr::{Mapping, MappingFilter, Reservation};

use crate::open;
use crate::output::{Outcome, Output, Text};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Set one of a subscriber's ports aside
    Add(Port),
    /// Remove a reservation
    #[command(visible_alias = "delete")]
    Del(Port),
    /// Show reservations: those of the subscribers in a prefix, or all
    #[command(visible_alias = "list")]
    Show { dev: String, ipv6: Option<String> },
}

#[derive(clap::Args)]
pub struct Port {
    dev: String,
    /// The subscriber's prefix, or any of its addresses
    ipv6: String,
    /// tcp or udp
    protocol: String,
    /// The public address
    ipv4: String,
    /// The public port
    port: String,
    /// The host of inside-ranges that gets the packets. Without a host, they pass untranslated (A+P)
    #[arg(value_name = "to ADDR[:PORT]")]
    options: Vec<String>,
}

impl Port {
    fn parse(&self) -> sdaftr::Result<Reservation> {
        Reservation::parse(
            &self.ipv6,
            &self.protocol,
            &self.ipv4,
            &self.port,
            &self.options,
        )
    }
}

pub fn run(command: Command, out: &mut Output) -> Outcome {
    match command {
        Command::Add(port) => {
            let reservation = port.parse()?;
            let (mut client, device) = open(&port.dev)?;
            Ok(client.add_reservation(&device, &reservation)?)
        }
        Command::Del(port) => {
            let reservation = port.parse()?;
            let (mut client, device) = open(&port.dev)?;
            Ok(client.delete_reservation(&device, &reservation)?)
        }
        Command::Show { dev, ipv6 } => {
            let filter = ipv6.map(|ipv6| MappingFilter::parse(&["subscriber", &ipv6]));
            let filter = filter.transpose()?.unwrap_or_default();
            let (mut client, device) = open(&dev)?;
            out.list(&client.reservations(&device, filter)?, print)
        }
    }
}

/// Prints a reservation in the words that `reserve add` takes.
fn print(out: &mut Text, mapping: &Mapping) -> io::Result<()> {
    write!(
        out,
        "{} {} {} {}",
        mapping.subscriber, mapping.protocol, mapping.ipv4, mapping.port
    )?;
    if mapping.translates() {
        write!(out, " to {}:{}", mapping.inside_ipv4, mapping.inside_port)?;
    }
    writeln!(out)
}
