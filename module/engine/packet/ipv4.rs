// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The IPv4 header (RFC 791).

use core::net::Ipv4Addr;

use super::checksum::{self, Sum};
use super::{field, set_field, word, Fault, View};

/// The length of a header without options.
pub const HEADER_LEN: usize = 20;

/// Protocol number of ICMP.
pub const ICMP: u8 = 1;
/// Protocol number of IPv4 inside another packet.
pub const IPIP: u8 = 4;
/// Protocol number of TCP.
pub const TCP: u8 = 6;
/// Protocol number of UDP.
pub const UDP: u8 = 17;
/// Protocol number of DCCP.
pub const DCCP: u8 = 33;
/// Protocol number of GRE.
pub const GRE: u8 = 47;
/// Protocol number of ESP.
pub const ESP: u8 = 50;
/// Protocol number of SCTP.
pub const SCTP: u8 = 132;
/// Protocol number of UDP-Lite.
pub const UDP_LITE: u8 = 136;

const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET_BITS: u16 = 0x1fff;

const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const LOOSE_SOURCE_ROUTE: u8 = 131;
const STRICT_SOURCE_ROUTE: u8 = 137;

/// The fields of a header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The length of the header and its options.
    pub header_len: usize,
    /// The length of the packet.
    pub total_len: usize,
    /// DSCP and ECN.
    pub tos: u8,
    /// The identifier that the fragments of a datagram share.
    pub id: u16,
    /// The DF flag.
    pub dont_fragment: bool,
    /// The MF flag.
    pub more_fragments: bool,
    /// Where the payload belongs in its datagram, in bytes.
    pub fragment_offset: u16,
    /// Time to live.
    pub ttl: u8,
    /// The protocol of the payload.
    pub protocol: u8,
    /// The sender.
    pub source: Ipv4Addr,
    /// The receiver.
    pub destination: Ipv4Addr,
    /// Whether an option asks for source routing.
    pub source_routed: bool,
}

impl Header {
    /// The header of a packet of the AFTR's own, which is never fragmented.
    pub fn new(source: Ipv4Addr, destination: Ipv4Addr, protocol: u8, total_len: usize) -> Self {
        Self {
            header_len: HEADER_LEN,
            total_len,
            tos: 0,
            id: 0,
            dont_fragment: true,
            more_fragments: false,
            fragment_offset: 0,
            ttl: 64,
            protocol,
            source,
            destination,
            source_routed: false,
        }
    }

    /// Parses a header and checks it, with its checksum and its options.
    pub fn parse(view: View<'_>, aggregate: bool) -> Result<Self, Fault> {
        let mut header = Self::parse_fields(view)?;
        let bytes = view.take(header.header_len)?.bytes()?;
        if Sum::of(bytes).finish() != 0 || (aggregate && header.is_fragment()) {
            return Err(Fault::Malformed);
        }
        if aggregate && header.total_len == 0 {
            header.total_len = view.size();
        }
        header.source_routed = has_source_route(bytes.get(HEADER_LEN..).unwrap_or_default())?;
        Ok(header)
    }

    /// Parses and checks a header, if it has no options and is not that of a fragment.
    #[inline(always)]
    pub(super) fn parse_plain(bytes: &[u8; HEADER_LEN]) -> Option<Self> {
        let is_whole = word::<6, HEADER_LEN>(bytes) & (MORE_FRAGMENTS | OFFSET_BITS) == 0;
        (bytes[0] == 0x45 && is_whole && checksum::is_right(bytes)).then(|| Self {
            header_len: HEADER_LEN,
            more_fragments: false,
            fragment_offset: 0,
            ..Self::from_bytes(bytes)
        })
    }

    /// Parses the fixed part of a header, and checks only its version and length field.
    pub fn parse_fields(view: View<'_>) -> Result<Self, Fault> {
        let bytes = view.array::<HEADER_LEN>()?;
        if !(0x45..=0x4f).contains(&bytes[0]) {
            return Err(Fault::Malformed);
        }
        Ok(Self::from_bytes(bytes))
    }

    #[inline(always)]
    fn from_bytes(bytes: &[u8; HEADER_LEN]) -> Self {
        let fragment = word::<6, HEADER_LEN>(bytes);
        Self {
            header_len: usize::from(bytes[0] & 0x0f) << 2,
            total_len: word::<2, HEADER_LEN>(bytes).into(),
            tos: bytes[1],
            id: word::<4, HEADER_LEN>(bytes),
            dont_fragment: fragment & DONT_FRAGMENT != 0,
            more_fragments: fragment & MORE_FRAGMENTS != 0,
            fragment_offset: (fragment & OFFSET_BITS) << 3,
            ttl: bytes[8],
            protocol: bytes[9],
            source: field::<12, 4, HEADER_LEN>(bytes).into(),
            destination: field::<16, 4, HEADER_LEN>(bytes).into(),
            source_routed: false,
        }
    }

    /// The sum that the checksums of TCP and UDP start from.
    pub fn pseudo_header(&self) -> Sum {
        let len = self.total_len.saturating_sub(self.header_len) as u16;
        let addresses = Sum::of(&self.source.octets()).and(&self.destination.octets());
        addresses.and_word(self.protocol.into()).and_word(len)
    }

    /// Whether the packet is only a part of its datagram.
    pub fn is_fragment(&self) -> bool {
        self.more_fragments || self.fragment_offset != 0
    }

    /// The header of the whole datagram, given that of its first fragment.
    ///
    /// DF is cleared: the sender never tried a packet of this size on the path.
    pub fn of_whole(self, total_len: usize, tos: u8) -> Option<Self> {
        (total_len <= u16::MAX.into()).then_some(Self {
            total_len,
            tos,
            dont_fragment: false,
            more_fragments: false,
            fragment_offset: 0,
            ..self
        })
    }

    /// Writes the fields and the checksum at the start of `packet`. Options stay as they are.
    pub fn write(&self, packet: &mut [u8]) -> Option<()> {
        let (bytes, options) = packet.get_mut(..self.header_len)?.split_first_chunk_mut()?;
        let flag = |set: bool, bit: u16| if set { bit } else { 0 };
        let fragment = flag(self.dont_fragment, DONT_FRAGMENT)
            | flag(self.more_fragments, MORE_FRAGMENTS)
            | (self.fragment_offset >> 3);
        // An aggregate that is too long for the length field has 0 there.
        let total_len = u16::try_from(self.total_len).unwrap_or(0);
        set_field::<0, 2, HEADER_LEN>(bytes, [0x40 | (self.header_len >> 2) as u8, self.tos]);
        set_field::<2, 2, HEADER_LEN>(bytes, total_len.to_be_bytes());
        set_field::<4, 2, HEADER_LEN>(bytes, self.id.to_be_bytes());
        set_field::<6, 2, HEADER_LEN>(bytes, fragment.to_be_bytes());
        set_field::<8, 4, HEADER_LEN>(bytes, [self.ttl, self.protocol, 0, 0]);
        set_field::<12, 4, HEADER_LEN>(bytes, self.source.octets());
        set_field::<16, 4, HEADER_LEN>(bytes, self.destination.octets());
        let checksum = Sum::of(bytes).and(options).finish();
        set_field::<10, 2, HEADER_LEN>(bytes, checksum.to_be_bytes());
        Some(())
    }
}

/// The destination in what may be an IPv4 header. Nothing is checked.
#[inline(always)]
pub fn peek_at_destination(packet: &[u8]) -> Option<Ipv4Addr> {
    Some(field::<16, 4, HEADER_LEN>(packet.first_chunk()?).into())
}

/// Takes one from the TTL of a header, and mends its checksum (RFC 1624).
#[inline(always)]
pub fn decrease_ttl(header: &mut [u8; HEADER_LEN]) {
    let (sum, carry) = word::<10, HEADER_LEN>(header).overflowing_add(0x100);
    let checksum = sum.wrapping_add((carry || sum == u16::MAX).into());
    header[8] = header[8].wrapping_sub(1);
    set_field::<10, 2, HEADER_LEN>(header, checksum.to_be_bytes());
}

fn has_source_route(mut options: &[u8]) -> Result<bool, Fault> {
    loop {
        options = match *options {
            [] | [END_OF_OPTIONS, ..] => return Ok(false),
            [LOOSE_SOURCE_ROUTE | STRICT_SOURCE_ROUTE, ..] => return Ok(true),
            [NO_OPERATION, ref rest @ ..] => rest,
            [_, len @ 2..=u8::MAX, ..] => options.get(len.into()..).ok_or(Fault::Malformed)?,
            _ => return Err(Fault::Malformed),
        };
    }
}
