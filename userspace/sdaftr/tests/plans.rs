// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Planning and comparing tables.

use std::collections::BTreeSet;

use sdaftr::table::{digest, Difference, Plan, Sets, Subscribers, Table};
use sdaftr::Binding;

fn rows(text: &str) -> Vec<Binding> {
    Table::parse("t", text)
        .unwrap()
        .bindings()
        .unwrap()
        .to_vec()
}

fn plan<'a>(sets: Sets, ratio: u32) -> Plan<'a> {
    let mut plan = Plan::new(vec!["192.0.2.0/29".parse().unwrap()], ratio);
    plan.sets = sets;
    plan
}

fn range(first: &str, count: usize) -> Subscribers {
    Subscribers::range(first, count, None).unwrap()
}

fn made(plan: &Plan<'_>, subscribers: &Subscribers) -> Vec<Binding> {
    plan.make(subscribers).unwrap().bindings().unwrap().to_vec()
}

fn listed(text: &str) -> sdaftr::Result<Subscribers> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    Subscribers::read(file.path())
}

#[test]
fn ranges_start_at_1024_and_subscribers_count_by_prefix() {
    assert_eq!(
        made(&plan(Sets::Ranges, 2), &range("2001:db8::1/56", 3)),
        rows(
            "2001:db8::1/56,192.0.2.0,1024-33279\n\
              2001:db8:0:100::1/56,192.0.2.0,33280-65535\n\
              2001:db8:0:200::1/56,192.0.2.1,1024-33279"
        )
    );
}

#[test]
fn a_pool_fills_exactly() {
    for (sets, ratio, room) in [
        (Sets::Ranges, 1, 8),
        (Sets::Ranges, 50, 400),
        (Sets::Psids(0), 64, 504),
        (Sets::Psids(6), 64, 512),
        (Sets::Masks, 64, 512),
    ] {
        let table = made(&plan(sets, ratio), &range("2001:db8::1", room));
        assert_eq!(table.len(), room);
        assert_eq!(
            table.iter().any(|row| row.ports().first() < 1024),
            sets == Sets::Masks
        );
        let error = plan(sets, ratio)
            .make(&range("2001:db8::1", room + 1))
            .unwrap_err()
            .to_string();
        assert!(
            error.contains(&format!("room for {room} of the {}", room + 1)),
            "{error}"
        );
    }
}

#[test]
fn each_address_has_one_mask_of_its_own() {
    let table = made(&plan(Sets::Masks, 64), &range("2001:db8::1", 512));
    let mask = |row: &Binding| row.ports().to_string()[..11].to_owned();
    assert_eq!(
        table
            .iter()
            .map(|row| (row.ipv4(), mask(row)))
            .collect::<BTreeSet<_>>()
            .len(),
        8
    );
    assert!(table.iter().map(mask).collect::<BTreeSet<_>>().len() > 4);
}

#[test]
fn nobody_moves_and_gaps_are_filled() {
    for sets in [Sets::Ranges, Sets::Psids(6), Sets::Masks] {
        let mut old = made(&plan(sets, 16), &range("2001:db8::1", 100));
        old.retain(|row| row.ipv6().segments()[7] % 3 != 0);
        let mut again = plan(sets, 16);
        again.existing = &old;
        let new = made(&again, &range("2001:db8::1", 128));
        let difference = Difference::between(&old, &new);
        assert_eq!(
            (difference.unchanged, difference.removed.len(), new.len()),
            (old.len(), 0, 128)
        );

        assert_eq!(made(&again, &range("2001:db8::1", 2)), old);
        again.prune = true;
        assert_eq!(made(&again, &range("2001:db8::1", 2)), old[..2]);
    }
}

#[test]
fn a_list_brings_its_ids() {
    let wanted = rows("::1,192.0.2.0,1024-33279,,,a\n::2,192.0.2.0,33280-65535,,,b");
    for text in [
        "::1,a\n::2,b",
        "Export\nCustomer ID;IPv6 address;Town\na;::1;x\nb;::2;y",
    ] {
        assert_eq!(made(&plan(Sets::Ranges, 2), &listed(text).unwrap()), wanted);
    }
    assert!(listed("::1\n::2\n::1")
        .unwrap_err()
        .to_string()
        .contains(":3: line 1 has this subscriber too"));
}

#[test]
fn a_renumbered_subscriber_keeps_its_ports() {
    let existing = rows(
        "2001:db8:1::1/56,192.0.2.0,1024-1999,,,alice\n2001:db8:2::1/56,192.0.2.0,2000-2999\n\
         2001:db8:3::1/56,192.0.2.0,3000-3999,,,carol",
    );
    let mut plan = plan(Sets::Ranges, 4);
    (plan.existing, plan.prune) = (&existing, true);
    let list =
        "ipv6,id,mode\n2001:db8:3::9/56,,compat\n2001:db8:2::1,bob,\n2001:db8:9::1/56,alice,";
    let wanted =
        "2001:db8:9::1/56,192.0.2.0,1024-1999,,,alice\n2001:db8:2::1,192.0.2.0,2000-2999,,,bob\n\
                  2001:db8:3::9/56,192.0.2.0,3000-3999,compat,,carol";
    assert_eq!(made(&plan, &listed(list).unwrap()), rows(wanted));
    assert!(plan.make(&listed("ipv6,id\n").unwrap()).is_err());
}

#[test]
fn impossible_plans_name_the_cause() {
    for (sets, ratio, cause) in [
        (Sets::Ranges, 0, "from 1 to 64512"),
        (Sets::Masks, 50, "power of two"),
        (Sets::Psids(6), 2048, "from 1 to 1024"),
        (Sets::Psids(0), 1, "ports below 1024"),
    ] {
        let error = plan(sets, ratio)
            .make(&range("::1", 1))
            .unwrap_err()
            .to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert!(Subscribers::range("feff::1/16", 2, None).is_err());
}

#[test]
fn a_digest_is_that_of_the_meaning() {
    let of = |text: &str| digest(&rows(text));
    let plain = "::1,192.0.2.1,1024-2047,,,a\n::2,192.0.2.2,all";
    assert_eq!(
        of(plain),
        "dcbb8b4f10bbd78f27349d81e59f86e5e7a7bbdb2ac250e3f35e6f3e1eb6f3bd"
    );
    for same in [
        "0::2/128,192.0.2.2,0-65535\n::1,192.0.2.1,psid=1/6,,,a",
        "::1,192.0.2.1,1500-2047,,,a\n::2,192.0.2.2,mask=0/0\n::1,192.0.2.1,1024-1499,,,a",
    ] {
        assert_eq!(of(same), of(plain));
    }
    let changes = [
        ("::1", "::3"),
        ("::1", "::1:1/112"),
        ("2047", "2046"),
        ("all", "0-9\n::2,192.0.2.2,10-65535"),
        (".1,", ".3,"),
        (",,a", ",,b"),
        (",,,", ",compat,,"),
        (",,,", ",,::9,"),
    ];
    let digests: BTreeSet<_> = changes
        .iter()
        .map(|(old, new)| of(&plain.replace(old, new)))
        .chain([of(plain)])
        .collect();
    assert_eq!(digests.len(), changes.len() + 1);
}
