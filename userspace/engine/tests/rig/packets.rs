// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Packets whose checksums are computed from scratch.

use std::net::{Ipv4Addr, SocketAddrV4};

use sdaftr_engine::packet::tcp::{Segment, SYN};
use sdaftr_engine::packet::Protocol;

fn checksum(bytes: &[u8]) -> [u8; 2] {
    let words = bytes
        .chunks(2)
        .map(|w| u64::from(w[0]) << 8 | u64::from(*w.get(1).unwrap_or(&0)));
    let mut sum: u64 = words.sum();
    while sum > 0xffff {
        sum = (sum >> 16) + (sum & 0xffff);
    }
    (!(sum as u16)).to_be_bytes()
}

pub fn with_checksum(mut bytes: Vec<u8>, at: usize, pseudo_header: &[u8]) -> Vec<u8> {
    let sum = checksum(&[pseudo_header, &bytes].concat());
    bytes[at..at + 2].copy_from_slice(&sum);
    bytes
}

pub fn ipv4(
    source: &Ipv4Addr,
    destination: &Ipv4Addr,
    protocol: u8,
    options: &[u8],
    payload: &[u8],
) -> Vec<u8> {
    let header_len = 20 + options.len();
    let [high, low] = ((header_len + payload.len()) as u16).to_be_bytes();
    let fixed = [
        0x40 | (header_len / 4) as u8,
        0,
        high,
        low,
        0,
        7,
        0x40,
        0,
        64,
        protocol,
        0,
        0,
    ];
    let header = [&fixed[..], &source.octets(), &destination.octets(), options].concat();
    [&with_checksum(header, 10, &[]), payload].concat()
}

/// All of a packet but its ends.
#[derive(Clone, Debug)]
pub struct Content {
    pub protocol: Protocol,
    pub tcp: Segment,
    pub options: Vec<u8>,
    pub data: Vec<u8>,
}

impl Content {
    /// A SYN, a datagram or an echo.
    pub fn new(protocol: Protocol) -> Self {
        Self {
            protocol,
            tcp: Segment {
                flags: SYN,
                ..Segment::default()
            },
            options: Vec::new(),
            data: b"data".to_vec(),
        }
    }

    pub fn segment(flags: u8, sequence: u32, acknowledged: u32) -> Self {
        let tcp = Segment {
            flags,
            sequence,
            acknowledged,
        };
        Self {
            tcp,
            ..Self::new(Protocol::Tcp)
        }
    }

    pub fn up(&self, near: SocketAddrV4, far: SocketAddrV4) -> Vec<u8> {
        self.build(near, far, (8, near.port()))
    }

    pub fn down(&self, far: SocketAddrV4, near: SocketAddrV4) -> Vec<u8> {
        self.build(far, near, (0, near.port()))
    }

    fn build(&self, from: SocketAddrV4, to: SocketAddrV4, (echo_type, id): (u8, u16)) -> Vec<u8> {
        let ports = [from.port().to_be_bytes(), to.port().to_be_bytes()].concat();
        let (header, at) = match self.protocol {
            Protocol::Gre | Protocol::Esp | Protocol::Other => panic!("the protocol has no ports"),
            Protocol::Icmp => (
                [[echo_type, 0], [0, 0], id.to_be_bytes(), [0, 1]].concat(),
                2,
            ),
            Protocol::Udp => (
                [
                    &ports[..],
                    &(8 + self.data.len() as u16).to_be_bytes(),
                    &[0, 0],
                ]
                .concat(),
                6,
            ),
            Protocol::Tcp => {
                let numbers = [
                    self.tcp.sequence.to_be_bytes(),
                    self.tcp.acknowledged.to_be_bytes(),
                ];
                (
                    [
                        &ports[..],
                        &numbers.concat(),
                        &[0x50, self.tcp.flags, 9, 9, 0, 0, 0, 0],
                    ]
                    .concat(),
                    16,
                )
            }
        };
        let (message, protocol) = ([header, self.data.clone()].concat(), self.protocol.number());
        let [high, low] = (message.len() as u16).to_be_bytes();
        let pseudo_header = match self.protocol {
            Protocol::Icmp => Vec::new(),
            _ => [
                from.ip().octets(),
                to.ip().octets(),
                [0, protocol, high, low],
            ]
            .concat(),
        };
        let mut message = with_checksum(message, at, &pseudo_header);
        if self.protocol == Protocol::Udp && message[6..8] == [0, 0] {
            message[6..8].fill(0xff);
        }
        ipv4(from.ip(), to.ip(), protocol, &self.options, &message)
    }
}

/// "Port unreachable" about a packet, with this much of what follows its header.
pub fn error(from: &Ipv4Addr, to: &Ipv4Addr, about: &[u8], quoted: usize) -> Vec<u8> {
    let len = about.len().min(usize::from(about[0] & 15) * 4 + quoted);
    let message = [&[3, 3, 0, 0, 0, 0, 0, 0], &about[..len]].concat();
    ipv4(from, to, 1, &[], &with_checksum(message, 2, &[]))
}
