// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Runs the engine's parsers and rewriters on the kernel's packet buffers.

use core::net::SocketAddrV4;

use crate::engine::counters::Reason;
use crate::engine::packet::rewrite::{self, End};
use crate::engine::packet::{ipv4, Fault, Packet, View};
use crate::sys::skb::{Readable, SkBuff};

/// Runs a parser, and makes contiguous just the bytes that it asks for.
pub(super) fn parse<T>(
    packet: &mut impl Readable,
    parser: impl Fn(View<'_>) -> Result<T, Fault>,
) -> Result<T, Reason> {
    loop {
        match parser(View::new(packet.head(), packet.size())) {
            Ok(parsed) => return Ok(parsed),
            // Each round lengthens the contiguous head, so the loop ends.
            Err(Fault::Short(len)) if len > packet.head().len() => packet.pull(len)?,
            Err(_) => return Err(Reason::Malformed),
        }
    }
}

/// Parses an IPv4 packet, and cuts off any padding after it.
pub(super) fn parse_ipv4(skb: &mut SkBuff) -> Result<Packet, Reason> {
    if let Some(packet) = Packet::parse_plain(skb.head(), skb.size()) {
        return Ok(packet);
    }
    let aggregate = skb.is_aggregate();
    let packet = parse(skb, |view| Packet::parse(view, aggregate))?;
    skb.trim(packet.ip.total_len)?;
    (!skb.has_stray_checksum())
        .then_some(packet)
        .ok_or(Reason::Malformed)
}

/// Checks the checksum of an ICMP message, since the AFTR acts on its content. Other packets pass.
pub(super) fn verify_icmp(skb: &SkBuff, packet: &Packet) -> Result<(), Reason> {
    let sum = (packet.ip.protocol == ipv4::ICMP).then(|| skb.sum_from(packet.ip.header_len));
    match sum.flatten() {
        None | Some(0xffff) => Ok(()),
        Some(_) => Err(Reason::BadChecksum),
    }
}

/// Checks the checksum of TCP or UDP.
pub(super) fn verify_transport(skb: &SkBuff, packet: &Packet) -> Result<(), Reason> {
    let sum = skb.sum_from(packet.ip.header_len);
    match sum.map(|sum| packet.ip.pseudo_header().and_word(sum).finish()) {
        None | Some(0) => Ok(()),
        Some(_) => Err(Reason::BadChecksum),
    }
}

/// Gives one end of the packet another address and port. `packet.ip` gets the new address too, but
/// `packet.payload` keeps the old port.
#[inline(always)]
pub(super) fn translate(
    skb: &mut SkBuff,
    packet: &mut Packet,
    end: End,
    to: SocketAddrV4,
) -> Result<(), Reason> {
    let finished = skb.has_finished_checksum_at(packet.ip.header_len);
    skb.forget_sum();
    rewrite::translate(
        skb.writable(rewrite::reach(packet))?,
        packet,
        end,
        to,
        finished,
    )
}
