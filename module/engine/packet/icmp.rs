// SPDX-License-Identifier: GPL-2.0 OR MIT

//! ICMP (RFC 792), and the messages that the AFTR makes.

use core::net::Ipv4Addr;

use super::checksum::Sum;
use super::{ipv4, set_field};
use crate::engine::ports::Run;

/// The length of an ICMP header.
pub const HEADER_LEN: usize = 8;

/// Where the quote starts in an error of ours.
pub const QUOTE_OFFSET: usize = ipv4::HEADER_LEN + HEADER_LEN;

/// The longest error (RFC 1812, section 4.3.2.3).
const MAX_ERROR_LEN: usize = 576;

/// The precedence of errors (RFC 1812, section 4.3.2.5).
const INTERNETWORK_CONTROL: u8 = 0xc0;

/// Type of an echo reply.
pub const ECHO_REPLY: u8 = 0;
/// Type of "destination unreachable".
pub const UNREACHABLE: u8 = 3;
/// Type of a redirect.
pub const REDIRECT: u8 = 5;
/// Type of an echo request.
pub const ECHO_REQUEST: u8 = 8;

/// Whether hosts give this type a meaning, so that it cannot serve for "port restricted".
pub fn is_in_use(kind: u8) -> bool {
    matches!(kind, 0 | 3..=5 | 8..=18 | 42 | 43)
}

/// An error that the AFTR sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// "Communication administratively prohibited".
    Prohibited,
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
