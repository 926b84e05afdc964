// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr profile`

use std::io::Write;

use sdaftr::{Client, Device, Profile};
use sdaftr_common::error::quoted;
use sdaftr_common::words::named_values;

use crate::open;
use crate::output::{invalid, Failure, Outcome, Output};

const OPTIONS: &str = "Options of a profile, each of which can also be `none`:
  max-mappings N      Mappings for each subscriber and protocol [default: the device's]
  max-blocks N        Blocks for each subscriber [default: the device's]
  max-reservations N  Reservations for each subscriber [default: the device's]
  rate-up RATE        What each subscriber may send, such as 10mbit
  rate-down RATE      What each subscriber may receive
  dscp N|CLASS        The DSCP to mark packets with, such as 10 or af11";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a profile
    Add(Change),
    /// Change options of a profile, for all its subscribers at once
    Set(Change),
    /// Delete a profile that nobody has
    #[command(visible_alias = "delete")]
    Del { dev: String, name: String },
    /// Show a profile, or all
    #[command(visible_alias = "list")]
    Show { dev: String, name: Option<String> },
}

#[derive(clap::Args)]
#[command(after_help = OPTIONS)]
pub struct Change {
    dev: String,
    name: String,
    /// Options, each followed by its value
    #[arg(value_name = "OPTION VALUE", allow_negative_numbers = true)]
    options: Vec<String>,
}

/// A command that gives a subscriber, or an allowed prefix, a profile.
#[derive(clap::Args)]
pub struct Assignment {
    pub dev: String,
    pub prefix: String,
    /// `profile NAME`, or `profile none`
    #[arg(value_name = "profile NAME")]
    options: Vec<String>,
}

impl Assignment {
    pub fn profile(&self) -> sdaftr::Result<Option<&str>> {
        named_values(&self.options, ["profile"]).map(|[name]| name)
    }

    pub fn needed_profile(&self) -> Result<Option<&str>, Failure> {
        let name = self.profile()?;
        name.map(Some)
            .ok_or_else(|| invalid("add `profile NAME`, or `profile none`"))
    }
}

pub fn run(command: Command, out: &mut Output) -> Outcome {
    match command {
        Command::Add(Change { dev, name, options }) => {
            let profile = Profile::parse(&name, &options)?;
            let (mut client, device) = open(&dev)?;
            Ok(client.add_profile(&device, &profile)?)
        }
        Command::Set(Change { options, .. }) if options.is_empty() => Err(invalid(
            "give an option and its value. `sdaftr profile set --help` lists them",
        )),
        Command::Set(Change { dev, name, options }) => {
            Profile::parse(&name, &options)?;
            let (mut client, device) = open(&dev)?;
            let profile = find(&mut client, &device, &name)?.with(&options)?;
            Ok(client.set_profile(&device, &profile)?)
        }
        Command::Del { dev, name } => {
            let (mut client, device) = open(&dev)?;
            Ok(client.delete_profile(&device, &name)?)
        }
        Command::Show { dev, name } => {
            let (mut client, device) = open(&dev)?;
            let profiles = match name {
                Some(name) => vec![find(&mut client, &device, &name)?],
                None => client.profiles(&device)?,
            };
            out.list(&profiles, |out, profile| writeln!(out, "{profile}"))
        }
    }
}

fn find(client: &mut Client, device: &Device, name: &str) -> Result<Profile, Failure> {
    let mut profiles = client.profiles(device)?.into_iter();
    (profiles.find(|profile| profile.name() == name))
        .ok_or_else(|| invalid(format!("{} has no profile {}", device.name, quoted(name))))
}
