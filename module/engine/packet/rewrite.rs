// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Gives one end of a packet another address and port (RFC 3022, RFC 5508).

use core::net::{Ipv4Addr, SocketAddrV4};

use super::checksum::{adjust, Sum};
use super::transport::Payload;
use super::{icmp, ipv4, Packet};
use crate::engine::collections::slices::split_mut;
use crate::engine::counters::Reason;

/// The longest IPv4 header, and a TCP header up to its checksum.
const MAX_REWRITTEN_QUOTE: usize = 60 + 18;

/// An end of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    /// The source address and port.
    Source,
    /// The destination address and port.
    Destination,
}

/// How many of the packet's first bytes a rewrite may change.
#[inline(always)]
pub fn reach(packet: &Packet) -> usize {
    let payload = match packet.payload {
        Payload::Transport { header_len, .. } => header_len.into(),
        Payload::Error(_) => icmp::HEADER_LEN + MAX_REWRITTEN_QUOTE,
        _ => icmp::HEADER_LEN,
    };
    let headers = packet.ip.header_len.saturating_add(payload);
    headers.min(packet.ip.total_len)
}

/// Changes an end of TCP, UDP, GRE, ESP, an echo or an error, in `bytes` and in `packet.ip`.
///
/// If the checksum is not `finished`, its field holds only the sum of the pseudo-header.
#[inline(always)]
pub fn translate(
    bytes: &mut [u8],
    packet: &mut Packet,
    end: End,
    to: SocketAddrV4,
    finished: bool,
) -> Result<(), Reason> {
    let Packet { ip, payload } = packet;
    let (address, quoted_end) = match end {
        End::Source => (&mut ip.source, End::Destination),
        End::Destination => (&mut ip.destination, End::Source),
    };
    let old = core::mem::replace(address, *to.ip());
    let message = bytes.get_mut(ip.header_len..).ok_or(Reason::Malformed)?;
    match payload {
        Payload::Error(_) => translate_quote(message, quoted_end, to, finished)?,
        Payload::Session { .. } if (ip.protocol, end) == (ipv4::GRE, End::Destination) => {
            *bytes_at(message, 6)? = to.port().to_be_bytes()
        }
        Payload::Session { .. } => {}
        _ => translate_transport(message, ip.protocol, end, old, to, finished)?,
    }
    replace_address(bytes, end, *to.ip()).map(drop)
}

/// Changes an end of the packet that an ICMP error quotes.
pub fn translate_quote(
    message: &mut [u8],
    end: End,
    to: SocketAddrV4,
    finished: bool,
) -> Result<(), Reason> {
    let (header, quote) = message
        .split_first_chunk_mut::<{ icmp::HEADER_LEN }>()
        .ok_or(Reason::Malformed)?;
    let before = Sum::of(quote);

    let header_len = usize::from(quote.first().map_or(0, |byte| byte & 0x0f)) << 2;
    let (ip, transport) = split_mut(quote, header_len);
    if Sum::of(ip).finish() != 0 {
        return Err(Reason::BadChecksum);
    }
    let [protocol] = *bytes_at(ip, 9)?;
    let old = replace_address(ip, end, *to.ip())?;
    translate_transport(transport, protocol, end, old, to, true)?;

    if finished {
        update(bytes_at(header, 2)?, |sum| {
            adjust(sum, before, Sum::of(quote))
        });
    }
    Ok(())
}

/// Changes an address in an IPv4 header, and returns the old one.
#[inline(always)]
fn replace_address(header: &mut [u8], end: End, to: Ipv4Addr) -> Result<Ipv4Addr, Reason> {
    let address = bytes_at(header, if end == End::Source { 12 } else { 16 })?;
    let old = core::mem::replace(address, to.octets());
    update(bytes_at(header, 10)?, |sum| {
        adjust(sum, Sum::of(&old), Sum::of(&to.octets()))
    });
    Ok(old.into())
}

#[inline(always)]
fn translate_transport(
    header: &mut [u8],
    protocol: u8,
    end: End,
    old_address: Ipv4Addr,
    to: SocketAddrV4,
    finished: bool,
) -> Result<(), Reason> {
    let port_at = if end == End::Source { 0 } else { 2 };
    let addresses = [old_address, *to.ip()].map(|address| Sum::of(&address.octets()));
    let (port_at, checksum_at, [old, new]) = match protocol {
        ipv4::TCP => (port_at, 16, addresses),
        ipv4::UDP => (port_at, 6, addresses),
        // ICMP has no pseudo-header.
        _ => (4, 2, [Sum::default(); 2]),
    };
    let old_port = core::mem::replace(bytes_at(header, port_at)?, to.port().to_be_bytes());

    // A quote may end before the checksum.
    let Ok(checksum) = bytes_at(header, checksum_at) else {
        return Ok(());
    };
    let sum = u16::from_be_bytes(*checksum);
    let sum = match (protocol, sum) {
        (ipv4::ICMP, _) if !finished => sum,
        _ if !finished => !adjust(!sum, old, new),
        (ipv4::UDP, 0) => 0,
        _ => match adjust(sum, old.and(&old_port), new.and_word(to.port())) {
            // A checksum of 0 would mean "none" for UDP, and would be wrong for an echo reply of
            // zeros.
            0 if protocol == ipv4::UDP || to.port() == 0 => 0xffff,
            sum => sum,
        },
    };
    *checksum = sum.to_be_bytes();
    Ok(())
}

fn bytes_at<const N: usize>(bytes: &mut [u8], at: usize) -> Result<&mut [u8; N], Reason> {
    let field = bytes.get_mut(at..).and_then(<[u8]>::first_chunk_mut);
    field.ok_or(Reason::Malformed)
}

#[inline(always)]
fn update(field: &mut [u8; 2], change: impl FnOnce(u16) -> u16) {
    *field = change(u16::from_be_bytes(*field)).to_be_bytes();
}
