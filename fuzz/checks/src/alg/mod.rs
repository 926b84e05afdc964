// SPDX-License-Identifier: GPL-2.0 OR MIT

//! FTP, RTSP and PPTP through the NAT. The input is a connection, and what its two ends do.

mod connection;
mod stream;

use std::net::{Ipv4Addr, SocketAddrV4};

use sdaftr_engine::nat::Kind;
use sdaftr_engine::packet::{ipv4, Protocol};

use crate::device::{pick_b4, subscriber, Device};
use crate::input::{chunk, Input};
use crate::rig::{self, private, Content};
use crate::samples;
use crate::wire::{hex, long, word};
use connection::{segment, Connection, CLIENT, SERVER};

const FTP: u16 = 21;
const RTSP: u16 = 554;
const PPTP: u16 = 1723;
const PORTS: [u16; 3] = [FTP, RTSP, PPTP];

const SEND: u8 = 0;
/// Sends what never reaches the device.
const LOSE: u8 = 1;
const RESEND: u8 = 2;
const ACKNOWLEDGE: u8 = 3;
/// Sends the last bytes that have arrived, so that a server can repeat the ports that it was told.
const REPEAT: u8 = 4;
const SWITCH_OFF: u8 = 5;
/// From here on, segments keep to no rules.
const FORGE: u8 = 6;

const MAX_STEPS: usize = 48;

/// Checks one input.
pub fn check(input: &[u8]) {
    let mut input = Input(input);
    let (device, b4) = (Device::furnished(input.byte()), pick_b4(input.byte()));
    let server = SocketAddrV4::new(*rig::SERVER.ip(), input.pick(&PORTS));
    let starts = [input.array(), input.array()].map(u32::from_be_bytes);
    let Some(mut connection) = Connection::open(device, b4, server, starts) else {
        return;
    };
    let mut steps = 0..MAX_STEPS;
    while !input.is_empty() && steps.next().is_some() && take_step(&mut connection, &mut input) {}

    for from in [CLIENT, SERVER] {
        let received = connection.drain(from);
        check_edits(&connection, from, &received);
    }
    check_openings(&connection);
    while !input.is_empty() && steps.next().is_some() {
        forge(&connection, &mut input);
    }
    connection.device.finish();
}

/// Returns whether the ends go on keeping to the rules.
fn take_step(connection: &mut Connection, input: &mut Input<'_>) -> bool {
    let step = input.byte();
    let (kind, from) = ((step >> 1) % 7, usize::from(step & 1));
    let heard = connection.streams[from ^ 1].in_order();
    let stream = &mut connection.streams[from];
    let len = stream.sent.len();
    let mut within = |first, last| first + usize::from(input.word()) % (last - first + 1);
    match kind {
        RESEND => {
            let first = within(0, len);
            connection.transmit(from, first..within(first, len));
        }
        ACKNOWLEDGE => {
            let offset = within(stream.acknowledged, stream.in_order().len());
            let edge = within(offset, stream.highest());
            connection.acknowledge(from, offset, edge);
        }
        SEND | LOSE | REPEAT => {
            match kind {
                REPEAT => stream
                    .sent
                    .extend(heard[within(0, heard.len())..].iter().take(500)),
                _ => stream.sent.extend(input.chunk()),
            }
            let new = len..stream.sent.len();
            if kind != LOSE {
                connection.transmit(from, new);
            }
        }
        SWITCH_OFF => {
            let settings = &mut connection.device.rig.settings;
            (settings.alg_ftp, settings.alg_rtsp) = (false, false);
        }
        _ => return false,
    }
    true
}

fn forge(connection: &Connection, input: &mut Input<'_>) {
    let (from, flags) = (input.pick(&[CLIENT, SERVER]), input.byte());
    let [sequence, acknowledged] = [from, from ^ 1].map(|end| {
        let stream = &connection.streams[end];
        stream
            .number(stream.sent.len())
            .wrapping_add(u32::from_le_bytes(input.array()))
    });
    let options = input.chunk();
    let options = &options[..options.len().min(40) & !3];
    connection.pass(
        from,
        &segment(flags, sequence, acknowledged, input.chunk()),
        options,
    );
}

/// Only numbers may change, and FTP's must lead to the end that the client has named.
fn check_edits(connection: &Connection, from: usize, received: &[u8]) {
    let sent = &connection.streams[from].sent;
    let is_kept = |byte: &&u8| !byte.is_ascii_digit() && **byte != b'-';
    match (connection.server.port(), from) {
        (PPTP, _) => return assert_eq!(received.len(), sent.len()),
        (FTP, SERVER) => return assert_eq!(received, sent),
        _ => assert!(received
            .iter()
            .filter(is_kept)
            .eq(sent.iter().filter(is_kept))),
    }
    let [sent, received] = [sent, received].map(|text| text.split(|&byte| byte == b'\n'));
    let edited = sent.zip(received).filter(|(old, new)| old != new);
    for (old, new) in edited.filter(|_| connection.server.port() == FTP).take(4) {
        let data = SocketAddrV4::new(*connection.server.ip(), 20);
        let syn = Content::new(Protocol::Tcp).down(data, named_end(new));
        let (_, arrived) = connection.device.down(syn).expect("the port is open");
        let reached = SocketAddrV4::new(long(&arrived, 16).into(), word(&arrived, 22));
        assert_eq!(reached, named_end(old));
    }
}

/// That of PORT or EPRT.
fn named_end(line: &[u8]) -> SocketAddrV4 {
    let words = String::from_utf8_lossy(line);
    let numbers = words.split(|c: char| !c.is_ascii_digit());
    let numbers: Vec<u16> = numbers.filter_map(|digits| digits.parse().ok()).collect();
    let (octets, port) = match line[0].to_ascii_uppercase() {
        b'P' => (&numbers[..4], numbers[4] << 8 | numbers[5]),
        _ => (&numbers[1..5], numbers[5]),
    };
    SocketAddrV4::new(
        Ipv4Addr::from([0, 1, 2, 3].map(|at| octets[at] as u8)),
        port,
    )
}

/// An ALG may open only the client's own high ports, and only to its server.
fn check_openings(connection: &Connection) {
    let Connection { device, b4, .. } = connection;
    let (host, server) = (*private(0).ip(), *connection.server.ip());
    let mappings = device.rig.mappings();
    for mapping in mappings
        .iter()
        .filter(|mapping| mapping.kind == Kind::Related)
    {
        let (inside, outside) = (mapping.inside, mapping.outside);
        device.assert_owns(*b4, *outside.ip(), Some(outside.port()));
        assert_eq!(*inside.ip(), host);
        let from = |remote| match mapping.protocol {
            Protocol::Gre => gre(remote, *outside.ip(), outside.port()),
            protocol => Content::new(protocol).down(SocketAddrV4::new(remote, 9), outside),
        };
        let reaches = |remote| {
            let arrived = device.down(from(remote));
            arrived.is_some_and(|(_, packet)| long(&packet, 16) == host.to_bits())
        };
        assert!(reaches(server));
        if outside != connection.public {
            assert!(!reaches(Ipv4Addr::new(203, 0, 113, 66)));
        }
        match mapping.protocol {
            Protocol::Gre => drop(device.up(*b4, gre(host, server, 9))),
            _ => assert!(inside.port() >= 1024),
        }
    }
}

fn gre(from: Ipv4Addr, to: Ipv4Addr, call: u16) -> Vec<u8> {
    samples::ipv4(
        from,
        to,
        ipv4::GRE,
        &hex(&format!("2001880b 0000{call:04x}")),
    )
}

/// Inputs to start from.
pub fn seeds() -> Vec<Vec<u8>> {
    let step = |kind: u8, from: usize, rest: &[u8]| [&[kind << 1 | from as u8], rest].concat();
    let send = |from, data: &[u8]| step(SEND, from, &chunk(data));
    let pptp = |kind: &str, ids: &str| hex(&format!("0010 0001 1a2b3c4d {kind} 0000 {ids}"));
    let setup = b"SETUP rtsp://a/b RTSP/1.0\r\n\
        Transport: RTP/AVP;destination=10.0.0.2;client_port=50000-50001,RTP/AVP;client_port=6000\r\n\r\n";
    let ports = b"PORT 10,0,0,2,200,100\r\nEPRT |1|10.0.0.2|5001|\r\n";
    let alg_sessions = [
        (FTP, vec![send(SERVER, b"220\r\n"), send(CLIENT, ports)]),
        (
            FTP,
            vec![
                send(CLIENT, &ports.repeat(3)),
                step(LOSE, CLIENT, &chunk(ports)),
            ],
        ),
        (
            RTSP,
            vec![send(CLIENT, setup), step(REPEAT, SERVER, &[0, 0])],
        ),
        (
            PPTP,
            vec![
                send(CLIENT, &pptp("0007", "0005 0001")),
                send(SERVER, &pptp("0008", "0009 0fa0")),
                send(SERVER, &pptp("000f", "0fa1 0000")),
                send(CLIENT, &pptp("000c", "0005 0000")),
            ],
        ),
    ];
    let mut seeds = Vec::new();
    for (port, steps) in alg_sessions {
        for who in [subscriber::COMPAT, subscriber::NARROW, subscriber::POOLED] {
            let alg = PORTS.iter().position(|&other| other == port).unwrap();
            let parts = [
                vec![0, who as u8, alg as u8],
                hex("fffffff0 7ffffff0"),
                steps.concat(),
                step(RESEND, CLIENT, &[0, 9, 0, 20]),
                step(ACKNOWLEDGE, CLIENT, &[0, 40, 0, 3]),
                steps.concat(),
                step(
                    FORGE,
                    CLIENT,
                    &hex("00 11 00000000 00000000 0004 01010101 0001 0a"),
                ),
            ];
            seeds.push(parts.concat());
        }
    }
    seeds
}
