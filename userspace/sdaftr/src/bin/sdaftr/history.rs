// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr history`

use std::io::Write;
use std::path::{Path, PathBuf};

use sdaftr::config::parse_node;
use sdaftr::history::{self, format_time, Journal};

use crate::format::print_name;
use crate::output::{invalid, Outcome, Output};
use crate::who::Choice;

#[derive(clap::Subcommand)]
pub enum Command {
    /// List what has been changed through the API, and by whom: for one subscriber, or for all
    Changes {
        /// The subscriber's prefix, or any of its addresses
        ipv6: Option<String>,
        /// The history's file
        #[arg(long, value_name = "FILE", default_value = history::DEFAULT_PATH)]
        history: PathBuf,
    },
    /// Copy a history's file into the shared history, such as that of a node that is gone
    Feed {
        /// The file, which is only read
        file: PathBuf,
        /// The name of the node that recorded the file
        #[arg(long, value_name = "NAME")]
        node: String,
        /// How long the records stay after their end [default: the configuration's, or 2 years]
        #[arg(long, value_name = "TIME")]
        retention: Option<String>,
        #[command(flatten)]
        shared: Choice,
    },
}

#[derive(serde::Serialize)]
struct Shown {
    time: String,
    device: String,
    ipv6: String,
    reservation: Option<String>,
    token: Option<String>,
    value: serde_json::Value,
}

pub fn run(command: Command, out: &mut Output) -> Outcome {
    match command {
        Command::Changes { ipv6, history } => changes(ipv6.as_deref(), &history, out),
        Command::Feed {
            file,
            node,
            retention,
            shared,
        } => feed(&file, &node, retention, &shared, out),
    }
}

fn changes(ipv6: Option<&str>, path: &Path, out: &mut Output) -> Outcome {
    let of = ipv6.map(str::parse).transpose()?;
    let entries = Journal::read(path)?
        .map(|journal| journal.changes(of))
        .transpose()?;
    let unless_empty = |text: String| Some(text).filter(|text| !text.is_empty());
    let shown = entries.into_iter().flatten().map(|entry| Shown {
        time: format_time(entry.time()),
        value: (entry
            .value
            .and_then(|json| serde_json::from_str(&json).ok()))
        .unwrap_or_default(),
        device: entry.device,
        ipv6: entry.subscriber,
        reservation: unless_empty(entry.port),
        token: unless_empty(entry.actor),
    });
    out.list(&shown.collect::<Vec<_>>(), |out, shown| {
        write!(out, "{} dev {} {}", shown.time, shown.device, shown.ipv6)?;
        (shown.reservation.iter()).try_for_each(|port| write!(out, " reservation {port}"))?;
        (shown.token.iter()).try_for_each(|name| print_name(out, "token", name))?;
        match shown.value.is_null() {
            true => writeln!(out, ": removed"),
            false => writeln!(out, ": {}", shown.value),
        }
    })
}

fn feed(
    file: &Path,
    node: &str,
    retention: Option<String>,
    shared: &Choice,
    out: &mut Output,
) -> Outcome {
    let (usual, configured) = shared
        .configured()?
        .map(|config| (config.retention, config.server))
        .unzip();
    let server = shared.named_server()?.or(configured.flatten());
    let server =
        server.ok_or_else(|| invalid("there is no shared history. Give its URL with --history"))?;
    let retention = retention.map(|text| text.parse()).transpose()?.or(usual);
    let records = server.feed(file, &parse_node(node)?, retention.unwrap_or_default())?;
    out.print(&serde_json::json!({ "records": records }), |out, _| {
        writeln!(out, "fed: records {records}")
    })
}
