// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Gives one end of a packet another address and port (RFC 3022, RFC 5508).

use core::net::{Ipv4Addr, SocketAddrV4};

use super::checksum::{adjust, Sum};
use super::transport::{is_pptp, Payload};
use super::{field, icmp, ipv4, set_field, word, Packet};
use crate::engine::collections::slices::split_mut;
use crate::engine::counters::Reason;

/// The longest IPv4 header, and a TCP header up to its checksum.
const MAX_REWRITTEN_QUOTE: usize = 60 + 18;

/// Where the ports of TCP or UDP end, in a packet without IP options.
pub const PORTS_END: usize = ipv4::HEADER_LEN + 4;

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

/// Changes an end of a packet, in `bytes` and in `packet.ip`. Only TCP, UDP, an echo and the receiver's
/// end of PPTP's GRE take the new port, and errors about those.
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
        Payload::Other => {}
        _ => translate_payload(message, ip.protocol, end, old, to, finished)?,
    }
    replace_address(bytes, end, *to.ip()).map(drop)
}

/// Gives TCP or UDP another source, and returns the old one. The checksums stay, so the caller must swap
/// the old source back.
pub fn swap_source(headers: &mut [u8; PORTS_END], source: SocketAddrV4) -> SocketAddrV4 {
    let address = field::<12, 4, PORTS_END>(headers);
    let old = SocketAddrV4::new(address.into(), word::<20, PORTS_END>(headers));
    set_field::<12, 4, PORTS_END>(headers, source.ip().octets());
    set_field::<20, 2, PORTS_END>(headers, source.port().to_be_bytes());
    old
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
    let is_later_fragment = u16::from_be_bytes(*bytes_at(ip, 6)?) & 0x1fff != 0;
    if !is_later_fragment {
        translate_payload(transport, protocol, end, old, to, true)?;
    }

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
fn translate_payload(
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
        ipv4::TCP => (Some(port_at), 16, addresses),
        ipv4::UDP => (Some(port_at), 6, addresses),
        // ICMP has no pseudo-header.
        ipv4::ICMP => (Some(4), 2, [Sum::default(); 2]),
        ipv4::UDP_LITE | ipv4::DCCP => (None, 6, addresses),
        ipv4::GRE if end == End::Destination && is_pptp(header) => {
            *bytes_at(header, 6)? = to.port().to_be_bytes();
            return Ok(());
        }
        _ => return Ok(()),
    };
    let new_port = to.port().to_be_bytes();
    let old_port = match port_at {
        Some(at) => core::mem::replace(bytes_at(header, at)?, new_port),
        None => new_port,
    };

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
            0 if matches!(protocol, ipv4::UDP | ipv4::UDP_LITE) || to.port() == 0 => 0xffff,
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
