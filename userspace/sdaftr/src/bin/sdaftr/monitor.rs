// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr monitor`

use std::io::{self, Write};

use sdaftr::history::format_time;
use sdaftr::{Change, Monitor, Move};

use crate::format::{print_block, print_row_line};
use crate::open;
use crate::output::{Outcome, Output, Text};

#[derive(clap::Args)]
pub struct Arguments {
    /// Only this device
    dev: Option<String>,
    /// Also print the changes of tables, and devices that go
    #[arg(short, long)]
    tables: bool,
}

#[derive(serde::Serialize)]
struct Shown {
    time: String,
    device: Option<String>,
    #[serde(flatten)]
    change: Change,
}

pub fn run(Arguments { dev, tables }: Arguments, out: &mut Output) -> Outcome {
    let only = dev
        .as_deref()
        .map(open)
        .transpose()?
        .map(|(_, device)| device.ifindex);
    let mut monitor = Monitor::connect()?;
    log::info!("listening for events");
    loop {
        let event = monitor.wait()?;
        let is_of_a_table = event.generation.is_some() || event.change == Change::DeviceLeft;
        let is_elsewhere = only
            .zip(event.ifindex)
            .is_some_and(|(only, ifindex)| only != ifindex);
        if is_elsewhere || (is_of_a_table && !tables) {
            continue;
        }
        let shown = Shown {
            time: format_time(event.time),
            device: event
                .device
                .or(event.ifindex.map(|ifindex| format!("if{ifindex}"))),
            change: event.change,
        };
        out.print(&shown, print)?;
        out.flush()?;
    }
}

fn print(out: &mut Text, shown: &Shown) -> io::Result<()> {
    write!(
        out,
        "{} {} ",
        shown.time,
        shown.device.as_deref().unwrap_or("*")
    )?;
    match &shown.change {
        Change::BlockAssigned(block) => {
            write!(out, "block-assigned ").and_then(|()| print_block(out, block))
        }
        Change::BlockReleased(block) => {
            write!(out, "block-released ").and_then(|()| print_block(out, block))
        }
        Change::B4Changed(to) => print_move(out, "b4-changed", to),
        Change::B4Refused(to) => print_move(out, "b4-refused", to),
        Change::RowAdded(row) => write!(out, "row-added ").and_then(|()| print_row_line(out, row)),
        Change::RowRemoved(row) => {
            write!(out, "row-removed ").and_then(|()| print_row_line(out, row))
        }
        Change::TableChanged => write!(out, "table-changed"),
        Change::DeviceLeft => write!(out, "device-left"),
        Change::Missed => write!(
            out,
            "missed events: `sdaftr pool blocks DEV` lists the blocks as they are now"
        ),
        other => write!(out, "{other:?}"),
    }?;
    writeln!(out)
}

fn print_move(out: &mut Text, name: &str, to: &Move) -> io::Result<()> {
    write!(out, "{name} {} b4 {}", to.subscriber, to.b4)?;
    to.old_b4.map_or(Ok(()), |old| write!(out, " old-b4 {old}"))
}
