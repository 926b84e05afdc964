// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr allow`, `sdaftr pool` and `sdaftr nat exempt`

use std::io::{self, Write};

use sdaftr::{ListedPrefix, Prefix, PrefixList};

use crate::format::{print_block_status, print_profile};
use crate::open;
use crate::output::{invalid, Outcome, Output, Text};
use crate::profile::Assignment;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a prefix
    Add(Member),
    /// Remove a prefix
    #[command(visible_alias = "delete")]
    Del(Member),
    /// Show the prefixes
    #[command(visible_alias = "list")]
    Show(Selection),
}

#[derive(clap::Subcommand)]
pub enum AllowCommand {
    /// Add a prefix, with any profile for its subscribers
    Add(Assignment),
    /// Change the profile of a prefix
    Set(Assignment),
    /// Remove a prefix
    #[command(visible_alias = "delete")]
    Del(Member),
    /// Show the prefixes
    #[command(visible_alias = "list")]
    Show(Selection),
}

#[derive(clap::Subcommand)]
pub enum PoolCommand {
    /// Add IPv4 addresses, or stop draining them
    Add(Member),
    /// Drain a prefix: it gets no new flows, and leaves when its last block is back
    #[command(visible_alias = "delete")]
    Del {
        #[command(flatten)]
        member: Member,
        /// End its mappings and take its blocks back at once
        #[arg(short, long)]
        force: bool,
    },
    /// Show the prefixes and their use
    #[command(visible_alias = "list")]
    Show(Selection),
    /// Show the blocks that are lent: those of the subscribers in a prefix, or all
    Blocks { dev: String, ipv6: Option<String> },
}

#[derive(clap::Args)]
pub struct Member {
    dev: String,
    prefix: String,
}

#[derive(clap::Args)]
pub struct Selection {
    dev: String,
    /// Only this prefix
    prefix: Option<String>,
}

pub fn run(list: PrefixList, command: Command, out: &mut Output) -> Outcome {
    match command {
        Command::Add(member) => add(list, &member),
        Command::Del(member) => del(list, &member, false),
        Command::Show(selection) => show(list, &selection, out),
    }
}

pub fn run_allow(command: AllowCommand, out: &mut Output) -> Outcome {
    let list = PrefixList::Allowed;
    match command {
        AllowCommand::Add(member) => {
            let (prefix, profile) = (parse(list, &member.prefix)?, member.profile()?);
            let (mut client, device) = open(&member.dev)?;
            Ok(client.allow(&device, prefix, profile)?)
        }
        AllowCommand::Set(member) => {
            let (prefix, profile) = (parse(list, &member.prefix)?, member.needed_profile()?);
            let (mut client, device) = open(&member.dev)?;
            Ok(client.set_allowed(&device, prefix, profile)?)
        }
        AllowCommand::Del(member) => del(list, &member, false),
        AllowCommand::Show(selection) => show(list, &selection, out),
    }
}

pub fn run_pool(command: PoolCommand, out: &mut Output) -> Outcome {
    match command {
        PoolCommand::Add(member) => add(PrefixList::Pool, &member),
        PoolCommand::Del { member, force } => del(PrefixList::Pool, &member, force),
        PoolCommand::Show(selection) => show(PrefixList::Pool, &selection, out),
        PoolCommand::Blocks { dev, ipv6 } => {
            let only = ipv6.as_deref().map(str::parse).transpose()?;
            let (mut client, device) = open(&dev)?;
            out.list(&client.blocks(&device, only)?, print_block_status)
        }
    }
}

fn parse(list: PrefixList, text: &str) -> sdaftr::Result<Prefix> {
    let prefix = text.parse()?;
    list.check(prefix).map(|()| prefix)
}

pub fn add(list: PrefixList, Member { dev, prefix }: &Member) -> Outcome {
    let prefix = parse(list, prefix)?;
    let (mut client, device) = open(dev)?;
    Ok(client.add_prefix(&device, list, prefix)?)
}

pub fn del(list: PrefixList, Member { dev, prefix }: &Member, force: bool) -> Outcome {
    let prefix = parse(list, prefix)?;
    let (mut client, device) = open(dev)?;
    client.delete_prefix(&device, list, prefix, force)?;
    if list == PrefixList::Pool
        && client
            .prefixes(&device, list)?
            .iter()
            .any(|p| p.prefix == prefix)
    {
        log::info!("{prefix} is draining. Keep its route until `sdaftr pool show {dev}` no longer lists it");
    }
    Ok(())
}

pub fn show(list: PrefixList, Selection { dev, prefix }: &Selection, out: &mut Output) -> Outcome {
    let only = prefix
        .as_deref()
        .map(|text| parse(list, text))
        .transpose()?;
    let (mut client, device) = open(dev)?;
    let mut members = client.prefixes(&device, list)?;
    members.retain(|member| only.is_none_or(|only| only == member.prefix));
    match only {
        Some(only) if members.is_empty() => Err(invalid(format!("the list does not have {only}"))),
        _ => out.list(&members, print),
    }
}

fn print(
    out: &mut Text,
    ListedPrefix {
        prefix,
        usage,
        profile,
        ..
    }: &ListedPrefix,
) -> io::Result<()> {
    let Some(usage) = usage else {
        write!(out, "{prefix}")?;
        print_profile(out, profile.as_deref())?;
        return writeln!(out);
    };
    let (blocks, lent, ports) = (usage.blocks, usage.ports_lent, usage.ports);
    let draining = if usage.draining { ", draining" } else { "" };
    writeln!(
        out,
        "{prefix}: blocks {blocks}, {lent} of {ports} ports lent{draining}"
    )
}
