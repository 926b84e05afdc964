// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr state` and `sdaftr standby`

use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use sdaftr::state::{self, Saved};
use sdaftr::Client;

use crate::output::{invalid, Outcome, Output};
use crate::{devices, open};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a device's mappings, blocks, leases, reservations and learned B4 addresses to a file
    Save {
        dev: String,
        /// The file, or - for standard output
        file: PathBuf,
    },
    /// Add saved state to a device, as far as its table and its pool allow
    Restore {
        dev: String,
        /// The file, or - for standard input
        file: PathBuf,
    },
}

#[derive(clap::Subcommand)]
pub enum StandbyCommand {
    /// Show each device's place in its pair, and which blocks it may lend
    #[command(visible_alias = "list")]
    Show { dev: Option<String> },
    /// Lend the whole pool until the partner is back. The partner must surely be off
    PartnerDown { dev: String },
}

pub fn run(command: Command, out: &mut Output) -> Outcome {
    match command {
        Command::Save { dev, file } if file == Path::new("-") => {
            if io::stdout().is_terminal() {
                return Err(invalid(
                    "saved state is not text. Name a file, or use a pipe",
                ));
            }
            let (mut client, device) = open(&dev)?;
            state::write(&mut client, &device, io::stdout(), "standard output")?;
            Ok(())
        }
        Command::Save { dev, file } => {
            let (mut client, device) = open(&dev)?;
            let mappings = state::save(&mut client, &device, &file)?;
            out.print(&serde_json::json!({ "mappings": mappings }), |out, _| {
                writeln!(out, "saved: mappings {mappings}")
            })
        }
        Command::Restore { dev, file } => {
            let (mut client, device) = open(&dev)?;
            let restored = Saved::read(&file)?.restore(&mut client, &device)?;
            out.print(&restored, |out, restored| writeln!(out, "{restored}"))
        }
    }
}

#[derive(serde::Serialize)]
struct Shown {
    device: String,
    pair: String,
    share: &'static str,
}

pub fn run_standby(command: StandbyCommand, out: &mut Output) -> Outcome {
    match command {
        StandbyCommand::Show { dev } => {
            let devices = devices(&mut Client::connect()?, dev.as_deref())?.into_iter();
            let shown = devices.map(|device| Shown {
                pair: (device.options.get("pair")).map_or("none".into(), |pair| pair.to_string()),
                share: device.share(),
                device: device.name,
            });
            out.list(&shown.collect::<Vec<_>>(), |out, shown| {
                writeln!(
                    out,
                    "{} pair {} share {}",
                    shown.device, shown.pair, shown.share
                )
            })
        }
        StandbyCommand::PartnerDown { dev } => {
            let (mut client, device) = open(&dev)?;
            Ok(client.declare_partner_down(&device)?)
        }
    }
}
