// SPDX-License-Identifier: GPL-2.0 OR MIT

//! UDP over IPv4, for raw sockets.

use std::net::SocketAddrV4;

use etherparse::PacketBuilder;

/// Builds a UDP packet. A multicast packet gets a TTL that keeps it on its link.
pub fn write(from: SocketAddrV4, to: SocketAddrV4, payload: &[u8]) -> Option<Vec<u8>> {
    let (ttl, mut packet) = (if to.ip().is_multicast() { 1 } else { 64 }, Vec::new());
    let builder =
        PacketBuilder::ipv4(from.ip().octets(), to.ip().octets(), ttl).udp(from.port(), to.port());
    builder.write(&mut packet, payload).ok().map(|()| packet)
}
