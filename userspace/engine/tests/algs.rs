// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Edited streams, against a receiver that puts them together again.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};

use fastrand::Rng;
use sdaftr_engine::alg::{self, Alg, AlgSession, Pinholes};
use sdaftr_engine::counters::Direction::{self, Downstream, Upstream};
use sdaftr_engine::packet::tcp::{Segment, ACK, SYN};
use sdaftr_engine::packet::{ipv4, Packet, Protocol, View};

/// Gives the port 70,000 less the host's, so that edits both grow and shrink.
struct Mirror;

impl Pinholes for Mirror {
    fn host(&self) -> Ipv4Addr {
        Ipv4Addr::new(10, 0, 0, 2)
    }

    fn public(&self) -> Ipv4Addr {
        Ipv4Addr::new(11, 0, 0, 2)
    }

    fn open(&mut self, _: Protocol, port: u16) -> Option<SocketAddrV4> {
        Some(SocketAddrV4::new(
            self.public(),
            (70_000 - u32::from(port)).try_into().ok()?,
        ))
    }

    fn open_pair(&mut self, _: [u16; 2]) -> Option<[u16; 2]> {
        None
    }

    fn inside_port(&self, _: Protocol, _: u16) -> Option<u16> {
        None
    }

    fn join_call(&mut self, _: u16, _: u16) {}
}

fn pass(
    session: &mut AlgSession,
    direction: Direction,
    segment: Segment,
    data: &[u8],
) -> (Segment, Vec<u8>) {
    let parse = |bytes: &[u8]| Packet::parse(View::new(bytes, bytes.len()), false).unwrap();
    let numbers = [0, segment.sequence, segment.acknowledged].map(u32::to_be_bytes);
    let mut bytes = [
        &[0; 20][..],
        &numbers.concat()[..],
        &[0x50, segment.flags, 0, 0, 0, 0, 0, 0],
        data,
    ]
    .concat();
    ipv4::Header::new(Mirror.host(), Mirror.public(), ipv4::TCP, bytes.len())
        .write(&mut bytes)
        .unwrap();
    session.follow(direction, segment, data, Some(&mut Mirror));
    let mut rewrite = alg::Rewrite::default();
    if session.needs_rewrite(direction, &mut rewrite) {
        let mut new = vec![0; rewrite.new_len(&parse(&bytes), &bytes).unwrap().into()];
        rewrite.write(&parse(&bytes), &bytes, &mut new).unwrap();
        bytes = new;
    }
    let (segment, data) = alg::split(&parse(&bytes), &bytes).unwrap();
    (segment, data.to_vec())
}

#[test]
fn any_retransmission_agrees_with_the_first_sending() {
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let start = u32::MAX - rng.u32(..400);
        let at = |offset: usize| start.wrapping_add(offset as u32);
        let segment = |flags, sequence, acknowledged| Segment {
            flags,
            sequence,
            acknowledged,
        };
        let mut session = AlgSession::new(Alg::Ftp, start.wrapping_sub(1));
        pass(
            &mut session,
            Upstream,
            segment(SYN, start.wrapping_sub(1), 0),
            b"",
        );
        let (mut sent, mut expected, mut received) = (Vec::new(), Vec::new(), BTreeMap::new());
        let mut acknowledged = 0;

        for _ in 0..20 {
            let (mut lines, from) = (Vec::new(), sent.len());
            for _ in 0..rng.usize(1..=3) {
                let port = rng.choice([5000, 9999, 35_000, 65_000]).unwrap();
                lines.extend(format!("NOOP\r\nEPRT |1|10.0.0.2|{port}|\r\n").bytes());
                expected.extend(format!("NOOP\r\nEPRT |1|11.0.0.2|{}|\r\n", 70_000 - port).bytes());
            }
            sent.extend(lines);
            let again = (0..5)
                .map(|_| rng.usize(acknowledged..sent.len()))
                .collect::<Vec<_>>();
            let pieces = again
                .into_iter()
                .map(|first| first..rng.usize(first + 1..=sent.len()));
            for piece in std::iter::once(from..sent.len()).chain(pieces) {
                let (seen, data) = pass(
                    &mut session,
                    Upstream,
                    segment(ACK, at(piece.start), 0),
                    &sent[piece],
                );
                for (offset, byte) in (seen.sequence.wrapping_sub(start)..).zip(data) {
                    assert_eq!(*received.entry(offset).or_insert(byte), byte, "seed {seed}");
                }
            }
            assert!(received.values().eq(&expected), "seed {seed}");

            // A part of an edit must never be taken for all of it.
            let mut acknowledge = |offset| {
                pass(&mut session, Downstream, segment(ACK, 0, at(offset)), b"")
                    .0
                    .acknowledged
            };
            assert!(
                (acknowledge(expected.len() - 4).wrapping_sub(start) as usize) < sent.len() - 3
            );
            assert_eq!(acknowledge(expected.len()), at(sent.len()));
            acknowledged = sent.len();
        }
    }
}
