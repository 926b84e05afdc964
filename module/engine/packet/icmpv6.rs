// SPDX-License-Identifier: GPL-2.0 OR MIT

//! ICMPv6 errors (RFC 4443) about tunnel packets.

use super::checksum::Sum;
use super::ipv6::{self, FragmentHeader, Tunnel};
use super::{field, ipv4, set_field, Fault, View};

/// The length of an ICMPv6 header.
pub const HEADER_LEN: usize = 8;

/// The most that an error may quote, so as to fit the least MTU.
pub const MAX_QUOTE_LEN: usize = ipv6::MIN_MTU as usize - ipv6::HEADER_LEN - HEADER_LEN;

const UNREACHABLE: u8 = 1;
const PACKET_TOO_BIG: u8 = 2;
const TIME_EXCEEDED: u8 = 3;
const PARAMETER_PROBLEM: u8 = 4;
const FIRST_INFORMATIONAL: u8 = 128;

const SOURCE_FAILED_POLICY: u8 = 5;
const HOP_LIMIT_EXCEEDED: u8 = 0;

/// What an error says of a tunnel packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Problem {
    /// The packet cannot reach the B4, or the B4 cannot take it.
    Unreachable,
    /// The path has this MTU.
    TooBig(u16),
    /// Something that the IPv4 sender can do nothing about.
    Other,
}

/// An error about a packet that the AFTR sent to a B4.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TunnelError {
    /// What went wrong.
    pub problem: Problem,
    /// The ends of the quoted packet.
    pub tunnel: Tunnel,
    /// Where the ICMPv6 message starts.
    pub message_offset: usize,
    /// Where the quoted IPv4 packet starts, unless the quote is of a later fragment.
    pub inner_offset: Option<usize>,
}

impl TunnelError {
    /// Parses an ICMPv6 message. The result is `None` unless the message is an error about a tunnel
    /// packet.
    pub fn parse(view: View<'_>) -> Result<Option<Self>, Fault> {
        match Self::parse_strictly(view) {
            // The quote is not that of a tunnel packet, so the host gets the message.
            Err(Fault::Malformed) => Ok(None),
            parsed => parsed,
        }
    }

    fn parse_strictly(view: View<'_>) -> Result<Option<Self>, Fault> {
        let header = view.array::<HEADER_LEN>()?;
        let mtu = u32::from_be_bytes(field::<4, 4, HEADER_LEN>(header));
        let problem = match (header[0], header[1]) {
            (FIRST_INFORMATIONAL..=u8::MAX, _) => return Ok(None),
            (UNREACHABLE | PARAMETER_PROBLEM, _) | (TIME_EXCEEDED, HOP_LIMIT_EXCEEDED) => {
                Problem::Unreachable
            }
            (PACKET_TOO_BIG, _) => {
                Problem::TooBig(mtu.try_into().unwrap_or(u16::MAX).max(ipv6::MIN_MTU))
            }
            _ => Problem::Other,
        };
        let quote = view.skip(HEADER_LEN)?;
        let outer = ipv6::Header::parse(quote)?;
        let mut rest = quote.skip(ipv6::HEADER_LEN)?;
        let (mut next, mut is_first) = (outer.next_header, true);
        if next == ipv6::FRAGMENT {
            let fragment = FragmentHeader::parse(rest)?;
            (next, is_first) = (fragment.next_header, fragment.offset == 0);
            rest = rest.skip(FragmentHeader::LEN)?;
        }
        Ok((next == ipv4::IPIP).then_some(Self {
            problem,
            tunnel: Tunnel {
                b4: outer.destination,
                aftr: outer.source,
            },
            message_offset: view.offset(),
            inner_offset: is_first.then_some(rest.offset()),
        }))
    }
}

/// The sum of the pseudo-header of a message of `len` bytes.
pub fn pseudo_header(outer: &ipv6::Header, len: usize) -> Sum {
    Sum::of(&outer.source.octets())
        .and(&outer.destination.octets())
        .and(&(len as u32).to_be_bytes())
        .and(&[0, ipv6::ICMPV6])
}

/// Writes "source address failed policy" at the start of `message`, before its quote.
pub fn write_policy_error(outer: &ipv6::Header, message: &mut [u8]) -> Option<()> {
    let sum = pseudo_header(outer, message.len());
    let (header, quote) = message.split_first_chunk_mut::<HEADER_LEN>()?;
    *header = [UNREACHABLE, SOURCE_FAILED_POLICY, 0, 0, 0, 0, 0, 0];
    let checksum = sum.and(header).and(quote).finish();
    set_field::<2, 2, HEADER_LEN>(header, checksum.to_be_bytes());
    Some(())
}
