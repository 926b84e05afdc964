// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The packets that the rig does not build.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use sdaftr_engine::packet::{ipv6, Protocol};

use crate::rig::Content;
use crate::wire::{header_len, seal};

/// A packet of any protocol.
pub fn ipv4(from: Ipv4Addr, to: Ipv4Addr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let [from, to] = [from, to].map(|address| SocketAddrV4::new(address, 0));
    let mut packet = [&Content::new(Protocol::Udp).up(from, to)[..20], payload].concat();
    packet[9] = protocol;
    seal(&mut packet);
    packet
}

pub fn ipv6(source: Ipv6Addr, destination: Ipv6Addr, next_header: u8, payload: &[u8]) -> Vec<u8> {
    let header = ipv6::Header {
        source,
        destination,
        flow_label: 0,
        traffic_class: 0,
        next_header,
    };
    [&header.to_bytes(payload.len()), payload].concat()
}

/// Gives options to a segment that has none.
pub fn with_tcp_options(mut packet: Vec<u8>, options: &[u8]) -> Vec<u8> {
    let start = header_len(&packet);
    packet[start + 12] += (options.len() as u8 / 4) << 4;
    packet.splice(start + 20..start + 20, options.iter().copied());
    seal(&mut packet);
    packet
}
