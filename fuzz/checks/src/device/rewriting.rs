// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The changes to a forwarded packet. None may mend a checksum, or spoil one.

use std::net::SocketAddrV4;

use sdaftr_engine::alg;
use sdaftr_engine::counters::Reason;
use sdaftr_engine::nat::{Context, ControlConnection};
use sdaftr_engine::packet::rewrite::{self, End};
use sdaftr_engine::packet::transport::Payload;
use sdaftr_engine::packet::{ipv4, tcp, Packet, Protocol};

use super::{parse_ipv4, Device};
use crate::wire::{checksum, checksum_at, header_len, pseudo_header, residue, set_word, word};

/// The address and the port by which the AFTR knows an end.
pub fn end_of(packet: &Packet, end: End) -> SocketAddrV4 {
    let (address, port) = match end {
        End::Source => (packet.ip.source, packet.payload.source_port()),
        End::Destination => (packet.ip.destination, packet.payload.destination_port()),
    };
    SocketAddrV4::new(address, port.unwrap_or(0))
}

fn rewritten(
    bytes: &[u8],
    mut packet: Packet,
    end: End,
    to: SocketAddrV4,
    finished: bool,
) -> Result<Vec<u8>, Reason> {
    let (mut new, reach) = (bytes.to_vec(), rewrite::reach(&packet));
    rewrite::translate(&mut new[..reach], &mut packet, end, to, finished).map(|()| new)
}

pub fn translate(old: &[u8], packet: Packet, end: End, to: SocketAddrV4) -> Option<Vec<u8>> {
    let quote_at = packet.ip.header_len + 8;
    let mut new = match rewritten(old, packet, end, to, true) {
        Ok(new) => new,
        Err(reason) => {
            assert_eq!(reason, Reason::BadChecksum);
            let quote = &old[quote_at..];
            assert_ne!(checksum(&[&quote[..header_len(quote)]]), 0);
            return None;
        }
    };
    let translated = parse_ipv4(&mut new).expect("a translated packet is sound");
    let other = if end == End::Source {
        End::Destination
    } else {
        End::Source
    };
    assert_eq!(end_of(&translated, other).ip(), end_of(&packet, other).ip());
    assert_eq!(end_of(&translated, end).ip(), to.ip());
    let protocol = match packet.payload {
        Payload::Error(quote) => quote.protocol,
        _ => packet.ip.protocol,
    };
    match Protocol::from_number(protocol).and(packet.payload.ports()) {
        Some(_) => assert_eq!(end_of(&translated, end), to),
        None => assert_eq!(translated.payload.ports(), packet.payload.ports()),
    }
    assert_eq!(residue(&new), residue(old));

    if let Payload::Error(quote) = translated.payload {
        let quoted = if end == End::Source {
            quote.destination
        } else {
            quote.source
        };
        assert_eq!(quoted, *to.ip());
        let (old, new) = (&old[quote_at..], &new[quote_at..]);
        assert_eq!(checksum(&[&new[..header_len(new)]]), 0);
        assert_eq!(residue(new), residue(old));
    } else if packet.is_tcp_or_udp() {
        assert_eq!(end_of(&translated, other), end_of(&packet, other));
        let headers = packet.ip.header_len + packet.payload.header_len();
        assert_eq!(new[headers..], old[headers..]);
        check_offloaded(old, packet, end, to);
    }
    Some(new)
}

/// A checksum that is left to the hardware must stay the sum of the pseudo-header.
fn check_offloaded(bytes: &[u8], packet: Packet, end: End, to: SocketAddrV4) {
    let (mut old, at) = (bytes.to_vec(), checksum_at(bytes).unwrap());
    set_word(&mut old, at, !checksum(&[&pseudo_header(bytes)]));
    let new = rewritten(&old, packet, end, to, false).unwrap();
    let expected = !checksum(&[&pseudo_header(&new)]);
    assert_eq!(word(&new, at) % 0xffff, expected % 0xffff);
}

impl Device {
    pub(super) fn clamp_mss(&self, bytes: &mut [u8], packet: &Packet) {
        let limit = self.rig.settings.mss_limit(&packet.payload);
        let Some(limit) = limit else {
            return;
        };
        assert_eq!(packet.ip.protocol, ipv4::TCP);
        let (old, start) = (bytes.to_vec(), packet.ip.header_len);
        let header = &mut bytes[start..start + packet.payload.header_len()];
        let lowered = tcp::clamp_mss(header, limit, true);
        assert!(!tcp::clamp_mss(header, limit, true));
        assert_eq!(lowered, *bytes != old);
        assert_eq!(residue(bytes), residue(&old));

        let is_in_mss = |at: usize| {
            let is_mss = |at: usize| old[at - 2..at] == [2, 4] && word(&old, at) > limit;
            [at - 1, at]
                .into_iter()
                .any(|at| at + 2 <= old.len() && is_mss(at) && word(bytes, at) == limit)
        };
        let mut options = start + tcp::HEADER_LEN..old.len();
        assert!(options.all(|at| bytes[at] == old[at] || is_in_mss(at)));
    }

    /// Takes a segment through its ALG, if one follows the connection.
    pub(super) fn edit<'a>(
        cx: &Context<'a>,
        control: &ControlConnection<'a>,
        bytes: &mut Vec<u8>,
        packet: &mut Packet,
    ) -> Option<()> {
        let (segment, data) = alg::split(packet, bytes).unwrap();
        if !control.is_followed(cx, segment) {
            return Some(());
        }
        (residue(bytes) == Some(0)).then_some(())?;
        control.follow(cx, segment, data);
        let mut rewrite = alg::Rewrite::default();
        if control.needs_rewrite(cx, &mut rewrite) {
            let mut new = vec![0; rewrite.new_len(packet, bytes)?.into()];
            rewrite.write(packet, bytes, &mut new).unwrap();
            assert_eq!(residue(&new), Some(0));
            let edited = parse_ipv4(&mut new).expect("an edited segment is sound");
            assert_eq!(edited.payload.ports(), packet.payload.ports());
            (*bytes, *packet) = (new, edited);
        }
        Some(())
    }
}
