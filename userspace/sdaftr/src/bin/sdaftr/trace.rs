// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr trace`

use std::io::{self, Write};

use sdaftr::{Packet, Trace};

use crate::format::print_row_line;
use crate::open;
use crate::output::{Outcome, Output, Text};

#[derive(clap::Args)]
#[command(after_help = "\
Options of the packet:
  b4 ADDR      It comes through the tunnel from this B4. Otherwise it comes from the Internet
  aftr ADDR    The tunnel's destination [default: the device's local]
  flags LIST   TCP's flags, of syn,ack,fin,rst [default: syn]
  type N       ICMP's type [default: a subscriber's ping, or the reply to it]
  length N     The IPv4 packet's length [default: 64]
  ttl N        [default: 64]
  df on|off    [default: on]

Example: sdaftr trace sd0 udp 192.0.2.1:2500 203.0.113.9:53 b4 2001:db8:2::b4")]
pub struct Arguments {
    dev: String,
    /// tcp, udp, icmp, udplite, sctp, dccp or a number
    protocol: String,
    /// ADDR:PORT. For icmp, the subscriber's port is the identifier
    source: String,
    /// ADDR:PORT
    destination: String,
    #[arg(value_name = "OPTION VALUE")]
    options: Vec<String>,
}

pub fn run(
    Arguments {
        dev,
        protocol,
        source,
        destination,
        options,
    }: Arguments,
    out: &mut Output,
) -> Outcome {
    let packet = Packet::parse(&protocol, &source, &destination, &options)?;
    let (mut client, device) = open(&dev)?;
    out.print(&client.trace(&device, &packet)?, print)
}

fn print(out: &mut Text, trace: &Trace) -> io::Result<()> {
    write!(out, "{}: {}", trace.direction, trace.verdict)?;
    match trace.reason.zip(trace.meaning) {
        Some((reason, meaning)) => writeln!(out, ", {reason}\n    because     {meaning}"),
        None if trace.verdict == "ignore" => writeln!(
            out,
            "\n    because     The tunnel ends at no address of this device."
        ),
        None => writeln!(out),
    }?;
    match (&trace.row, trace.subscriber) {
        (Some(row), _) => {
            write!(out, "    row         ")?;
            print_row_line(out, row)?;
            writeln!(out)?;
        }
        (None, Some(subscriber)) => writeln!(out, "    subscriber  {subscriber}, of the pool")?,
        (None, None) => {}
    }
    let end = if trace.direction == "upstream" {
        "source"
    } else {
        "destination"
    };
    match (trace.translated_ipv4, trace.translated_port) {
        (Some(ipv4), Some(port)) => writeln!(out, "    {end:<11} becomes {ipv4}:{port}")?,
        (Some(ipv4), None) => writeln!(
            out,
            "    {end:<11} becomes {ipv4}, with a new mapping's port"
        )?,
        _ if trace.verdict == "translate" => {
            writeln!(out, "    {end:<11} becomes a port of a new block")?
        }
        _ => {}
    }
    if let Some((aftr, b4)) = trace.aftr.zip(trace.b4) {
        let pieces = if trace.fragmented {
            ", in fragments"
        } else {
            ""
        };
        writeln!(out, "    tunnel      from {aftr} to {b4}{pieces}")?;
    }
    if matches!(trace.verdict, "forward" | "translate") {
        writeln!(out, "    path        {}", trace.path)?;
    }
    trace
        .reply
        .map_or(Ok(()), |reply| writeln!(out, "    reply       {reply}"))
}
