// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr link`

use std::io::{self, Write};

use sdaftr::{Client, Device, Options, Warning};

use crate::output::{invalid, Outcome, Output, Text};
use crate::{devices, open};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a device. Addresses, routes and link state are left to `ip`
    Add(Change),
    /// Change options of a device
    Set(Change),
    /// Show devices, their options, and what would stop their traffic
    #[command(visible_alias = "list")]
    Show { dev: Option<String> },
    /// Delete a device and its table
    #[command(visible_alias = "delete")]
    Del { dev: String },
}

impl Default for Command {
    fn default() -> Self {
        Self::Show { dev: None }
    }
}

#[derive(clap::Args)]
#[command(after_help = format!("Link options:\n{}", Options::help()))]
pub struct Change {
    /// The device's name
    dev: String,
    /// Link options, each followed by its value
    #[arg(value_name = "OPTION VALUE", allow_negative_numbers = true)]
    options: Vec<String>,
}

#[derive(serde::Serialize)]
struct Shown<'a> {
    device: &'a str,
    ifindex: u32,
    up: bool,
    #[serde(flatten)]
    options: &'a Options,
    rows: u32,
    generation: u64,
    mappings: u32,
    blocks: u32,
    warnings: Vec<Warning>,
}

pub fn run(command: Command, out: &mut Output) -> Outcome {
    match command {
        Command::Add(Change { dev, options }) => {
            let options = Options::parse(&options)?;
            if options.get("local").is_none() {
                return Err(invalid(
                    "a new device needs the AFTR's IPv6 address: add `local ADDR`",
                ));
            }
            Ok(Client::connect()?.add_device(&dev, &options)?)
        }
        Command::Set(Change { options, .. }) if options.is_empty() => Err(invalid(
            "give an option and its value. `sdaftr link set --help` lists them",
        )),
        Command::Set(Change { dev, options }) => {
            let options = Options::parse(&options)?;
            let (mut client, device) = open(&dev)?;
            Ok(client.set_options(&device, &options)?)
        }
        Command::Show { dev } => {
            let mut client = Client::connect()?;
            let devices = devices(&mut client, dev.as_deref())?;
            let shown = devices
                .iter()
                .map(|device| Ok(Shown::new(device, client.warnings(device)?)));
            out.list(&shown.collect::<sdaftr::Result<Vec<_>>>()?, print)
        }
        Command::Del { dev } => {
            let (mut client, device) = open(&dev)?;
            Ok(client.delete_device(&device)?)
        }
    }
}

impl<'a> Shown<'a> {
    fn new(device: &'a Device, warnings: Vec<Warning>) -> Self {
        Self {
            device: &device.name,
            ifindex: device.ifindex,
            up: device.up,
            options: &device.options,
            rows: device.rows,
            generation: device.generation,
            mappings: device.mappings,
            blocks: device.blocks,
            warnings,
        }
    }
}

fn print(out: &mut Text, shown: &Shown<'_>) -> io::Result<()> {
    let state = if shown.up { "up" } else { "down" };
    writeln!(
        out,
        "{}: {state}, rows {}, mappings {}, blocks {}",
        shown.device, shown.rows, shown.mappings, shown.blocks
    )?;
    shown
        .options
        .iter()
        .try_for_each(|(name, value)| writeln!(out, "    {name} {value}"))?;
    shown
        .warnings
        .iter()
        .try_for_each(|warning| writeln!(out, "    warning: {}", warning.message))
}
