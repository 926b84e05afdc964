// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Classes of addresses.

use core::net::{Ipv4Addr, Ipv6Addr};

/// The AFTR's own address inside every tunnel (RFC 6333, section 5.7).
pub const AFTR_IPV4: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 1);

/// The address inside its tunnel of a B4 that has no public address.
pub const B4_IPV4: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 2);

/// Whether the address lies in 192.0.0.0/29, which exists only inside a tunnel.
pub fn is_tunnel_only(address: Ipv4Addr) -> bool {
    matches!(address.octets(), [192, 0, 0, 0..=7])
}

/// Whether a B4 may have the address inside its tunnel (RFC 6333, section 11).
pub fn is_b4_only(address: Ipv4Addr) -> bool {
    is_tunnel_only(address) && address != AFTR_IPV4
}

/// Whether the address is one of RFC 1918, or a B4's own.
pub fn is_private(address: Ipv4Addr) -> bool {
    address.is_private() || is_b4_only(address)
}

/// Whether the address can name one host of another network.
pub fn is_unicast(address: Ipv4Addr) -> bool {
    !matches!(address.octets(), [0 | 127 | 224..=239, ..]) && !address.is_broadcast()
}

/// Whether the address may appear on the Internet side of the AFTR.
pub fn is_routable(address: Ipv4Addr) -> bool {
    match address.octets() {
        // Most addresses are told by their first byte.
        [1..=126, ..] => true,
        [128..=223, ..] => !is_tunnel_only(address),
        _ => is_unicast(address),
    }
}

/// Whether the address can be an end of a tunnel.
pub fn is_tunnel_end(address: Ipv6Addr) -> bool {
    !address.is_multicast() && !address.is_unspecified()
}

/// The source of an ICMP error to the Internet, given the router's own address on the route there.
pub fn error_source(host: Ipv4Addr) -> Ipv4Addr {
    // The source for a router that has no routable address (RFC 7600, section 4.8).
    const DUMMY: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
    if is_routable(host) {
        host
    } else {
        DUMMY
    }
}
