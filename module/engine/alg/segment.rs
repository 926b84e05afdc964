// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Writes a segment of a connection that has been edited.

use super::Stream;
use crate::engine::packet::transport::Payload;
use crate::engine::packet::{ipv4, tcp, Packet};

/// The edits of a segment's own direction, and those of the direction that the segment
/// acknowledges.
#[derive(Default)]
pub struct Rewrite {
    pub(super) own: Stream,
    pub(super) other: Stream,
}

/// The fields of a TCP packet, and its data.
pub fn split<'a>(packet: &Packet, bytes: &'a [u8]) -> Option<(tcp::Segment, &'a [u8])> {
    let Payload::Transport {
        tcp, header_len, ..
    } = packet.payload
    else {
        return None;
    };
    Some((
        tcp,
        bytes
            .get(packet.ip.header_len..)?
            .get(header_len.into()..)?,
    ))
}

impl Rewrite {
    /// The length that the packet will have.
    pub fn new_len(&self, packet: &Packet, bytes: &[u8]) -> Option<u16> {
        let (segment, data) = split(packet, bytes)?;
        let mut len = bytes.len().checked_sub(data.len())?;
        self.own.splice(first_of(segment), data, |piece| {
            len = len.saturating_add(piece.len())
        });
        len.try_into().ok()
    }

    /// Fills `new`, whose length is from [`Self::new_len`], with the edited packet and its
    /// checksums.
    pub fn write(&self, packet: &Packet, bytes: &[u8], new: &mut [u8]) -> Option<()> {
        let (segment, data) = split(packet, bytes)?;
        let mut places = new.iter_mut();
        let mut append = |piece: &[u8]| {
            piece
                .iter()
                .zip(&mut places)
                .for_each(|(byte, place)| *place = *byte)
        };
        append(bytes.get(..bytes.len().checked_sub(data.len())?)?);
        self.own.splice(first_of(segment), data, append);

        let ip = ipv4::Header {
            total_len: new.len(),
            ..packet.ip
        };
        ip.write(new)?;
        let transport = new.get_mut(ip.header_len..)?;
        let header = transport.get_mut(..packet.payload.header_len())?;
        tcp::renumber(header, self.own.for_receiver(segment.sequence), |number| {
            self.other.for_sender(number)
        })?;
        let checksum = ip.pseudo_header().and(transport).finish();
        tcp::set_checksum(transport, checksum)
    }
}

fn first_of(segment: tcp::Segment) -> u32 {
    segment.sequence.wrapping_add(segment.has(tcp::SYN).into())
}
