// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr history`

use std::io::Write;
use std::path::PathBuf;

use sdaftr::config::parse_node;

use crate::output::{invalid, Outcome, Output};
use crate::who::Choice;

#[derive(clap::Subcommand)]
pub enum Command {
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

pub fn run(
    Command::Feed {
        file,
        node,
        retention,
        shared,
    }: Command,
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
    let records = server.feed(&file, &parse_node(&node)?, retention.unwrap_or_default())?;
    out.print(&serde_json::json!({ "records": records }), |out, _| {
        writeln!(out, "fed: records {records}")
    })
}
