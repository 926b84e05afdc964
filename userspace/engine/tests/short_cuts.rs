// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Each short cut, against the general code that it stands in for.

mod model;
mod rig;

use std::net::{Ipv4Addr, SocketAddrV4};

use fastrand::Rng;
use rig::{row, Content, Rig, SERVER};
use sdaftr_engine::packet::checksum::Sum;
use sdaftr_engine::packet::{ipv4, ipv6, Packet, Protocol, View};
use sdaftr_engine::ports::{Form, PortSet, Run};
use sdaftr_engine::table::row::{Row, Selector};
use sdaftr_engine::table::Lookup;
use sdaftr_engine::verdict::fast::{self, Candidate};

#[test]
fn the_plain_parser_agrees_with_the_general_one() {
    let (mut rng, mut accepted) = (Rng::with_seed(1), 0);
    for _ in 0..200_000 {
        let content = Content::new(rng.choice(Protocol::ALL).unwrap());
        let mut bytes = content.up(SocketAddrV4::new(rng.u32(..).into(), rng.u16(..)), SERVER);
        let at = rng.usize(..bytes.len());
        bytes[at] ^= 1 << rng.u8(..8);
        if rng.u8(..4) != 0 {
            bytes[10..12].fill(0);
            let sum = Sum::of(&bytes[..20]).finish();
            bytes[10..12].copy_from_slice(&sum.to_be_bytes());
        }
        let (head, len) = (
            &bytes[..bytes.len() - rng.usize(..2) * rng.usize(..20)],
            bytes.len(),
        );
        if let Some(packet) = Packet::parse_plain(head, len) {
            assert_eq!(Packet::parse(View::new(head, len), false), Ok(packet));
            accepted += 1;
        }
    }
    assert!((40_000..120_000).contains(&accepted), "{accepted}");
}

#[test]
fn a_guessed_row_is_never_a_stale_one() {
    let address = |number: u16| Ipv4Addr::new(198, 18, 0, number as u8);
    let ports = |address: u16, psid| {
        let (length, offset) = (4, address as u8 % 2 * 6);
        PortSet::new(Form::Psid {
            psid,
            length,
            offset,
        })
        .unwrap()
    };
    let all: Vec<Row> = (0..64)
        .map(|n| row(n, address(n / 16), ports(n / 16, n % 16)))
        .collect();
    let (mut rng, mut rig, mut rows) = (Rng::with_seed(2), Rig::new(2, &all), all.clone());
    for _ in 0..40 {
        let gone = rows.swap_remove(rng.usize(..rows.len()));
        if rng.bool() {
            rig.editor
                .remove(&rig.table, &[Selector::from(&gone)], |_, _| {})
                .unwrap();
        } else {
            rows = all.iter().copied().filter(|_| rng.u8(..20) != 0).collect();
            rows[0].prefix_len = rng.u8(56..64);
            rig.load(rows.iter().map(|&row| (row, String::new())));
        }
        for (ipv4, port) in (0..5).flat_map(|n| {
            (0..=u16::MAX)
                .step_by(61)
                .map(move |port| (address(n), port))
        }) {
            let owner = rig.with_context(|cx| cx.table.owner(ipv4, port).map(|entry| entry.row()));
            assert_eq!(
                owner,
                rows.iter().copied().find(|row| row.holds(ipv4, port))
            );
        }
    }
}

#[test]
fn a_batch_finds_the_rows_that_single_look_ups_find() {
    let forms: [fn(u16) -> Form; 3] = [
        |psid| Form::Psid {
            psid,
            length: 4,
            offset: 0,
        },
        |psid| Form::Psid {
            psid,
            length: 4,
            offset: 6,
        },
        |value| Form::Mask {
            mask: 0x8421,
            value: (0..4).map(|bit| (value >> bit & 1) << (5 * bit)).sum(),
        },
    ];
    let mut rng = Rng::with_seed(3);
    let address = |number: u16| Ipv4Addr::new(198, 18, 0, number as u8);
    let all = (0..480).map(|n| {
        row(
            n,
            address(n / 16),
            PortSet::new(forms[usize::from(n / 16 % 3)](n % 16)).unwrap(),
        )
    });
    // The gaps make some guesses wrong.
    let rig = Rig::new(3, &all.filter(|_| rng.u8(..40) != 0).collect::<Vec<_>>());
    rig.with_context(|cx| {
        for _ in 0..500 {
            let ends: Vec<_> = (0..64)
                .map(|_| SocketAddrV4::new(address(rng.u16(..32)), rng.u16(..)))
                .collect();
            let mut lookups: Vec<_> = ends
                .iter()
                .map(|&end| Lookup::new(Some(end).filter(|_| rng.u8(..9) != 0)))
                .collect();
            cx.table.look_up(&mut lookups);
            for (end, lookup) in ends.into_iter().zip(lookups) {
                let [batched, single] = [
                    cx.table.owner_from(lookup, end),
                    cx.table.owner(*end.ip(), end.port()),
                ];
                assert_eq!(
                    batched.map(|entry| entry.row()),
                    single.map(|entry| entry.row())
                );
            }
        }
    });
}

#[test]
fn a_batch_finds_rows_among_unequal_ranges() {
    let mut rng = Rng::with_seed(5);
    for count in [2, 8, 63, 160, 161, 1000] {
        let mut cuts: Vec<u16> = (0..2 * count).map(|_| rng.u16(1..)).collect();
        cuts.sort_unstable();
        cuts.dedup();
        let ranges = cuts.chunks_exact(2).map(|ends| Run {
            first: ends[0],
            last: ends[1],
        });
        let rows: Vec<_> = ranges
            .zip(0..)
            .map(|(range, n)| row(n, rig::SHARED, range.into()))
            .collect();
        Rig::new(5, &rows).with_context(|cx| {
            let ends = (0..=u16::MAX).map(|port| SocketAddrV4::new(rig::SHARED, port));
            let mut lookups: Vec<_> = ends.clone().map(|end| Lookup::new(Some(end))).collect();
            cx.table.look_up(&mut lookups);
            for (end, lookup) in ends.zip(lookups) {
                let owner = rows
                    .iter()
                    .find(|row| row.ports.shape().contains(end.port()));
                assert_eq!(
                    cx.table
                        .owner_from(lookup, end)
                        .map(|entry| entry.row())
                        .as_ref(),
                    owner
                );
            }
        });
    }
}

#[test]
fn the_fast_path_forwards_only_what_the_general_path_forwards_unchanged() {
    let (mut rng, mut taken) = (Rng::with_seed(4), [0; 2]);
    let ports = |psid| {
        PortSet::new(Form::Psid {
            psid,
            length: 1,
            offset: 0,
        })
        .unwrap()
    };
    let rig = Rig::new(
        4,
        &[row(1, rig::SHARED, ports(0)), row(2, rig::SHARED, ports(1))],
    );
    // Subscriber 2 has state.
    rig.send(rig::b4(2, 1), &Content::new(Protocol::Udp), rig::private(9))
        .unwrap();
    for _ in 0..100_000 {
        let content = Content::new(rng.choice([Protocol::Tcp, Protocol::Udp]).unwrap());
        let remote = rng.choice([
            *SERVER.ip(),
            *SERVER.ip(),
            rig::SHARED,
            Ipv4Addr::LOCALHOST,
            Ipv4Addr::new(192, 0, 0, 1),
        ]);
        let (own, remote) = (
            SocketAddrV4::new(rig::SHARED, rng.u16(..)),
            SocketAddrV4::new(remote.unwrap(), rng.u16(..)),
        );
        let candidate = |bytes: &[u8]| Candidate {
            packet: Packet::parse_plain(bytes, bytes.len()).unwrap(),
            segment_size: 0,
        };
        let (up, down, b4) = (
            content.up(own, remote),
            content.down(remote, own),
            rig::b4(rng.u16(1..4), 1),
        );
        let outer = ipv6::Header::toward(
            ipv6::Tunnel {
                b4: rig::AFTR,
                aftr: b4,
            },
            0,
        );
        let (rewrite, tunnel) = rig.with_context(|cx| {
            let row = cx.table.owner(rig::SHARED, own.port()).unwrap();
            (
                fast::upstream(cx, &outer, &candidate(&up), row),
                fast::downstream(cx, &candidate(&down), row),
            )
        });
        if rewrite.is_some() {
            assert_eq!(rig.up(b4, up.clone()), Ok(up));
            taken[0] += 1;
        }
        if let Some(tunnel) = tunnel {
            assert_eq!(rig.down(down.clone()), Ok((tunnel.b4, down)));
            taken[1] += 1;
        }
    }
    assert!(taken.iter().all(|&count| count > 5000), "{taken:?}");
}

#[test]
fn a_lower_ttl_has_the_checksum_of_a_fresh_sum() {
    let bytes = Content::new(Protocol::Udp).up(SERVER, SERVER);
    let with_checksum = |mut header: [u8; 20]| {
        header[10..12].fill(0);
        let sum = Sum::of(&header).finish();
        header[10..12].copy_from_slice(&sum.to_be_bytes());
        header
    };
    for identifier in 0..=u16::MAX {
        let mut header: [u8; 20] = bytes[..20].try_into().unwrap();
        header[4..6].copy_from_slice(&identifier.to_be_bytes());
        let mut forwarded = with_checksum(header);
        ipv4::decrease_ttl(&mut forwarded);
        header[8] -= 1;
        assert_eq!(forwarded, with_checksum(header));
    }
}
