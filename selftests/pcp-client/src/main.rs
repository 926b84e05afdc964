// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `pcp-client GATEWAY CLIENT PORT`: maps a TCP port with the crab_nat crate, and prints its public end.

use std::error::Error;

use crab_nat::pcp::{port_mapping, BaseMapRequest};
use crab_nat::{InternetProtocol, PortMappingOptions, PortMappingType};

fn main() -> Result<(), Box<dyn Error>> {
    let [_, gateway, client, port] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: pcp-client GATEWAY CLIENT PORT".into());
    };
    let request = BaseMapRequest::new(
        gateway.parse()?,
        client.parse()?,
        InternetProtocol::Tcp,
        port.parse()?,
    );
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let mapping = runtime.block_on(port_mapping(
        request,
        None,
        None,
        PortMappingOptions::default(),
    ))?;
    let PortMappingType::Pcp { external_ip, .. } = mapping.mapping_type() else {
        return Err("the mapping is not PCP's".into());
    };
    println!("{external_ip} {}", mapping.external_port());
    Ok(())
}
