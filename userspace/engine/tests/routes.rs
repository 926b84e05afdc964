// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the engine remembers of routes and paths.

mod rig;

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use fastrand::Rng;
use rig::{b4, row, Rig, SHARED};
use sdaftr_engine::nat::Holder;
use sdaftr_engine::packet::{ipv4, Packet};
use sdaftr_engine::ports::Run;
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::routes::accepted::{AcceptedAddresses, RouteInputs};
use sdaftr_engine::routes::next_hops::{FlowGroup, RouteCache, FLOW_GROUPS};
use sdaftr_engine::routes::path_mtu::PathMtus;

#[test]
fn consecutive_ports_spread_over_two_next_hops_with_any_key() {
    let flows: Vec<Packet> = (0..400u16)
        .map(|port| {
            let mut bytes = [0; 28];
            let header = ipv4::Header::new(Ipv4Addr::new(203, 0, 113, 9), SHARED, ipv4::UDP, 28);
            header.write(&mut bytes).unwrap();
            bytes[20..22].copy_from_slice(&port.to_be_bytes());
            bytes[25] = 8;
            Packet::parse_plain(&bytes, 28).unwrap()
        })
        .collect();
    let mut rng = Rng::with_seed(1);
    for key in (0..5000).map(|_| rng.u64(..)) {
        let first_hop = flows
            .iter()
            .filter(|flow| FlowGroup::of(flow.flow_label(key)).multipath_hash() < 1 << 30)
            .count();
        assert!((140..260).contains(&first_hop), "{key:#x}: {first_hop}");
    }
}

#[test]
fn a_cached_hop_is_the_one_that_a_look_up_would_give() {
    let (mut rng, mut cache, mut hits) = (Rng::with_seed(1), RouteCache::new().unwrap(), 0);
    for generation in 1..=6 {
        // The later generations have more prefixes than the cache has room for.
        let prefixes = 1 << (2 * generation - 1);
        let hop_of = |subscriber: u16, label: u32| {
            (u64::from(subscriber) + u64::from(label % 2) + generation) % 7
        };
        for _ in 0..50_000 {
            let (subscriber, label) = (rng.u16(..prefixes), rng.u32(..1 << 20));
            let (address, group) = (b4(subscriber, rng.u16(..)), FlowGroup::of(label));
            match cache.get(generation, address, group) {
                Some(&hop) => {
                    assert_eq!(hop, hop_of(subscriber, label));
                    hits += 1;
                }
                None => {
                    cache.renew(generation);
                    cache.offer(
                        address,
                        group,
                        || Some(hop_of(subscriber, label)),
                        || Some(48),
                    );
                }
            }
        }
    }
    assert!(hits > 180_000, "{hits}");
}

#[test]
fn a_route_without_an_extent_is_not_cached() {
    let (mut cache, group) = (RouteCache::new().unwrap(), FlowGroup::of(1));
    cache.offer(b4(1, 1), group, || Some(5), || None);
    assert_eq!(cache.get(0, b4(1, 1), group), None);
}

#[test]
fn the_groups_of_flows_spread_evenly_over_the_hashes() {
    let hashes = (0..FLOW_GROUPS as u32).map(|label| FlowGroup::of(label).multipath_hash());
    for (group, hash) in hashes.enumerate() {
        assert_eq!((hash >> 25) as usize, group);
    }
}

#[test]
fn a_vetted_address_is_known_only_under_its_circumstances() {
    let (mut rng, mut accepted) = (
        Rng::with_seed(2),
        AcceptedAddresses::with_room_for(22).unwrap(),
    );
    let (mut added, mut hits) = (HashMap::new(), 0);
    for step in 0..400_000 {
        let under = RouteInputs {
            generation: step / 50_000,
            ifindex: rng.u32(1..3),
            tos: rng.u8(..8),
        };
        let address = Ipv4Addr::from((rng.u32(..2) << 31) | rng.u32(..200));
        let key = (under.generation, under.ifindex, under.tos >> 2, address);
        if let Some(mtu) = accepted.get(under, address) {
            assert_eq!(added.get(&key), Some(&mtu));
            hits += 1;
        } else {
            let mtu = if rng.u8(..) == 0 { 1400 } else { 1500 };
            accepted.add(under, address, mtu);
            added.insert(key, mtu);
        }
    }
    assert!(hits > 1000, "{hits}");
}

#[test]
fn a_whole_prefix_fits_a_set_and_nothing_fits_the_default_one() {
    let under = RouteInputs {
        generation: 0,
        ifindex: 9,
        tos: 0,
    };
    let addresses = || (0..1 << 18).map(|host| Ipv4Addr::from(0xc612_0000 + host));
    for (mut accepted, expected) in [
        (AcceptedAddresses::with_room_for(14).unwrap(), Some(1500)),
        (AcceptedAddresses::default(), None),
    ] {
        addresses().for_each(|address| accepted.add(under, address, 1500));
        assert!(addresses().all(|address| accepted.get(under, address) == expected));
    }
}

#[test]
fn a_learned_mtu_only_falls_until_it_ends() {
    let rows = [1, 2].map(|number| {
        row(
            number,
            SHARED,
            Run {
                first: number * 1000,
                last: number * 1000 + 999,
            }
            .into(),
        )
    });
    let (rig, mtus) = (Rig::new(3, &rows), PathMtus::new().unwrap());
    let learn = |mtu| {
        rig.with_context(|cx| {
            mtus.learn(
                cx,
                Holder::Row(cx.table.owner(SHARED, 1000).unwrap()),
                rows[0].b4,
                mtu,
                600,
            )
        })
    };
    let known = || {
        rows.map(|row| rig.with_context(|cx| mtus.get(cx, cx.identify(row.b4).unwrap(), row.b4)))
    };
    for (offered, kept) in [(1400, 1400), (1450, 1400), (1300, 1300)] {
        learn(offered).unwrap();
        assert_eq!(known(), [Some(kept), None]);
    }
    rig.wait(600);
    assert_eq!(known(), [Some(1300), None]);
    rig.wait(1);
    assert_eq!(known(), [None, None]);

    // An entry has only 16 bits of its end.
    (0..512).for_each(|_| mtus.sweep(rig.seconds.get() as u32));
    rig.wait(65_536 - 300);
    assert_eq!(known(), [None, None]);
}

#[test]
fn a_hundred_thousand_b4s_keep_their_mtus() {
    let (rig, mtus) = (Rig::new(4, &[]), PathMtus::new().unwrap());
    let b4s = || {
        (0..100_000u128).map(|number| {
            (
                Ipv6Addr::from((0x2001_0db8 << 96) | (number << 72) | 1),
                1280 + (number % 200) as u16,
            )
        })
    };
    let holder = |b4| Holder::Pool(Prefix::new(b4, 56));
    rig.with_context(|cx| {
        b4s().for_each(|(b4, mtu)| mtus.learn(cx, holder(b4), b4, mtu, 600).unwrap());
        assert!(b4s().all(|(b4, mtu)| mtus.get(cx, holder(b4), b4) == Some(mtu)));
    });
}
