// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The TCP header (RFC 9293).

use super::checksum::{self, Sum};
use super::transport::Ports;
use super::{field, ipv4, set_field, word, Fault};
use crate::engine::collections::slices::split_mut;

/// The length of a header without options.
pub const HEADER_LEN: usize = 20;

/// The FIN flag.
pub const FIN: u8 = 0x01;
/// The SYN flag.
pub const SYN: u8 = 0x02;
/// The RST flag.
pub const RST: u8 = 0x04;
/// The ACK flag.
pub const ACK: u8 = 0x10;

const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const MAXIMUM_SEGMENT_SIZE: u8 = 2;
const SACK: u8 = 5;
const AUTHENTICATION: u8 = 29;

/// What a header says of the state of its connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Segment {
    /// The flags.
    pub flags: u8,
    /// The sequence number.
    pub sequence: u32,
    /// The acknowledgement number.
    pub acknowledged: u32,
}

impl Segment {
    /// Whether any of these flags is set.
    pub fn has(&self, flags: u8) -> bool {
        self.flags & flags != 0
    }
}

/// The length of the header with its options, and its fields.
#[inline(always)]
pub(super) fn parse(header: &[u8; HEADER_LEN]) -> Result<(u8, Segment), Fault> {
    let segment = Segment {
        flags: header[13],
        sequence: u32::from_be_bytes(field::<4, 4, HEADER_LEN>(header)),
        acknowledged: u32::from_be_bytes(field::<8, 4, HEADER_LEN>(header)),
    };
    match (header[12] >> 4) << 2 {
        0..=19 => Err(Fault::Malformed),
        len => Ok((len, segment)),
    }
}

/// Lowers the MSS in a header to `limit`, and tells whether it did.
///
/// If the checksum is not `finished`, its field holds only the sum of the pseudo-header.
pub fn clamp_mss(header: &mut [u8], limit: u16, finished: bool) -> bool {
    let Some((fixed, bytes)) = header.split_first_chunk_mut::<HEADER_LEN>() else {
        return false;
    };
    // TCP-AO signs the options, so its segments must stay as they are.
    if options(bytes).any(|option| matches!(option, [AUTHENTICATION, ..])) {
        return false;
    }
    // All options are summed again, which also covers an MSS at an odd offset.
    let before = Sum::of(bytes);
    let mut lowered = false;
    for option in options(bytes) {
        if let [MAXIMUM_SEGMENT_SIZE, 4, high, low] = option {
            if u16::from_be_bytes([*high, *low]) > limit {
                [*high, *low] = limit.to_be_bytes();
                lowered = true;
            }
        }
    }
    if lowered && finished {
        let sum = checksum::adjust(word::<16, HEADER_LEN>(fixed), before, Sum::of(bytes));
        set_field::<16, 2, HEADER_LEN>(fixed, sum.to_be_bytes());
    }
    lowered
}

/// Gives a header a new sequence number, moves all that it acknowledges, and clears its checksum.
pub fn renumber(header: &mut [u8], sequence: u32, moved: impl Fn(u32) -> u32) -> Option<()> {
    let (fixed, bytes) = header.split_first_chunk_mut::<HEADER_LEN>()?;
    let moved = |number: [u8; 4]| moved(u32::from_be_bytes(number)).to_be_bytes();
    set_field::<4, 4, HEADER_LEN>(fixed, sequence.to_be_bytes());
    if fixed[13] & ACK != 0 {
        set_field::<8, 4, HEADER_LEN>(fixed, moved(field::<8, 4, HEADER_LEN>(fixed)));
    }
    for option in options(bytes) {
        if let [SACK, _, edges @ ..] = option {
            let edges = edges
                .chunks_exact_mut(4)
                .filter_map(<[u8]>::first_chunk_mut);
            edges.for_each(|edge| *edge = moved(*edge));
        }
    }
    set_checksum(fixed, 0)
}

/// The length of the IPv4 packet that [`write_reset`] writes.
pub const RESET_LEN: usize = ipv4::HEADER_LEN + HEADER_LEN;

/// Writes the reset with which the receiver of a segment with ACK would deny its connection (RFC 9293,
/// section 3.10.7.1). `packet` must hold zeros.
pub fn write_reset(
    about: &ipv4::Header,
    ports: Ports,
    segment: Segment,
    packet: &mut [u8],
) -> Option<()> {
    let ip = ipv4::Header {
        dont_fragment: true,
        ..ipv4::Header::new(about.destination, about.source, ipv4::TCP, RESET_LEN)
    };
    ip.write(packet)?;
    let header = packet.get_mut(ipv4::HEADER_LEN..)?.first_chunk_mut()?;
    set_field::<0, 2, HEADER_LEN>(header, ports.destination.to_be_bytes());
    set_field::<2, 2, HEADER_LEN>(header, ports.source.to_be_bytes());
    set_field::<4, 4, HEADER_LEN>(header, segment.acknowledged.to_be_bytes());
    set_field::<12, 2, HEADER_LEN>(header, [(HEADER_LEN << 2) as u8, RST]);
    let checksum = ip.pseudo_header().and(header).finish();
    set_checksum(header, checksum)
}

/// Sets the checksum of a header.
pub fn set_checksum(header: &mut [u8], checksum: u16) -> Option<()> {
    set_field::<16, 2, HEADER_LEN>(header.first_chunk_mut()?, checksum.to_be_bytes());
    Some(())
}

/// The options, up to the end or to the first that is malformed.
fn options(mut rest: &mut [u8]) -> impl Iterator<Item = &mut [u8]> {
    core::iter::from_fn(move || {
        let len = match *rest {
            [END_OF_OPTIONS, ..] => return None,
            [NO_OPERATION, ..] => 1,
            [_, len @ 2..=u8::MAX, ..] if usize::from(len) <= rest.len() => len.into(),
            _ => return None,
        };
        let (option, after) = split_mut(core::mem::take(&mut rest), len);
        rest = after;
        Some(option)
    })
}
