// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr stats`

use std::collections::BTreeMap;
use std::io::{self, Write};

use sdaftr::{Client, Counter, Device, DirectionCounters, OptionValue};

use crate::devices;
use crate::output::{Outcome, Output, Text};

#[derive(clap::Args)]
pub struct Arguments {
    /// Only this device
    dev: Option<String>,
    /// Show every counter, even those at zero, and say what each means
    #[arg(short, long)]
    explain: bool,
}

#[derive(serde::Serialize)]
struct Shown<'a> {
    device: &'a str,
    upstream: &'a DirectionCounters,
    downstream: &'a DirectionCounters,
    events: BTreeMap<&'a str, u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    meanings: Option<BTreeMap<&'a str, &'a str>>,
    #[serde(skip)]
    source: &'a Device,
}

pub fn run(Arguments { dev, explain }: Arguments, out: &mut Output) -> Outcome {
    let devices = devices(&mut Client::connect()?, dev.as_deref())?;
    let shown: Vec<_> = devices
        .iter()
        .map(|device| Shown::new(device, explain))
        .collect();
    out.list(&shown, |out, shown| print(out, shown.source, explain))
}

impl<'a> Shown<'a> {
    fn new(device: &'a Device, explain: bool) -> Self {
        let counters = [
            &device.upstream.drops,
            &device.downstream.drops,
            &device.events,
        ];
        let meanings = counters
            .into_iter()
            .flatten()
            .map(|c| (c.name.as_str(), c.meaning));
        Self {
            device: &device.name,
            upstream: &device.upstream,
            downstream: &device.downstream,
            events: device
                .events
                .iter()
                .map(|c| (c.name.as_str(), c.value))
                .collect(),
            meanings: explain.then(|| meanings.collect()),
            source: device,
        }
    }
}

fn print(out: &mut Text, device: &Device, explain: bool) -> io::Result<()> {
    writeln!(out, "{}", device.name)?;
    let has_fast_path = ["fast-access", "fast-internet"]
        .iter()
        .any(|list| matches!(device.options.get(list), Some(OptionValue::Interfaces(_))));
    for (name, counters) in [
        ("upstream", &device.upstream),
        ("downstream", &device.downstream),
    ] {
        let dropped: u64 = counters.drops.iter().map(|counter| counter.value).sum();
        let (packets, bytes) = (counters.forwarded.packets, counters.forwarded.bytes);
        let fast = match counters.fast_packets {
            0 if !explain && !has_fast_path => String::new(),
            fast => format!(", {fast} on the fast path"),
        };
        writeln!(
            out,
            "  {name}: {packets} packets, {bytes} bytes, {dropped} dropped{fast}"
        )?;
        print_counters(out, &counters.drops, explain)?;
    }
    if explain || device.events.iter().any(|counter| counter.value != 0) {
        writeln!(out, "  events:")?;
    }
    print_counters(out, &device.events, explain)
}

fn print_counters(out: &mut Text, counters: &[Counter], explain: bool) -> io::Result<()> {
    for Counter {
        name,
        value,
        meaning,
        ..
    } in counters
    {
        match explain {
            true => writeln!(out, "    {name:<22} {value:>10}  {meaning}")?,
            false if *value != 0 => writeln!(out, "    {name:<22} {value:>10}")?,
            false => {}
        }
    }
    Ok(())
}
