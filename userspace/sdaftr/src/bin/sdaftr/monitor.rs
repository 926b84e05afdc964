// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr monitor`

use std::io::{self, Write};

use jiff::Timestamp;
use sdaftr::{Change, Monitor, Move};

use crate::holdings::print_block;
use crate::open;
use crate::output::{warn, Outcome, Output, Text};

#[derive(clap::Args)]
pub struct Arguments {
    /// Only this device
    dev: Option<String>,
}

#[derive(serde::Serialize)]
struct Shown {
    time: String,
    device: Option<String>,
    #[serde(flatten)]
    change: Change,
}

pub fn run(Arguments { dev }: Arguments, out: &mut Output) -> Outcome {
    let only = dev
        .as_deref()
        .map(open)
        .transpose()?
        .map(|(_, device)| device.ifindex);
    let mut monitor = Monitor::connect()?;
    warn("listening for events");
    loop {
        let event = monitor.wait()?;
        if only
            .zip(event.ifindex)
            .is_some_and(|(only, ifindex)| only != ifindex)
        {
            continue;
        }
        let shown = Shown {
            time: format!("{:.6}", Timestamp::try_from(event.time).unwrap_or_default()),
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
