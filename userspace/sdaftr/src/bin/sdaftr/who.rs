// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdaftr who`

use std::io::Write;
use std::net::Ipv4Addr;

use sdaftr::{Binding, Client};

use crate::output::{Outcome, Output};
use crate::subscriber::print_binding;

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
    binding: Binding,
}

pub fn run(Arguments { ipv4, port }: Arguments, out: &mut Output) -> Outcome {
    let mut client = Client::connect()?;
    let mut owners = Vec::new();
    for device in client.devices()? {
        if let Some(binding) = client.owner(&device, ipv4, port)? {
            let device = device.name;
            owners.push(Owner { device, binding });
        }
    }
    out.print(&owners, |out, owners| {
        if owners.is_empty() {
            writeln!(out, "nobody holds port {port} of {ipv4}")?;
        }
        owners.iter().try_for_each(|owner| {
            print_binding(out, &owner.binding)?;
            writeln!(out, " dev {}", owner.device)
        })
    })
}
