// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr subscriber`

use std::io;

use sdaftr::{BlockStatus, PrefixList, Row, RowStatus, Selector};

use crate::format::{
    print_block_status, print_recent_drops, print_row, print_traffic, print_trouble,
};
use crate::lists::{self, Member, Selection};
use crate::open;
use crate::output::{invalid, Outcome, Output, Text};
use crate::profile::Assignment;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add one row
    Add {
        dev: String,
        /// The B4's address, with /LEN if it may change inside that prefix
        ipv6: String,
        /// The public address
        ipv4: String,
        /// FIRST-LAST, all, psid=PSID/LENGTH[/OFFSET] or mask=MASK/VALUE
        ports: String,
        /// `mode strict|compat`, `aftr ADDR`, `id LABEL` or `profile NAME`
        #[arg(value_name = "OPTION VALUE")]
        options: Vec<String>,
    },
    /// Change the profile of a subscriber who has rows
    Set(Assignment),
    /// Delete a subscriber's rows: all, those on an address, or one. Without rows, forget its state
    #[command(visible_alias = "delete")]
    Del {
        dev: String,
        ipv6: String,
        ipv4: Option<String>,
        ports: Option<String>,
    },
    /// Show rows and blocks of the pool, with their counters and state: a subscriber's, or everyone's
    #[command(visible_alias = "list")]
    Show { dev: String, ipv6: Option<String> },
    /// Drop all traffic of the B4s in an IPv6 prefix
    Block(Member),
    /// Undo a block
    Unblock(Member),
    /// Show the prefixes that are shut out
    Blocked(Selection),
}

#[derive(serde::Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Shown {
    Row {
        #[serde(flatten)]
        row: Row,
        #[serde(flatten)]
        status: RowStatus,
    },
    Block(BlockStatus),
}

pub fn run(command: Command, out: &mut Output) -> Outcome {
    match command {
        Command::Add {
            dev,
            ipv6,
            ipv4,
            ports,
            options,
        } => {
            let row = Row::parse_words([&ipv6, &ipv4, &ports], &options)?;
            let (mut client, device) = open(&dev)?;
            Ok(client.add_row(&device, &row)?)
        }
        Command::Del {
            dev,
            ipv6,
            ipv4,
            ports,
        } => del(&dev, &ipv6, ipv4.as_deref(), ports.as_deref()),
        Command::Set(assignment) => set(&assignment),
        Command::Show { dev, ipv6 } => show(&dev, ipv6.as_deref(), out),
        Command::Block(member) => lists::add(PrefixList::Blocked, &member),
        Command::Unblock(member) => lists::del(PrefixList::Blocked, &member, false),
        Command::Blocked(selection) => lists::show(PrefixList::Blocked, &selection, out),
    }
}

fn set(assignment: &Assignment) -> Outcome {
    let (prefix, profile) = (assignment.prefix.parse()?, assignment.needed_profile()?);
    let (mut client, device) = open(&assignment.dev)?;
    match client.assign_profile(&device, prefix, profile) {
        Err(error) if error.is_not_found() => Err(invalid(format!(
            "{prefix} has no row. A subscriber of the pool gets its profile from `sdaftr allow`"
        ))),
        assigned => Ok(assigned?),
    }
}

fn del(dev: &str, ipv6: &str, ipv4: Option<&str>, ports: Option<&str>) -> Outcome {
    let selector = Selector::parse(ipv6, ipv4, ports)?;
    let (mut client, device) = open(dev)?;
    match client.delete_rows(&device, &selector) {
        Err(error) if error.is_not_found() && ipv4.is_none() => {
            let prefix = ipv6.parse()?;
            let is_pooled = !client.blocks(&device, Some(prefix))?.is_empty();
            match is_pooled && client.forget_subscriber(&device, prefix)? {
                true => Ok(()),
                false => Err(error.into()),
            }
        }
        deleted => Ok(deleted?),
    }
}

fn show(dev: &str, ipv6: Option<&str>, out: &mut Output) -> Outcome {
    let selector = ipv6
        .map(|ipv6| Selector::parse(ipv6, None, None))
        .transpose()?;
    let (mut client, device) = open(dev)?;
    let rows = client.rows(&device, selector.as_ref())?.into_iter();
    let mut shown: Vec<_> = rows
        .map(|(row, status)| Shown::Row { row, status })
        .collect();
    if device.blocks != 0 {
        let blocks = client.blocks(&device, ipv6.map(str::parse).transpose()?)?;
        shown.extend(blocks.into_iter().map(Shown::Block));
    }
    if let (Some(ipv6), []) = (ipv6, shown.as_slice()) {
        return Err(invalid(format!("{dev} has no subscriber {ipv6}")));
    }
    out.print(&shown, |out, shown| {
        let mut subscribers = shown.chunk_by(|a, b| a.subscriber() == b.subscriber());
        subscribers.try_for_each(|holdings| print_subscriber(out, holdings))
    })
}

impl Shown {
    fn subscriber(&self) -> sdaftr::Prefix {
        match self {
            Self::Row { row, .. } => row.subscriber(),
            Self::Block(status) => status.block.subscriber,
        }
    }
}

fn print_subscriber(out: &mut Text, holdings: &[Shown]) -> io::Result<()> {
    holdings.iter().try_for_each(|holding| match holding {
        Shown::Row { row, status } => print_row(out, row, status),
        Shown::Block(status) => {
            print_block_status(out, status)?;
            let traffic = status.upstream.zip(status.downstream);
            traffic.map_or(Ok(()), |(up, down)| print_traffic(out, up, down))
        }
    })?;
    match &holdings[0] {
        Shown::Row { status, .. } => print_trouble(out, &status.counters),
        Shown::Block(status) => print_recent_drops(out, &status.recent_drops),
    }
}
