// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Rows and blocks as text.

use std::fmt::Display;
use std::io::{self, Write};

use sdaftr::{Block, BlockStatus, Counter, Refused, Row, RowCounters, RowStatus, Traffic};

use crate::output::Text;

pub fn print_row(out: &mut Text, row: &Row, status: &RowStatus) -> io::Result<()> {
    let counters = &status.counters;
    print_row_line(out, row)?;
    writeln!(out)?;
    if status.blocked {
        writeln!(out, "    blocked")?;
    }
    match status.softwires.as_slice() {
        [] => writeln!(out, "    b4         none yet")?,
        [only] if row.subscriber().address() == *only && row.subscriber().length() == 128 => {}
        b4s => writeln!(out, "    b4         {}", joined(b4s))?,
    }
    match (status.stateful.as_slice(), status.mappings) {
        ([], 0) => writeln!(out, "    stateless")?,
        ([], mappings) => writeln!(out, "    stateless, mappings {mappings}")?,
        (protocols, mappings) => writeln!(
            out,
            "    stateful   {}; mappings {mappings}",
            joined(protocols)
        )?,
    }
    print_traffic(out, counters.upstream, counters.downstream)?;
    writeln!(out, "    dropped    {} packets", counters.drops)
}

pub fn print_traffic(out: &mut Text, upstream: Traffic, downstream: Traffic) -> io::Result<()> {
    for (name, traffic) in [("upstream", upstream), ("downstream", downstream)] {
        writeln!(
            out,
            "    {name:<10} {} packets, {} bytes",
            traffic.packets, traffic.bytes
        )?;
    }
    Ok(())
}

pub fn print_trouble(out: &mut Text, counters: &RowCounters) -> io::Result<()> {
    print_recent_drops(out, &counters.recent_drops)?;
    let Some(Refused {
        ipv4,
        port,
        protocol,
        reason,
        age_seconds,
        ..
    }) = &counters.last_refused
    else {
        return Ok(());
    };
    let what = match (protocol, port) {
        (1, Some(id)) => format!("ICMP identifier {id}"),
        (6, Some(port)) => format!("TCP port {port}"),
        (17, Some(port)) => format!("UDP port {port}"),
        (_, Some(port)) => format!("protocol {protocol} port {port}"),
        (_, None) => format!("protocol {protocol}"),
    };
    writeln!(
        out,
        "    last refused: {ipv4} {what} ({reason}), {age_seconds} s ago"
    )
}

/// Prints a row in the words that `subscriber add` takes.
pub fn print_row_line(out: &mut Text, row: &Row) -> io::Result<()> {
    write!(out, "{} {} {}", row.written_ipv6(), row.ipv4(), row.ports())?;
    if let Some(mode) = row.mode() {
        write!(out, " mode {mode}")?;
    }
    if let Some(aftr) = row.aftr() {
        write!(out, " aftr {aftr}")?;
    }
    row.id().map_or(Ok(()), |id| print_name(out, "id", id))?;
    print_profile(out, row.profile())
}

pub fn print_profile(out: &mut Text, name: Option<&str>) -> io::Result<()> {
    name.map_or(Ok(()), |name| print_name(out, "profile", name))
}

/// Prints a keyword and a user's text, in quotes unless the text is one plain word.
pub fn print_name(out: &mut Text, keyword: &str, name: &str) -> io::Result<()> {
    match name
        .chars()
        .all(|c| c.is_alphanumeric() || "-_.@/:".contains(c))
    {
        true => write!(out, " {keyword} {name}"),
        false => write!(out, " {keyword} {name:?}"),
    }
}

pub fn print_block(out: &mut Text, block: &Block) -> io::Result<()> {
    write!(out, "{} {} {}", block.subscriber, block.ipv4, block.ports)?;
    block.b4.map_or(Ok(()), |b4| write!(out, " b4 {b4}"))
}

pub fn print_block_status(out: &mut Text, status: &BlockStatus) -> io::Result<()> {
    print_block(out, &status.block)?;
    print_profile(out, status.profile.as_deref())?;
    let blocked = if status.blocked { ", blocked" } else { "" };
    writeln!(out, ", mappings {}{blocked}", status.mappings)
}

pub fn print_recent_drops(out: &mut Text, drops: &[Counter]) -> io::Result<()> {
    if drops.is_empty() {
        return Ok(());
    }
    let drops = drops
        .iter()
        .map(|drop| format!("{} {}", drop.name, drop.value));
    writeln!(out, "    recent drops: {}", joined(drops))
}

fn joined(items: impl IntoIterator<Item = impl Display>) -> String {
    let items = items.into_iter().map(|item| item.to_string());
    items.collect::<Vec<_>>().join(", ")
}
