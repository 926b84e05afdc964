// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What an IPv4 packet carries, as far as it tells whose packet it is.

use super::ipv4::{self, Header};
use super::{icmp, word, Fault, View};

/// The payload of an IPv4 packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload {
    /// TCP, UDP, UDP-Lite, SCTP or DCCP.
    Ports {
        /// The sender's port.
        source: u16,
        /// The receiver's port.
        destination: u16,
        /// The length of the transport header.
        header_len: u8,
    },
    /// An ICMP echo request or reply, whose identifier serves as both ports.
    Echo {
        /// The identifier.
        id: u16,
    },
    /// Any other ICMP message.
    Icmp {
        /// Its type.
        kind: u8,
    },
    /// A protocol without ports.
    Other,
    /// A part of a datagram.
    Fragment,
}

impl Payload {
    pub(super) fn parse(ip: &Header, view: View<'_>) -> Result<Self, Fault> {
        if ip.is_fragment() {
            return Ok(Self::Fragment);
        }
        let header_len = match ip.protocol {
            ipv4::TCP => tcp_header_len(view)?,
            ipv4::UDP | ipv4::UDP_LITE => 8,
            ipv4::SCTP | ipv4::DCCP => 12,
            ipv4::ICMP => return Self::parse_icmp(view),
            _ => return Ok(Self::Other),
        };
        let ports = view.take(header_len.into())?.array::<4>()?;
        Ok(Self::Ports {
            source: word::<0, 4>(ports),
            destination: word::<2, 4>(ports),
            header_len,
        })
    }

    fn parse_icmp(view: View<'_>) -> Result<Self, Fault> {
        let header = view.array::<{ icmp::HEADER_LEN }>()?;
        Ok(match header[0] {
            icmp::ECHO_REQUEST | icmp::ECHO_REPLY => Self::Echo {
                id: word::<4, { icmp::HEADER_LEN }>(header),
            },
            kind => Self::Icmp { kind },
        })
    }

    /// The port that must belong to the sender.
    pub fn source_port(&self) -> Option<u16> {
        match *self {
            Self::Ports { source, .. } => Some(source),
            Self::Echo { id } => Some(id),
            _ => None,
        }
    }

    /// The port that picks the receiver.
    pub fn destination_port(&self) -> Option<u16> {
        match *self {
            Self::Ports { destination, .. } => Some(destination),
            Self::Echo { id } => Some(id),
            _ => None,
        }
    }

    pub(super) fn header_len(&self) -> usize {
        match *self {
            Self::Ports { header_len, .. } => header_len.into(),
            _ => 0,
        }
    }
}

fn tcp_header_len(view: View<'_>) -> Result<u8, Fault> {
    match (view.array::<20>()?[12] >> 4) << 2 {
        0..=19 => Err(Fault::Malformed),
        len => Ok(len),
    }
}
