// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr apply`

use std::io::Write;
use std::path::PathBuf;

use sdaftr::config::Config;
use sdaftr::{Changes, Client};

use crate::output::{Outcome, Output};

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration, in TOML
    file: PathBuf,
    /// Check everything and list the changes, but make none
    #[arg(long)]
    dry_run: bool,
    /// Load a table even if it is empty, or much smaller than the present one
    #[arg(short, long)]
    force: bool,
}

#[derive(serde::Serialize)]
struct Shown {
    device: String,
    change: String,
}

pub fn run(
    Arguments {
        file,
        dry_run,
        force,
    }: Arguments,
    out: &mut Output,
) -> Outcome {
    let config = Config::read(&file)?;
    config
        .warnings
        .iter()
        .for_each(|warning| log::warn!("{warning}"));
    let mut client = Client::connect()?;
    let changes = Changes::plan(&mut client, &config, force)?;
    let shown: Vec<_> = changes
        .describe()
        .map(|(device, change)| Shown {
            device: device.into(),
            change,
        })
        .collect();
    if !dry_run {
        for (device, mut warnings) in changes.carry_out(&mut client)?.check() {
            // The changes have been made, so a failure to give advice is no error.
            let advice = client
                .device(&device)
                .and_then(|device| client.fast_path_warnings(&device));
            warnings.extend(advice.unwrap_or_default());
            warnings
                .iter()
                .for_each(|warning| log::warn!("{device}: warning: {}", warning.message));
        }
    }
    out.print(&shown, |out, shown| {
        if shown.is_empty() {
            writeln!(out, "nothing to change")?;
        }
        shown
            .iter()
            .try_for_each(|Shown { device, change }| writeln!(out, "{device}: {change}"))
    })
}
