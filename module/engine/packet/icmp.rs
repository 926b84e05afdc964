// SPDX-License-Identifier: GPL-2.0 OR MIT

//! ICMP (RFC 792), and the messages that the AFTR makes.

use core::net::Ipv4Addr;

use super::checksum::{self, Sum};
use super::{ipv4, set_field, word};
use crate::engine::ports::Run;

/// The length of an ICMP header.
pub const HEADER_LEN: usize = 8;

/// Where the quote starts in an error of ours.
pub const QUOTE_OFFSET: usize = ipv4::HEADER_LEN + HEADER_LEN;

/// The longest error (RFC 1812, section 4.3.2.3).
const MAX_ERROR_LEN: usize = 576;

/// The precedence of errors (RFC 1812, section 4.3.2.5).
pub const INTERNETWORK_CONTROL: u8 = 0xc0;

/// Type of an echo reply.
pub const ECHO_REPLY: u8 = 0;
/// Type of "destination unreachable".
pub const UNREACHABLE: u8 = 3;
/// Type of a redirect.
pub const REDIRECT: u8 = 5;
/// Type of an echo request.
pub const ECHO_REQUEST: u8 = 8;

const SOURCE_QUENCH: u8 = 4;
const TIME_EXCEEDED: u8 = 11;
const PARAMETER_PROBLEM: u8 = 12;

/// Whether a message of this type reports on a packet, which it quotes.
pub fn is_error(kind: u8) -> bool {
    matches!(
        kind,
        UNREACHABLE | SOURCE_QUENCH | TIME_EXCEEDED | PARAMETER_PROBLEM
    )
}

/// Turns an echo request into its reply, and returns the reply's IPv4 header.
pub fn reply_to_echo(request: &ipv4::Header, packet: &mut [u8]) -> Option<ipv4::Header> {
    let reply = ipv4::Header {
        header_len: request.header_len,
        tos: request.tos,
        // If the CPE had to fragment the request, it may have to fragment the reply.
        id: request.id,
        dont_fragment: request.dont_fragment,
        ..ipv4::Header::new(
            request.destination,
            request.source,
            ipv4::ICMP,
            request.total_len,
        )
    };
    reply.write(packet)?;
    let header = packet
        .get_mut(request.header_len..)?
        .first_chunk_mut::<HEADER_LEN>()?;
    let (old, new) = (Sum::of(&[header[0]]), Sum::of(&[ECHO_REPLY]));
    let checksum = checksum::adjust(word::<2, HEADER_LEN>(header), old, new);
    header[0] = ECHO_REPLY;
    // The adjustment gives 0 for a message of zeros, whose only valid checksum is 0xffff.
    let checksum = if checksum == 0 { 0xffff } else { checksum };
    set_field::<2, 2, HEADER_LEN>(header, checksum.to_be_bytes());
    Some(reply)
}

/// Whether hosts give this type a meaning, so that it cannot serve for "port restricted".
pub fn is_in_use(kind: u8) -> bool {
    matches!(kind, 0 | 3..=5 | 8..=18 | 42 | 43)
}

/// An error that the AFTR sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// "Communication administratively prohibited".
    Prohibited,
    /// "Host unreachable".
    HostUnreachable,
    /// "Port unreachable".
    PortUnreachable,
    /// "Fragmentation needed", with the MTU.
    FragmentationNeeded(u16),
    /// "Time to live exceeded in transit".
    TimeExceeded,
    /// Tells a CPE its ports (draft-penno-softwire-sdnat, section 5.2).
    PortRestricted {
        /// The ICMP type in use for it.
        kind: u8,
        /// The ports.
        ports: Run,
    },
}

impl Error {
    /// How much of the packet with this header the error quotes.
    pub fn quote_len(self, about: &ipv4::Header) -> usize {
        about.total_len.min(match self {
            Self::PortRestricted { .. } => about.header_len.saturating_add(8),
            _ => MAX_ERROR_LEN - QUOTE_OFFSET,
        })
    }

    /// Writes the headers of `message`, which already holds its quote at [`QUOTE_OFFSET`].
    pub fn write(self, about: &ipv4::Header, source: Ipv4Addr, message: &mut [u8]) -> Option<()> {
        let ip = ipv4::Header {
            tos: INTERNETWORK_CONTROL,
            ..ipv4::Header::new(source, about.source, ipv4::ICMP, message.len())
        };
        ip.write(message)?;

        let (kind, code, words) = match self {
            Self::Prohibited => (UNREACHABLE, 13, [0, 0]),
            Self::HostUnreachable => (UNREACHABLE, 1, [0, 0]),
            Self::PortUnreachable => (UNREACHABLE, 3, [0, 0]),
            Self::FragmentationNeeded(mtu) => (UNREACHABLE, 4, [0, mtu]),
            Self::TimeExceeded => (TIME_EXCEEDED, 0, [0, 0]),
            Self::PortRestricted { kind, ports } => {
                (kind, about.protocol, [ports.first, ports.last])
            }
        };
        let (header, quote) = message
            .get_mut(ipv4::HEADER_LEN..)?
            .split_first_chunk_mut()?;
        set_field::<0, 4, HEADER_LEN>(header, [kind, code, 0, 0]);
        set_field::<4, 2, HEADER_LEN>(header, words[0].to_be_bytes());
        set_field::<6, 2, HEADER_LEN>(header, words[1].to_be_bytes());
        let checksum = Sum::of(header).and(quote).finish();
        set_field::<2, 2, HEADER_LEN>(header, checksum.to_be_bytes());
        Some(())
    }
}
