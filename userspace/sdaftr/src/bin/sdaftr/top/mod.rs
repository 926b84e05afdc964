// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr top`

mod busiest;
mod frame;
mod screen;

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use sdaftr::Client;

use crate::devices;
use crate::output::{Outcome, Output};
use busiest::Scanner;
use frame::Frame;
use screen::Screen;

#[derive(clap::Args)]
pub struct Arguments {
    /// Only this device
    dev: Option<String>,
    /// The time between two views
    #[arg(short, long, value_name = "SECONDS", default_value = "1", value_parser = parse_interval)]
    interval: Duration,
    /// Print this many views, one after the other, and end
    #[arg(short, long, value_name = "N")]
    count: Option<usize>,
}

/// Outside a terminal, a view lists this many subscribers.
const LISTED: usize = 20;

fn parse_interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text
        .parse()
        .ok()
        .filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("it is a number from 0.1 to 3600")
}

pub fn run(
    Arguments {
        dev,
        interval,
        count,
    }: Arguments,
    out: &mut Output,
) -> Outcome {
    let mut client = Client::connect()?;
    let mut last = (devices(&mut client, dev.as_deref())?, Instant::now());
    let is_live = count.is_none()
        && !out.is_json()
        && io::stdout().is_terminal()
        && io::stdin().is_terminal();
    let scanner = Scanner::start(dev.clone(), interval);
    let mut next = |busiest| -> sdaftr::Result<Frame> {
        let now = (devices(&mut client, dev.as_deref())?, Instant::now());
        let frame = Frame::new(&last.0, &now.0, now.1 - last.1, busiest);
        last = now;
        Ok(frame)
    };

    if !is_live {
        for _ in 0..count.unwrap_or(usize::MAX) {
            let mut busiest = scanner.wait()?;
            busiest.truncate(LISTED);
            out.print(&next(Some(busiest))?, |out, frame| {
                writeln!(out, "{}\n", frame.lines().join("\n"))
            })?;
            out.flush()?;
        }
        return Ok(());
    }
    let (mut screen, mut busiest) = (Screen::open()?, None);
    loop {
        busiest = scanner.latest()?.or(busiest);
        if !screen.show(&next(busiest.clone())?.lines(), interval)? {
            return Ok(());
        }
    }
}
