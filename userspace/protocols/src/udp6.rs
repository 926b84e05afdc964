// SPDX-License-Identifier: GPL-2.0 OR MIT

//! UDP for a raw IPv6 socket, which can share its port with any other program.

use std::net::SocketAddrV6;

use etherparse::checksum::Sum16BitWords;
use etherparse::UdpHeader;

const UDP: u16 = 17;

/// Builds a UDP datagram, with its checksum.
pub fn write(from: SocketAddrV6, to: SocketAddrV6, payload: &[u8]) -> Option<Vec<u8>> {
    let mut header =
        UdpHeader::without_ipv4_checksum(from.port(), to.port(), payload.len()).ok()?;
    header.checksum = header
        .calc_checksum_ipv6_raw(from.ip().octets(), to.ip().octets(), payload)
        .ok()?;
    Some([&header.to_bytes(), payload].concat())
}

/// The destination port and the payload of a datagram between these addresses.
pub fn read(ends: [[u8; 16]; 2], datagram: &[u8]) -> Option<(u16, &[u8])> {
    let (header, payload) = UdpHeader::from_slice(datagram).ok()?;
    let whole = header
        .calc_checksum_ipv6_raw(ends[0], ends[1], payload)
        .ok()?;
    // Over a virtual link, the sender's kernel leaves the sum of the pseudo-header in its place.
    let unfinished = Sum16BitWords::new()
        .add_slice(ends.as_flattened())
        .add_2bytes(UDP.to_be_bytes())
        .add_2bytes(header.length.to_be_bytes());
    let is_intact = usize::from(header.length) == datagram.len()
        && [whole, (!unfinished.ones_complement()).to_be()].contains(&header.checksum);
    is_intact.then_some((header.destination_port, payload))
}
