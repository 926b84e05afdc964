// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The tunnel's IPv6 header and its extensions (RFC 8200, RFC 2473).

use core::net::Ipv6Addr;

use super::{field, ipv4, set_field, word, Fault, View};

/// The length of the fixed header.
pub const HEADER_LEN: usize = 40;

/// The least MTU of any IPv6 link.
pub const MIN_MTU: u16 = 1280;

/// Type of the fragment header.
pub const FRAGMENT: u8 = 44;
/// Protocol number of ICMPv6.
pub const ICMPV6: u8 = 58;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const DESTINATION_OPTIONS: u8 = 60;

/// The most extension headers, which bounds the work for one packet (RFC 8504, section 5.3).
const MAX_EXTENSIONS: usize = 8;

const HOP_LIMIT: u8 = 64;

/// The largest IPv4 packet that a tunnel with this MTU carries in one piece.
pub fn inner_mtu(mtu: u16) -> u16 {
    mtu.saturating_sub(HEADER_LEN as u16)
}

/// Whether a packet has IPv4 right after its fixed header.
pub fn carries_ipv4_directly(packet: &[u8]) -> bool {
    packet.get(6) == Some(&ipv4::IPIP)
}

/// Makes the header of a packet say that IPv4 follows it directly.
pub fn mark_as_carrying_ipv4(packet: &mut [u8]) {
    if let Some(next_header) = packet.get_mut(6) {
        *next_header = ipv4::IPIP;
    }
}

/// The length of a packet that the fast path may decapsulate, without a link's padding. The kernel
/// must see hop-by-hop options, and with them any packet whose length field is 0.
#[inline(always)]
pub fn plain_len(packet: &[u8]) -> Option<usize> {
    let header = packet.first_chunk::<HEADER_LEN>()?;
    let len = usize::from(word::<4, HEADER_LEN>(header)).wrapping_add(HEADER_LEN);
    (header[6] != HOP_BY_HOP).then_some(len)
}

/// The two ends of a tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
// The alignment lets the addresses be moved in words. They have none of their own.
#[repr(align(8))]
pub struct Tunnel {
    /// The subscriber's end.
    pub b4: Ipv6Addr,
    /// The AFTR's end.
    pub aftr: Ipv6Addr,
}

/// The fields of the fixed header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C, align(8))]
pub struct Header {
    /// The sender.
    pub source: Ipv6Addr,
    /// The receiver.
    pub destination: Ipv6Addr,
    /// The flow label, in the low 20 bits.
    pub flow_label: u32,
    /// DSCP and ECN.
    pub traffic_class: u8,
    /// The type of the next header.
    pub next_header: u8,
}

impl Header {
    /// The header of an IPv4 packet with this TOS, on its way to a B4.
    pub fn toward(tunnel: Tunnel, tos: u8) -> Self {
        Self {
            traffic_class: tos,
            flow_label: 0,
            next_header: ipv4::IPIP,
            source: tunnel.aftr,
            destination: tunnel.b4,
        }
    }

    /// Parses the fixed header.
    #[inline(always)]
    pub fn parse(view: View<'_>) -> Result<Self, Fault> {
        let bytes = view.array::<HEADER_LEN>()?;
        let first = u32::from_be_bytes(field::<0, 4, HEADER_LEN>(bytes));
        if first >> 28 != 6 {
            return Err(Fault::Malformed);
        }
        Ok(Self {
            traffic_class: (first >> 20) as u8,
            flow_label: first & 0xf_ffff,
            next_header: bytes[6],
            source: field::<8, 16, HEADER_LEN>(bytes).into(),
            destination: field::<24, 16, HEADER_LEN>(bytes).into(),
        })
    }

    /// The tunnel of a packet that came from a B4.
    pub fn tunnel(&self) -> Tunnel {
        Tunnel {
            b4: self.source,
            aftr: self.destination,
        }
    }

    /// The header of a packet with this much payload.
    #[inline(always)]
    pub fn to_bytes(self, payload_len: usize) -> [u8; HEADER_LEN] {
        let mut header = [0; HEADER_LEN];
        let bytes = &mut header;
        let [len_high, len_low] = u16::try_from(payload_len).unwrap_or(0).to_be_bytes();
        let first = (6 << 28) | (u32::from(self.traffic_class) << 20) | self.flow_label;
        set_field::<0, 4, HEADER_LEN>(bytes, first.to_be_bytes());
        set_field::<4, 4, HEADER_LEN>(bytes, [len_high, len_low, self.next_header, HOP_LIMIT]);
        set_field::<8, 16, HEADER_LEN>(bytes, self.source.octets());
        set_field::<24, 16, HEADER_LEN>(bytes, self.destination.octets());
        header
    }
}

/// The fields of a fragment header.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FragmentHeader {
    /// The type of the first header of the fragmented part.
    pub next_header: u8,
    /// Where the payload belongs in that part, in bytes.
    pub offset: u16,
    /// Whether more payload follows.
    pub more: bool,
    /// The identifier that the fragments of a packet share.
    pub id: u32,
}

impl FragmentHeader {
    /// The length of the header.
    pub const LEN: usize = 8;

    /// Parses the header.
    pub fn parse(view: View<'_>) -> Result<Self, Fault> {
        let bytes = view.array::<8>()?;
        let position = word::<2, 8>(bytes);
        Ok(Self {
            next_header: bytes[0],
            offset: position & !7,
            more: position & 1 != 0,
            id: u32::from_be_bytes(field::<4, 4, 8>(bytes)),
        })
    }
}

/// What follows the extension headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// An IPv4 packet, at this offset.
    Ipv4(usize),
    /// A part of what may be a tunnel packet, with its fragment header at this offset.
    Fragment(usize, FragmentHeader),
    /// An ICMPv6 message, at this offset.
    Icmpv6(usize),
    /// The host's own traffic.
    Other,
}

impl Content {
    /// Steps over the extension headers at the start of `view`, the first of type `next`.
    ///
    /// Only a packet that is clearly not a tunnel packet is [`Content::Other`]. The kernel's own
    /// tunnel driver could decapsulate any other, unchecked.
    pub fn find(mut next: u8, mut view: View<'_>) -> Result<Self, Fault> {
        let mut acceptable = true;
        for _ in 0..=MAX_EXTENSIONS {
            match next {
                ipv4::IPIP if acceptable => return Ok(Self::Ipv4(view.offset())),
                ipv4::IPIP => break,
                ICMPV6 => return Ok(Self::Icmpv6(view.offset())),
                FRAGMENT => match FragmentHeader::parse(view)? {
                    header if !may_lead_to_ipv4(header.next_header) => return Ok(Self::Other),
                    // A fragment that is the whole packet meets no others (RFC 6946).
                    header if header.offset == 0 && !header.more => {
                        (next, view) = (header.next_header, view.skip(FragmentHeader::LEN)?);
                        continue;
                    }
                    header if acceptable => return Ok(Self::Fragment(view.offset(), header)),
                    _ => break,
                },
                HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS => {}
                _ => return Ok(Self::Other),
            }
            let &[following, units, _, segments_left] = view.array()?;
            let len = usize::from(units).saturating_add(1) << 3;
            acceptable &= match next {
                ROUTING => segments_left == 0,
                // The kernel has processed hop-by-hop options, if they come first as they must.
                HOP_BY_HOP => view.offset() == HEADER_LEN,
                _ => options_allow_delivery(view.take(len)?.skip(2)?.bytes()?),
            };
            (next, view) = (following, view.skip(len)?);
        }
        Err(Fault::Malformed)
    }
}

fn may_lead_to_ipv4(next: u8) -> bool {
    matches!(
        next,
        ipv4::IPIP | HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS
    )
}

/// Whether every option may be skipped, as padding and the encapsulation limit may.
fn options_allow_delivery(mut options: &[u8]) -> bool {
    loop {
        options = match *options {
            [] => return true,
            [0, ref rest @ ..] => rest,
            // The two highest bits of a type say what a node that does not know it must do.
            [1..=0x3f, len, ref rest @ ..] => match rest.get(len.into()..) {
                Some(rest) => rest,
                None => return false,
            },
            _ => return false,
        };
    }
}
