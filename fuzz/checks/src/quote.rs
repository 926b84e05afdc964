// SPDX-License-Identifier: GPL-2.0 OR MIT

//! ICMP and ICMPv6 errors. The input has a packet of each direction, and errors that quote them.
//!
//! The quotes are taken from what the device has forwarded, so that they match its mappings.

use std::net::{Ipv4Addr, SocketAddrV4};

use sdaftr_engine::address::AFTR_IPV4;
use sdaftr_engine::packet::{ipv4, ipv6, Protocol};
use sdaftr_protocols::restricted::{probe, Refusal};

use crate::device::{pick_b4, subscriber, Device};
use crate::input::{chunk, Input};
use crate::rig::{private, Content, AFTR, SERVER, SHARED};
use crate::samples;
use crate::wire::{checksum, header_len, hex, long, seal, seal_header, word};

const ROUTER: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
const PORT_RESTRICTED: u8 = 253;

/// An error, apart from the packet that it is about.
struct Error<'a> {
    header: [u8; 8],
    len: usize,
    /// Is XORed onto the quote.
    damage: &'a [u8],
    keeps_checksum: bool,
}

impl<'a> Error<'a> {
    fn read(input: &mut Input<'a>) -> Self {
        Self {
            header: input.array(),
            len: input.word().into(),
            keeps_checksum: input.byte() & 1 != 0,
            damage: input.chunk(),
        }
    }

    fn about(&self, packet: &[u8]) -> Vec<u8> {
        let mut quote = packet[..self.len.min(packet.len())].to_vec();
        quote
            .iter_mut()
            .zip(self.damage)
            .for_each(|(byte, bits)| *byte ^= bits);
        if !self.damage.is_empty() && !self.keeps_checksum {
            seal_header(&mut quote);
        }
        [&self.header[..], &quote].concat()
    }

    /// Sent to the source of `packet`.
    fn sent_by(&self, source: Ipv4Addr, packet: &[u8]) -> Vec<u8> {
        samples::ipv4(
            source,
            long(packet, 12).into(),
            ipv4::ICMP,
            &self.about(packet),
        )
    }

    /// An undamaged quote must come out as its sender knows it.
    fn check_arrival(&self, arrived: &[u8], original: &[u8]) {
        let quote = &arrived[header_len(arrived) + 8..];
        let is_error = [3, 4, 11, 12].contains(&arrived[header_len(arrived)]);
        let has_ports = [ipv4::TCP, ipv4::UDP].contains(&original[9]);
        let at = header_len(original);
        if self.damage.is_empty() && is_error && has_ports && quote.len() >= at + 4 {
            assert_eq!(quote[12..20], original[12..20]);
            assert_eq!(quote[at..at + 4], original[at..at + 4]);
        }
    }
}

/// Checks one input.
pub fn check(input: &[u8]) {
    check_refusal(input);
    let mut input = Input(input);
    let (device, b4) = (Device::furnished(input.byte()), pick_b4(input.byte()));
    let mut sent = input.chunk().to_vec();
    let [remote, local, tunnel, refusal] = [(); 4].map(|()| Error::read(&mut input));
    let extension = input.chunk();
    seal(&mut sent);
    if sent.len() < 20 {
        return;
    }
    check_refusal(&refusal.sent_by(AFTR_IPV4, &sent));
    let Some(public) = device.up(b4, sent.clone()) else {
        return device.finish();
    };
    let reply = turned(&public);
    let delivered = device.down(reply.clone());

    // No error may start or end anything (RFC 5508, REQ-6).
    let before = device.totals();
    if let Some((_, arrived)) = device.down(remote.sent_by(ROUTER, &public)) {
        remote.check_arrival(&arrived, &sent);
    }
    if let Some((b4, delivered)) = delivered {
        let host = long(&delivered, 16).into();
        if let Some(arrived) = device.up(b4, local.sent_by(host, &delivered)) {
            local.check_arrival(&arrived, &reply);
        }
        let next = if extension.is_empty() {
            ipv4::IPIP
        } else {
            ipv6::FRAGMENT
        };
        let message = tunnel.about(&delivered);
        let (header, quote) = message.split_at(8);
        let quote = samples::ipv6(AFTR, b4, next, &[extension, quote].concat());
        let error = samples::ipv6(b4, AFTR, ipv6::ICMPV6, &[header, &quote].concat());
        if let Some(arrived) = device.intercept(&error).filter(|_| extension.is_empty()) {
            tunnel.check_arrival(&arrived, &reply);
        }
    }
    if [remote, local]
        .iter()
        .all(|error| [3, 11].contains(&error.header[0]))
    {
        assert_eq!(device.totals(), before);
    }
    device.finish();
}

/// The packet with its ends swapped.
fn turned(packet: &[u8]) -> Vec<u8> {
    let (mut reply, at) = (packet.to_vec(), header_len(packet));
    reply[12..20].rotate_left(4);
    match packet[9] {
        ipv4::TCP | ipv4::UDP => reply[at..at + 4].rotate_left(2),
        ipv4::ICMP => reply[at] ^= 8,
        _ => {}
    }
    seal(&mut reply);
    reply
}

/// What a B4 takes its ports from must be the AFTR's, whole, and about a packet of its own.
fn check_refusal(packet: &[u8]) {
    let Some(refusal) = Refusal::read(packet, PORT_RESTRICTED) else {
        return;
    };
    let message = &packet[header_len(packet)..];
    assert_eq!(long(packet, 12), AFTR_IPV4.to_bits());
    assert_eq!(checksum(&[message]), 0);
    assert_eq!(refusal.source.ip().to_bits(), long(packet, 16));
    assert_eq!(
        refusal.source.port(),
        word(message, 8 + header_len(&message[8..]))
    );
    assert!(matches!(refusal.protocol, Protocol::Tcp | Protocol::Udp));
    match refusal.ports {
        Some(run) => assert!(run.first <= run.last && message[0] == PORT_RESTRICTED),
        None => assert_eq!(message[..2], [3, 13]),
    }
}

/// Inputs to start from.
pub fn seeds() -> Vec<Vec<u8>> {
    use subscriber::{COMPAT, POOLED, STRICT, WHOLE};
    let seed = |who: u16, packet: &[u8], len: u8, extension: &str| {
        let error = |header: &str| [hex(header), vec![0, len, 0], chunk(&[])].concat();
        let parts = [
            vec![0, who as u8],
            chunk(packet),
            error("0b000000 00000000"),
            error("03030000 00000000"),
            error("02000000 00000500"),
            error(&format!("fd{:02x}0000 040007ff", packet[9])),
            chunk(&hex(extension)),
        ];
        parts.concat()
    };
    let mut seeds = Vec::new();
    for protocol in Protocol::ALL {
        let packet = |near| Content::new(protocol).up(near, SERVER);
        seeds.extend([
            seed(COMPAT, &packet(private(5000)), 255, ""),
            seed(POOLED, &packet(private(5000)), 28, "04000001 00000009"),
            seed(STRICT, &packet(SocketAddrV4::new(SHARED, 1500)), 28, ""),
            seed(STRICT, &probe(SHARED, protocol, 7).unwrap(), 28, ""),
        ]);
    }
    // SCTP from a private host, whose row has a whole address.
    let sctp = samples::ipv4(*private(0).ip(), *SERVER.ip(), ipv4::SCTP, &[7; 12]);
    seeds.push(seed(WHOLE, &sctp, 255, ""));
    seeds
}
