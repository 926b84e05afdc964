// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What an IPv4 packet carries, as far as it tells whose packet it is.

use core::net::Ipv4Addr;

use super::ipv4::{self, Header};
use super::{icmp, tcp, word, Fault, View};

/// The server port of PCP and NAT-PMP.
pub const PCP_PORT: u16 = 5351;

/// The ports of a packet. An ICMP echo's identifier serves as both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    /// The source port.
    pub source: u16,
    /// The destination port.
    pub destination: u16,
}

impl Ports {
    fn read(view: View<'_>) -> Result<Self, Fault> {
        view.array().map(Self::of)
    }

    fn of(ports: &[u8; 4]) -> Self {
        Self {
            source: word::<0, 4>(ports),
            destination: word::<2, 4>(ports),
        }
    }

    /// The ports of a packet that has one identifier in place of a source and a destination port.
    pub fn both(id: u16) -> Self {
        Self {
            source: id,
            destination: id,
        }
    }
}

/// The payload of an IPv4 packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload {
    /// TCP, UDP, UDP-Lite, SCTP or DCCP.
    Transport {
        /// The ports.
        ports: Ports,
        /// The length of the header.
        header_len: u8,
        /// TCP's flags and numbers. Zeros for the other protocols.
        tcp: tcp::Segment,
    },
    /// An ICMP echo request or reply.
    Echo {
        /// The identifier.
        id: u16,
        /// Whether the message is a request, and not a reply.
        is_request: bool,
    },
    /// An ICMP error about this packet.
    Error(Quote),
    /// Any other ICMP message.
    Icmp {
        /// The message's type.
        kind: u8,
    },
    /// ESP, or the GRE of PPTP.
    Session {
        /// The SPI, or the receiver's call identifier.
        id: u32,
    },
    /// Any other protocol without ports.
    Other,
    /// A part of a datagram.
    Fragment,
}

impl Payload {
    pub(super) fn parse(ip: &Header, view: View<'_>) -> Result<Self, Fault> {
        if ip.is_fragment() {
            return Ok(Self::Fragment);
        }
        let (header_len, tcp) = match ip.protocol {
            ipv4::TCP => tcp::parse(view.array()?)?,
            ipv4::UDP | ipv4::UDP_LITE => (8, tcp::Segment::default()),
            ipv4::SCTP | ipv4::DCCP => (12, tcp::Segment::default()),
            ipv4::ICMP => return Self::parse_icmp(view),
            ipv4::GRE | ipv4::ESP if view.size() >= 8 => {
                return Ok(Self::parse_session(ip.protocol, view.array()?))
            }
            _ => return Ok(Self::Other),
        };
        Ok(Self::Transport {
            ports: Ports::read(view.take(header_len.into())?)?,
            header_len,
            tcp,
        })
    }

    /// Parses TCP or UDP of `len` bytes, if `head` holds the fixed header.
    #[inline(always)]
    pub(super) fn parse_plain(protocol: u8, head: &[u8], len: usize) -> Option<Self> {
        let (header_len, tcp) = match protocol {
            ipv4::TCP => tcp::parse(head.first_chunk()?).ok()?,
            ipv4::UDP => (8, tcp::Segment::default()),
            _ => return None,
        };
        let ports = Ports::of(head.first_chunk()?);
        (usize::from(header_len) <= len).then_some(Self::Transport {
            ports,
            header_len,
            tcp,
        })
    }

    fn parse_session(protocol: u8, header: &[u8; 8]) -> Self {
        match (protocol, *header) {
            (ipv4::ESP, [0, 0, 0, 0, ..]) => Self::Other,
            (ipv4::ESP, [a, b, c, d, ..]) => Self::Session {
                id: u32::from_be_bytes([a, b, c, d]),
            },
            (ipv4::GRE, _) if is_pptp(header) => Self::Session {
                id: word::<6, 8>(header).into(),
            },
            _ => Self::Other,
        }
    }

    #[inline(never)]
    fn parse_icmp(view: View<'_>) -> Result<Self, Fault> {
        let header = view.array::<{ icmp::HEADER_LEN }>()?;
        Ok(match header[0] {
            kind @ (icmp::ECHO_REQUEST | icmp::ECHO_REPLY) => Self::Echo {
                id: word::<4, { icmp::HEADER_LEN }>(header),
                is_request: kind == icmp::ECHO_REQUEST,
            },
            kind if icmp::is_error(kind) => {
                Self::Error(Quote::parse(view.skip(icmp::HEADER_LEN)?)?.1)
            }
            kind => Self::Icmp { kind },
        })
    }

    /// The ports that decide whose packet this is. An ICMP error has those of its quote, swapped.
    #[inline(always)]
    pub fn ports(&self) -> Option<Ports> {
        match *self {
            Self::Transport { ports, .. } => Some(ports),
            Self::Echo { id, .. } => Some(Ports::both(id)),
            Self::Error(quote) => quote.ports.map(|ports| Ports {
                source: ports.destination,
                destination: ports.source,
            }),
            _ => None,
        }
    }

    /// The port that must belong to the sender.
    #[inline(always)]
    pub fn source_port(&self) -> Option<u16> {
        self.ports().map(|ports| ports.source)
    }

    /// The port that picks the receiver.
    #[inline(always)]
    pub fn destination_port(&self) -> Option<u16> {
        self.ports().map(|ports| ports.destination)
    }

    /// The SPI or the call identifier of ESP or PPTP's GRE, or of an error about those.
    pub fn session_id(&self) -> Option<u32> {
        match *self {
            Self::Session { id } => Some(id),
            Self::Error(quote) => quote.session_id,
            _ => None,
        }
    }

    /// The length of the transport header, if there are ports in it.
    pub fn header_len(&self) -> usize {
        match *self {
            Self::Transport { header_len, .. } => header_len.into(),
            _ => 0,
        }
    }
}

/// Whether a GRE header is PPTP's, with a key, perhaps sequence numbers, version 1 and PPP inside
/// (RFC 2637, section 4.1).
pub(super) fn is_pptp(header: &[u8]) -> bool {
    matches!(
        header,
        [0x20 | 0x30, 0x01 | 0x81, 0x88, 0x0b, _, _, _, _, ..]
    )
}

/// The start of a packet, as an error quotes it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quote {
    /// The quoted packet's sender.
    pub source: Ipv4Addr,
    /// The quoted packet's receiver.
    pub destination: Ipv4Addr,
    /// The quoted packet's protocol.
    pub protocol: u8,
    /// The quoted packet's ports, if it has any and the quote is long enough.
    pub ports: Option<Ports>,
    /// The quoted packet's SPI or call identifier, if it is ESP or the GRE of PPTP.
    pub session_id: Option<u32>,
}

impl Quote {
    /// Parses a quote, which needs a whole IPv4 header and may end anywhere after it.
    pub fn parse(view: View<'_>) -> Result<(Header, Self), Fault> {
        let ip = Header::parse_fields(view)?;
        let rest = view.skip(ip.header_len)?;
        let ports = match ip.protocol {
            _ if ip.fragment_offset != 0 => None,
            ipv4::TCP | ipv4::UDP | ipv4::UDP_LITE | ipv4::SCTP | ipv4::DCCP
                if rest.size() >= 4 =>
            {
                Some(Ports::read(rest)?)
            }
            ipv4::ICMP if rest.size() >= 6 => {
                let header = rest.array::<6>()?;
                let is_echo = matches!(header[0], icmp::ECHO_REQUEST | icmp::ECHO_REPLY);
                is_echo.then(|| Ports::both(word::<4, 6>(header)))
            }
            _ => None,
        };
        let is_gre_or_esp = matches!(ip.protocol, ipv4::GRE | ipv4::ESP) && ip.fragment_offset == 0;
        let session_id = match is_gre_or_esp && rest.size() >= 8 {
            true => Payload::parse_session(ip.protocol, rest.array()?).session_id(),
            false => None,
        };
        let quote = Self {
            source: ip.source,
            destination: ip.destination,
            protocol: ip.protocol,
            ports,
            session_id,
        };
        Ok((ip, quote))
    }
}
