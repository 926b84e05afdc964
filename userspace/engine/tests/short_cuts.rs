// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Each fast path, against the general code that it stands in for.

mod model;
mod rig;

use std::net::{Ipv4Addr, SocketAddrV4};

use fastrand::Rng;
use rig::{row, Content, Rig, SERVER};
use sdaftr_engine::nat::Protocol;
use sdaftr_engine::packet::checksum::Sum;
use sdaftr_engine::packet::{Packet, View};
use sdaftr_engine::ports::{Form, PortSet};
use sdaftr_engine::row::{Row, Selector};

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
