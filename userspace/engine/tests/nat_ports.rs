// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The choice of ports, and the pool's blocks.

mod model;
mod rig;

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddrV4};

use fastrand::Rng;
use rig::{b4, private, row, Content, Rig, SHARED};
use sdaftr_engine::counters::Reason;
use sdaftr_engine::nat::{Holder, Kind, Outbound};
use sdaftr_engine::packet::Protocol;
use sdaftr_engine::ports::{Form, PortSet};

fn port_for(rig: &Rig, inside: SocketAddrV4) -> Result<u16, Reason> {
    let sent = rig.send(b4(1, 1), &Content::new(Protocol::Udp), inside);
    sent.map(|outside| outside.port())
}

#[test]
fn every_port_of_any_set_is_given_once() {
    let mut rng = Rng::with_seed(1);
    for seed in 0..60 {
        let set = model::any_set(&mut rng);
        let rig = Rig::new(seed, &[row(1, SHARED, set)]);
        let mut given: Vec<_> = (0..=u16::MAX)
            .map_while(|n| port_for(&rig, private(n)).ok())
            .collect();
        assert_eq!(port_for(&rig, private(u16::MAX)), Err(Reason::NoFreePort));
        given.sort_unstable();
        assert!(
            given
                .into_iter()
                .eq(model::members(set).into_iter().filter(|&port| port != 0)),
            "{set:?}"
        );
        rig.wait(301);
        rig.assert_no_state();
    }
}

#[test]
fn class_and_parity_are_kept_while_the_set_allows() {
    let rows = [
        row(1, SHARED, model::range(1000, 1099)),
        row(1, SHARED, model::range(5000, 5099)),
    ];
    let rig = Rig::new(2, &rows);
    let kinds = |insides: &mut dyn Iterator<Item = u16>| {
        let ports = insides.map(|port| port_for(&rig, private(port)).unwrap());
        ports
            .map(|port| (port < 1024, port % 2))
            .collect::<BTreeSet<_>>()
    };
    assert_eq!(kinds(&mut (1..).step_by(2).take(12)), [(true, 1)].into());
    assert_eq!(
        kinds(&mut (2000..).step_by(2).take(88)),
        [(false, 0)].into()
    );
    assert_eq!(
        kinds(&mut (3000..).step_by(2).take(88)),
        [(false, 1)].into()
    );
    assert_eq!(kinds(&mut (4001..).take(12)), [(true, 0)].into());
}

#[test]
fn ports_are_spread_evenly_over_the_runs_of_a_set() {
    let set = PortSet::new(Form::Psid {
        psid: 52,
        length: 8,
        offset: 6,
    })
    .unwrap();
    let mut counts = [0; 64];
    let rig = Rig::new(3, &[row(1, SHARED, set)]);
    for _ in 0..630 {
        (2000..2010).for_each(|port| {
            counts[usize::from(port_for(&rig, private(port)).unwrap() >> 10)] += 1
        });
        rig.wait(301);
    }
    assert!(
        counts[1..].iter().all(|count| (60..140).contains(count)),
        "{counts:?}"
    );
}

#[test]
fn system_ports_of_a_whole_address_are_spread_too() {
    let rig = Rig::new(6, &[row(1, SHARED, model::range(0, u16::MAX))]);
    let words: BTreeSet<_> = (1..60)
        .map(|port| port_for(&rig, private(port)).unwrap() / 64)
        .collect();
    assert!(words.len() > 12 && words.last() < Some(&16), "{words:?}");
}

#[test]
fn a_row_that_was_just_replaced_makes_no_state() {
    let (old, mut rig) = (row(1, SHARED, model::range(2000, 2999)), Rig::new(7, &[]));
    let stale = Rig::new(7, &[row(2, SHARED, model::range(1, 1)), old]);
    rig.load([(old, "new owner".into())].into_iter());
    let passed = stale.with_context(|before| {
        let holder = Holder::Row(before.table.owner(SHARED, 2000).unwrap());
        let packet = Outbound {
            holder,
            is_owned: true,
            may_start: true,
            is_tentative: false,
            b4: b4(1, 2),
            flow: None,
        };
        rig.with_context(|now| packet.translate(now).map(|_| ()))
    });
    assert_eq!(passed, Err(Reason::UnknownB4));
    rig.assert_no_state();
}

#[test]
fn a_stateful_row_lets_its_cpe_claim_ports() {
    let rig = Rig::new(4, &[row(1, SHARED, model::range(2000, 2002))]);
    let public = |port| SocketAddrV4::new(SHARED, port);
    assert_eq!(port_for(&rig, public(2000)), Ok(2000));
    rig.assert_no_state();

    let taken = port_for(&rig, public(9)).unwrap();
    let free = (2000..).find(|&port| port != taken).unwrap();
    assert_eq!(port_for(&rig, public(free)), Ok(free));
    assert_eq!(port_for(&rig, public(taken)), Ok(6003 - free - taken));
    assert_eq!(
        rig.mappings()
            .iter()
            .filter(|mapping| mapping.kind == Kind::Claimed)
            .count(),
        1
    );

    // The claim is fresh, but it ends with the last translation.
    rig.wait(200);
    assert_eq!(port_for(&rig, public(free)), Ok(free));
    rig.wait(101);
    rig.assert_no_state();
}

#[test]
fn every_block_of_the_pool_is_lent_once() {
    let mut rig = Rig::new(5, &[]);
    rig.settings.block_size = 1000;
    rig.add_pool(Ipv4Addr::new(198, 51, 100, 0), 29);
    let send = |subscriber| {
        rig.send(
            b4(subscriber, 1),
            &Content::new(Protocol::Udp),
            private(5000),
        )
    };
    let blocks: BTreeSet<_> = (0..8 * 64)
        .map(|n| send(n).unwrap())
        .map(|end| (*end.ip(), (end.port() - 1024) / 1000))
        .collect();
    assert_eq!(
        (blocks.len(), send(999)),
        (8 * 64, Err(Reason::NoFreeBlock))
    );

    rig.wait(301);
    rig.wait(120);
    assert_eq!(
        (rig.nat.mappings(), send(999)),
        (0, Err(Reason::NoFreeBlock))
    );
    rig.wait(1);
    rig.assert_no_state();
    assert!(send(999).is_ok());
}
