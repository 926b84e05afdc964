// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr who`

use std::io::Write;
use std::net::Ipv4Addr;

use sdaftr::{Binding, Block, Client};

use crate::holdings::{print_binding, print_block};
use crate::output::{Outcome, Output};

#[derive(clap::Args)]
pub struct Arguments {
    /// The public address
    ipv4: Ipv4Addr,
    /// The port, or ping identifier
    port: u16,
}

#[derive(serde::Serialize)]
struct Owner {
    device: String,
    #[serde(flatten)]
    holding: Holding,
}

#[derive(serde::Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Holding {
    Row(Binding),
    Block(Block),
}

pub fn run(Arguments { ipv4, port }: Arguments, out: &mut Output) -> Outcome {
    let mut client = Client::connect()?;
    let mut owners = Vec::new();
    for device in client.devices()? {
        let holding = match client.owner(&device, ipv4, port)? {
            Some(binding) => Some(Holding::Row(binding)),
            None => (client.block_at(&device, ipv4, port)?).map(|lent| Holding::Block(lent.block)),
        };
        let device = device.name;
        owners.extend(holding.map(|holding| Owner { device, holding }));
    }
    out.print(&owners, |out, owners| {
        if owners.is_empty() {
            writeln!(out, "nobody holds port {port} of {ipv4}")?;
        }
        owners.iter().try_for_each(|owner| {
            match &owner.holding {
                Holding::Row(binding) => print_binding(out, binding),
                Holding::Block(block) => print_block(out, block),
            }?;
            writeln!(out, " dev {}", owner.device)
        })
    })
}
