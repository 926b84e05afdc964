// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reading and writing packets, with one file for each protocol.
//!
//! The kernel's buffers are only partly contiguous, so a parser reads a [`View`], and asks for more
//! bytes with [`Fault::Short`]. It checks lengths once and returns plain values, so nothing borrows
//! from a buffer that the kernel may move.
//!
//! A tunnel packet is parsed by [`ipv6::Header`] and [`ipv6::Content`], and the IPv4 inside it becomes a
//! [`Packet`]: an [`ipv4::Header`] and a [`transport::Payload`], which has the ports. The verdicts need
//! nothing more. Afterwards, [`rewrite`] translates a packet, and [`icmp`] and [`icmpv6`] write errors.

pub mod checksum;
pub mod ecn;
pub mod icmp;
pub mod icmpv6;
pub mod ipv4;
pub mod ipv6;
mod protocol;
pub mod rewrite;
pub mod tcp;
pub mod transport;

use core::net::SocketAddrV4;

use crate::engine::counters::{Direction, Traffic};
use transport::Payload;

pub use protocol::Protocol;

/// Why a parser stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The packet may be sound, but this many of its bytes must be contiguous to tell.
    Short(usize),
    /// The packet is not sound.
    Malformed,
}

/// A part of a packet, of which only the first bytes may be contiguous.
#[derive(Clone, Copy)]
pub struct View<'a> {
    head: &'a [u8],
    start: usize,
    end: usize,
}

impl<'a> View<'a> {
    /// A packet of `len` bytes that begins with `head`.
    pub fn new(head: &'a [u8], len: usize) -> Self {
        Self {
            head,
            start: 0,
            end: len,
        }
    }

    /// The length of this part.
    pub fn size(self) -> usize {
        self.end.saturating_sub(self.start)
    }

    /// Where this part starts in the packet.
    pub fn offset(self) -> usize {
        self.start
    }

    /// What follows the first `len` bytes.
    pub fn skip(self, len: usize) -> Result<Self, Fault> {
        let start = self.take(len)?.end;
        Ok(Self { start, ..self })
    }

    /// The first `len` bytes.
    pub fn take(self, len: usize) -> Result<Self, Fault> {
        let end = self.start.checked_add(len).filter(|&end| end <= self.end);
        let end = end.ok_or(Fault::Malformed)?;
        Ok(Self { end, ..self })
    }

    /// All the bytes of this part.
    pub fn bytes(self) -> Result<&'a [u8], Fault> {
        let bytes = self.head.get(self.start..self.end);
        bytes.ok_or(Fault::Short(self.end))
    }

    /// The first `N` bytes.
    pub fn array<const N: usize>(self) -> Result<&'a [u8; N], Fault> {
        self.take(N)?.bytes()?.first_chunk().ok_or(Fault::Malformed)
    }
}

/// The `N` bytes at `AT` of a header. The compiler checks the bounds.
pub fn field<const AT: usize, const N: usize, const LEN: usize>(header: &[u8; LEN]) -> [u8; N] {
    let () = Within::<AT, N, LEN>::CHECKED;
    let bytes = header.get(AT..).and_then(<[u8]>::first_chunk);
    bytes.copied().unwrap_or([0; N])
}

/// Sets the `N` bytes at `AT` of a header. The compiler checks the bounds.
pub fn set_field<const AT: usize, const N: usize, const LEN: usize>(
    header: &mut [u8; LEN],
    value: [u8; N],
) {
    let () = Within::<AT, N, LEN>::CHECKED;
    if let Some(bytes) = header.get_mut(AT..).and_then(<[u8]>::first_chunk_mut) {
        *bytes = value;
    }
}

/// The big-endian word at `AT` of a header.
pub fn word<const AT: usize, const LEN: usize>(header: &[u8; LEN]) -> u16 {
    u16::from_be_bytes(field::<AT, 2, LEN>(header))
}

struct Within<const AT: usize, const N: usize, const LEN: usize>;

impl<const AT: usize, const N: usize, const LEN: usize> Within<AT, N, LEN> {
    const CHECKED: () = assert!(AT + N <= LEN);
}

/// The subscriber's end of an IPv4 packet, if that looks like TCP or UDP without IP options.
///
/// Nothing is checked, so the result is only good for finding a row early.
#[inline(always)]
pub fn peek_at_subscriber(head: &[u8], direction: Direction) -> Option<SocketAddrV4> {
    const LEN: usize = ipv4::HEADER_LEN + 4;
    let bytes = head.first_chunk::<LEN>()?;
    let (address, port) = match direction {
        Direction::Upstream => (field::<12, 4, LEN>(bytes), word::<20, LEN>(bytes)),
        Direction::Downstream => (field::<16, 4, LEN>(bytes), word::<22, LEN>(bytes)),
    };
    let is_plain = bytes[0] == 0x45 && matches!(bytes[9], ipv4::TCP | ipv4::UDP);
    is_plain.then(|| SocketAddrV4::new(address.into(), port))
}

/// The protocol of a packet for which [`peek_at_subscriber`] has found an end.
pub fn peek_at_protocol(head: &[u8]) -> Protocol {
    match head.get(9) {
        Some(&ipv4::TCP) => Protocol::Tcp,
        _ => Protocol::Udp,
    }
}

/// An IPv4 packet, as far as the AFTR looks into it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    /// The IPv4 header.
    pub ip: ipv4::Header,
    /// What follows the IPv4 header.
    pub payload: Payload,
}

impl Packet {
    /// Parses a packet. An `aggregate` stands for several, and may be too long for its header.
    pub fn parse(view: View<'_>, aggregate: bool) -> Result<Self, Fault> {
        let ip = ipv4::Header::parse(view, aggregate)?;
        let payload = Payload::parse(&ip, view.take(ip.total_len)?.skip(ip.header_len)?)?;
        if aggregate && ip.protocol == ipv4::ICMP {
            return Err(Fault::Malformed);
        }
        Ok(Self { ip, payload })
    }

    /// Does what [`Packet::parse`] does, but faster and only for the commonest packets: TCP and UDP
    /// without IP options or padding, whose headers are contiguous.
    #[inline(always)]
    pub fn parse_plain(head: &[u8], len: usize) -> Option<Self> {
        Self::parse_padded(head, len).filter(|packet| packet.ip.total_len == len)
    }

    /// Does what [`Packet::parse_plain`] does, but the `len` bytes may end with a link's padding.
    #[inline(always)]
    pub fn parse_padded(head: &[u8], len: usize) -> Option<Self> {
        let (header, rest) = head.split_first_chunk::<{ ipv4::HEADER_LEN }>()?;
        let ip = ipv4::Header::parse_plain(header).filter(|ip| ip.total_len <= len)?;
        let payload_len = ip.total_len.checked_sub(ipv4::HEADER_LEN)?;
        let payload = Payload::parse_plain(ip.protocol, rest, payload_len)?;
        Some(Self { ip, payload })
    }

    /// The source address and port, if the packet has ports.
    #[inline(always)]
    pub fn source(&self) -> Option<SocketAddrV4> {
        Some(SocketAddrV4::new(
            self.ip.source,
            self.payload.source_port()?,
        ))
    }

    /// The destination address and port, if the packet has ports.
    #[inline(always)]
    pub fn destination(&self) -> Option<SocketAddrV4> {
        Some(SocketAddrV4::new(
            self.ip.destination,
            self.payload.destination_port()?,
        ))
    }

    /// Whether the protocol is TCP or UDP.
    pub fn is_tcp_or_udp(&self) -> bool {
        matches!(self.ip.protocol, ipv4::TCP | ipv4::UDP)
    }

    /// A flow label for the packet's flow: never 0, and unpredictable without `key` (RFC 6437).
    #[inline(always)]
    pub fn flow_label(&self, key: u64) -> u32 {
        let word = |address: core::net::Ipv4Addr| u64::from(u32::from_le_bytes(address.octets()));
        let ends = (word(self.ip.destination) << 32) | word(self.ip.source);
        let ports = self.payload.ports().map_or(0, |p| {
            (u64::from(p.source) << 16) | u64::from(p.destination)
        });
        let mix = |state: u64, word: u64| {
            let product = (state ^ word).wrapping_mul(key | 1);
            product ^ (product >> 32)
        };
        let hash = mix(mix(key, ends), (ports << 8) | u64::from(self.ip.protocol));
        // Without a last round, some keys would put consecutive ports on one next hop.
        ((mix(hash, 0) >> 44) as u32).max(1)
    }

    /// What the packet amounts to on the wire, where each segment repeats the headers.
    #[inline(always)]
    pub fn traffic(&self, segments: u16) -> Traffic {
        let headers = self.ip.header_len.wrapping_add(self.payload.header_len());
        let repeated = headers.wrapping_mul(usize::from(segments).wrapping_sub(1));
        Traffic {
            packets: segments.into(),
            bytes: self.ip.total_len.wrapping_add(repeated) as u64,
        }
    }

    /// Whether an ICMP error about this packet is allowed (RFC 1812, section 4.3.2.7).
    pub fn may_be_answered(&self) -> bool {
        use crate::engine::address::is_unicast;
        let payload_allows = match self.payload {
            Payload::Transport { .. } | Payload::Echo { .. } => true,
            Payload::Session { .. } | Payload::Other => true,
            Payload::Error(_) | Payload::Icmp { .. } => false,
            Payload::Fragment => self.ip.fragment_offset == 0 && self.ip.protocol != ipv4::ICMP,
        };
        payload_allows && is_unicast(self.ip.source) && is_unicast(self.ip.destination)
    }
}
