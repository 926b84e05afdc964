// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Packets from both sides. The input is a device's options, and then a series of steps.

use std::net::SocketAddrV4;

use sdaftr_engine::address::AFTR_IPV4;
use sdaftr_engine::packet::tcp::{ACK, FIN, RST, SYN};
use sdaftr_engine::packet::{ipv4, Protocol};

use crate::device::{pick_b4, subscriber, Device, WHOLE};
use crate::input::{chunk, Input};
use crate::rig::{b4, packets, private, Content, AFTR, SERVER, SHARED};
use crate::samples::{self, with_tcp_options};
use crate::wire::{header_len, hex, seal, set_word};

const UP: u8 = 0;
const DOWN: u8 = 1;
/// Goes down to the source of the last packet that went up.
const REPLY: u8 = 2;
const TUNNEL: u8 = 3;
const WAIT: u8 = 4;

/// Leaves the length and the checksums as they are.
const RAW: u8 = 0x80;

const MAX_STEPS: usize = 32;

/// Checks one input.
pub fn check(input: &[u8]) {
    let mut input = Input(input);
    let device = Device::furnished(input.byte());
    let mut last = Vec::new();
    for _ in 0..MAX_STEPS {
        if input.is_empty() {
            break;
        }
        let ([step, argument], mut bytes) = (input.array(), input.chunk().to_vec());
        let kind = (step & !RAW) % 5;
        if kind == REPLY {
            aim(&mut bytes, &last);
        }
        if step & RAW == 0 && kind != TUNNEL {
            seal(&mut bytes);
        } else if let Some(inner) = bytes.get_mut(argument.into()..).filter(|_| step & RAW == 0) {
            seal(inner);
        }
        match kind {
            UP => last = device.up(pick_b4(argument), bytes).unwrap_or(last),
            DOWN | REPLY => drop(device.down(bytes)),
            TUNNEL => last = device.intercept(&bytes).unwrap_or(last),
            _ => device.rig.wait(u32::from(argument).pow(2)),
        }
    }
    device.finish();
}

fn aim(reply: &mut [u8], sent: &[u8]) -> Option<()> {
    reply.get_mut(16..20)?.copy_from_slice(sent.get(12..16)?);
    let (from, to) = match sent[9] {
        ipv4::TCP | ipv4::UDP => (0, 2),
        ipv4::ICMP => (4, 4),
        _ => return None,
    };
    let (from, to) = (header_len(sent) + from, header_len(reply) + to);
    reply
        .get_mut(to..to + 2)?
        .copy_from_slice(sent.get(from..from + 2)?);
    Some(())
}

fn step(kind: u8, argument: u16, bytes: &[u8]) -> Vec<u8> {
    [vec![kind, argument as u8], chunk(bytes)].concat()
}

/// Cuts a packet after 16 bytes of its payload.
fn fragments(packet: &[u8]) -> [Vec<u8>; 2] {
    [(0x2000, &packet[20..36]), (2, &packet[36..])].map(|(position, payload)| {
        let mut fragment = [&packet[..20], payload].concat();
        set_word(&mut fragment, 6, position);
        fragment
    })
}

/// Inputs to start from.
pub fn seeds() -> Vec<Vec<u8>> {
    use subscriber::{COMPAT, NARROW, POOLED, STRICT};
    let (host, own) = (private(5000), SocketAddrV4::new(SHARED, 1500));
    let mut seeds = Vec::new();
    for (who, near) in [
        (COMPAT, host),
        (COMPAT, SocketAddrV4::new(SHARED, 2100)),
        (STRICT, own),
        (STRICT, SocketAddrV4::new(SHARED, 9)),
        (subscriber::WHOLE, SocketAddrV4::new(WHOLE, 9)),
        (NARROW, host),
        (POOLED, host),
    ] {
        for content in Protocol::ALL.map(Content::new) {
            let (up, down) = (content.up(near, SERVER), content.down(SERVER, near));
            seeds.push(vec![step(UP, who, &up), step(REPLY, 0, &down)]);
        }
    }

    let up = |flags, sequence| Content::segment(flags, sequence, 101).up(host, SERVER);
    let down = |flags, sequence| Content::segment(flags, sequence, 1).down(SERVER, host);
    let options = hex("01 020405b4 0402 030307 0000");
    seeds.push(vec![
        step(UP, COMPAT, &with_tcp_options(up(SYN, 0), &options)),
        step(REPLY, 0, &with_tcp_options(down(SYN | ACK, 100), &options)),
        step(UP, COMPAT, &up(FIN | ACK, 1)),
        step(REPLY, 0, &down(RST, 101)),
        step(WAIT, 20, &[]),
    ]);

    let mut long = Content::new(Protocol::Udp);
    long.data = vec![7; 24];
    let datagram = long.up(own, SERVER);
    let in_parts = |kind, packet| {
        fragments(packet)
            .map(|part| step(kind, STRICT, &part))
            .into()
    };
    seeds.push(in_parts(UP, &datagram));
    let reply = long.down(SERVER, own);
    seeds.push(in_parts(DOWN, &reply));
    long.options = hex("01 070704 00000000");
    seeds.push(vec![step(UP | RAW, STRICT, &long.up(own, SERVER))]);
    let error = packets::error(SERVER.ip(), &SHARED, &datagram, 8);
    seeds.push(vec![step(DOWN, 0, &error)]);

    for (protocol, port) in [
        (Protocol::Udp, 0),
        (Protocol::Udp, 5351),
        (Protocol::Icmp, 0),
    ] {
        let ends = [SHARED, AFTR_IPV4].map(|address| SocketAddrV4::new(address, port));
        seeds.push(vec![step(
            UP,
            STRICT,
            &Content::new(protocol).up(ends[0], ends[1]),
        )]);
    }
    for (protocol, payload) in [
        (ipv4::ESP, "00000100 00000001"),
        (ipv4::GRE, "3001880b 00000800 00000001"),
        (ipv4::SCTP, "05dc01bb 00000000 00000000"),
    ] {
        let packet = |from, to| samples::ipv4(from, to, protocol, &hex(payload));
        let (up, down) = (
            packet(*host.ip(), *SERVER.ip()),
            packet(*SERVER.ip(), SHARED),
        );
        seeds.push(vec![step(UP, COMPAT, &up), step(DOWN, 0, &down)]);
    }

    let tunnel = |next, extensions: &str, inner: &[u8]| {
        let payload = [&hex(extensions), inner].concat();
        let offset = 40 + payload.len() - inner.len();
        (
            offset as u16,
            samples::ipv6(b4(STRICT, 1), AFTR, next, &payload),
        )
    };
    for (next, extensions) in [
        (4, ""),
        (
            0,
            "3c000104 00000000 2b000401 04010100 2c000000 00000000 04000000 00000001",
        ),
    ] {
        let (offset, packet) = tunnel(next, extensions, &datagram);
        seeds.push(vec![step(TUNNEL, offset, &packet)]);
    }
    let parts = [
        ("04000018 00000009", &datagram[24..]),
        ("04000001 00000009", &datagram[..24]),
    ];
    seeds.push(
        parts
            .map(|(header, part)| step(TUNNEL | RAW, 0, &tunnel(44, header, part).1))
            .into(),
    );

    let with_options = |steps: Vec<Vec<u8>>| [vec![0], steps.concat()].concat();
    seeds.into_iter().map(with_options).collect()
}
