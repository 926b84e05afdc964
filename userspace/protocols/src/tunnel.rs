// SPDX-License-Identifier: GPL-2.0 OR MIT

//! IPv4 in IPv6, for raw sockets.

use std::net::Ipv6Addr;

use etherparse::{IpFragOffset, IpNumber, Ipv6FragmentHeader, Ipv6Header};
use sdaftr_engine::packet::ipv6::Tunnel;

/// Wraps an IPv4 packet as the AFTR sends it through a tunnel.
pub fn encapsulate(tunnel: Tunnel, packet: &[u8]) -> Option<Vec<u8>> {
    wrap([tunnel.aftr, tunnel.b4], 0, IpNumber::IPV4, packet)
}

/// Wraps an IPv4 packet as the B4 sends it, in IPv6 packets with at most `room` bytes after their
/// header. Fragments get the identifier `id` (RFC 6333, section 5.3).
pub fn fragment(tunnel: Tunnel, packet: &[u8], room: usize, id: u32) -> Option<Vec<Vec<u8>>> {
    let (ends, class) = ([tunnel.b4, tunnel.aftr], *packet.get(1)?);
    if packet.len() <= room {
        return Some(vec![wrap(ends, class, IpNumber::IPV4, packet)?]);
    }
    let step = Some(room.checked_sub(Ipv6FragmentHeader::LEN)? / 8).filter(|&step| step > 0)?;
    let pieces = packet.chunks(step * 8).enumerate().map(|(number, piece)| {
        let offset = IpFragOffset::try_new((number * step).try_into().ok()?).ok()?;
        let has_more = (number + 1) * step * 8 < packet.len();
        let header = Ipv6FragmentHeader::new(IpNumber::IPV4, offset, has_more, id);
        let payload = [&header.to_bytes(), piece].concat();
        wrap(ends, class, IpNumber::IPV6_FRAGMENTATION_HEADER, &payload)
    });
    pieces.collect()
}

fn wrap(
    [source, destination]: [Ipv6Addr; 2],
    traffic_class: u8,
    next_header: IpNumber,
    payload: &[u8],
) -> Option<Vec<u8>> {
    let header = Ipv6Header {
        traffic_class,
        payload_length: payload.len().try_into().ok()?,
        next_header,
        hop_limit: 64,
        source: source.octets(),
        destination: destination.octets(),
        ..Default::default()
    };
    Some([&header.to_bytes(), payload].concat())
}
