// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Prefix rows, lists of prefixes and softwires.

mod model;
mod rig;

use std::net::{Ipv4Addr, Ipv6Addr};

use fastrand::Rng;
use rig::{b4, private, row, Content, Rig, SERVER, SHARED};
use sdaftr_engine::collections::prefix_set::PrefixSet;
use sdaftr_engine::counters::Reason;
use sdaftr_engine::packet::Protocol;
use sdaftr_engine::platform::ReadGuard;
use sdaftr_engine::ports::{Form, PortSet};
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::table::row::Row;
use sdaftr_engine::table::{Error, RowBatch};

/// Addresses that differ in 14 bits around the middle, where the two words meet.
fn any_address(rng: &mut Rng) -> Ipv6Addr {
    Ipv6Addr::from((0x2001_0db8 << 96) | (rng.u128(..1 << 14) << 57))
}

fn holds(first: Ipv6Addr, len: u8, address: Ipv6Addr) -> bool {
    (u128::from(first) ^ u128::from(address)).leading_zeros() >= len.into()
}

#[test]
fn a_list_holds_what_any_of_its_prefixes_holds() {
    let (mut rng, set, mut members) = (Rng::with_seed(1), PrefixSet::default(), Vec::new());
    for _ in 0..300 {
        match rng.u8(..3) {
            0 if !members.is_empty() => {
                let gone = members[rng.usize(..members.len())];
                members.retain(|&member| member != gone);
                set.set(gone, false).unwrap();
            }
            _ => {
                members.push(Prefix::new(any_address(&mut rng), rng.u8(61..72)));
                set.set(members[members.len() - 1], true).unwrap();
            }
        }
        for address in (0..200).map(|_| any_address(&mut rng)) {
            let is_held = members
                .iter()
                .any(|member| holds(member.address(), member.length(), address));
            assert_eq!(set.contains(address, &ReadGuard::new()), is_held);
        }
    }
}

#[test]
fn no_prefix_row_holds_another_subscriber_and_each_is_found() {
    let (mut rng, mut rig, mut rows) = (Rng::with_seed(2), Rig::new(2, &[]), Vec::<Row>::new());
    for port in 0..2500 {
        let mut new = row(0, SHARED, model::range(port, port));
        (new.b4, new.prefix_len) = match rng.choice(&rows).filter(|_| rng.u8(..5) == 0) {
            Some(old) => (old.b4, old.prefix_len),
            None => (
                any_address(&mut rng),
                rng.choice([64, 68, 69, 70, 128]).unwrap(),
            ),
        };
        let clashes = |old: &Row| {
            (old.b4, old.prefix_len) != (new.b4, new.prefix_len)
                && holds(old.b4, old.prefix_len.min(new.prefix_len), new.b4)
        };
        let (mut batch, is_load) = (RowBatch::default(), port % 10 == 0);
        for row in rows.iter().filter(|_| is_load).chain([&new]) {
            batch.push(*row, "").unwrap();
        }
        let result = match is_load {
            true => rig.editor.load(&rig.table, &batch, |_| {}),
            false => rig.editor.add(&rig.table, &batch),
        };
        assert_eq!(
            matches!(result, Err(Error::Nested(..))),
            rows.iter().any(clashes)
        );
        rows.extend(result.ok().map(|()| new));
    }
    assert!((1000..2400).contains(&rows.len()), "{}", rows.len());
    for address in (0..20_000).map(|_| any_address(&mut rng)) {
        let first = rows
            .iter()
            .find(|row| holds(row.b4, row.prefix_len, address));
        assert_eq!(
            rig.with_context(|cx| cx.table.locate(address).map(|e| e.row())),
            first.copied()
        );
    }
}

#[test]
fn a_bare_psid_row_starts_at_the_address_of_rfc_7596() {
    let ports = PortSet::new(Form::Psid {
        psid: 0x34,
        length: 8,
        offset: 6,
    })
    .unwrap();
    let mut row = row(0, Ipv4Addr::new(192, 0, 2, 18), ports);
    row.b4 = "2001:db8:12:3400::".parse().unwrap();
    assert_eq!(
        row.configured_b4(),
        "2001:db8:12:3400:0:c000:212:34".parse().ok()
    );
    row.ports = model::range(1, 2);
    assert_eq!(row.configured_b4(), None);
}

#[test]
fn softwires_are_limited_and_keep_their_mappings_apart() {
    let mut rig = Rig::new(3, &[row(1, SHARED, model::range(2000, 2999))]);
    (rig.settings.max_softwires, rig.settings.udp_timeout) = (2, 9999);
    let udp = Content::new(Protocol::Udp);
    let send = |rig: &Rig, host| rig.send(b4(1, host), &udp, private(5000));
    let receiver = |rig: &Rig, outside| rig.down(udp.down(SERVER, outside)).map(|(b4, _)| b4);

    let (first, second) = (send(&rig, 1).unwrap(), send(&rig, 2).unwrap());
    assert_eq!(
        [receiver(&rig, first), receiver(&rig, second)],
        [Ok(b4(1, 1)), Ok(b4(1, 2))]
    );

    assert_eq!(
        (send(&rig, 3), receiver(&rig, first)),
        (Ok(first), Ok(b4(1, 3)))
    );
    rig.wait(1800);
    assert_eq!(send(&rig, 4), Err(Reason::SoftwireLimit));
    rig.wait(1);
    assert_eq!(send(&rig, 4), Ok(second));
    assert_eq!(send(&rig, 1), Ok(first));

    rig.settings.max_softwires = 1;
    rig.nat.note_change();
    assert_eq!(
        [receiver(&rig, first), receiver(&rig, second)],
        [Ok(b4(1, 1)), Err(Reason::NoMapping)]
    );
}
