// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What keeps a small port set from being used up.

mod model;
mod rig;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddrV4};

use fastrand::Rng;
use rig::{b4, private, row, source_of, Content, Rig, SERVER, SHARED};
use sdaftr_engine::counters::Reason;
use sdaftr_engine::nat::UsageReport;
use sdaftr_engine::packet::tcp::{ACK, FIN, RST, SYN};
use sdaftr_engine::packet::Protocol;

fn server(host: u8, port: u16) -> SocketAddrV4 {
    SocketAddrV4::new(Ipv4Addr::new(203, 0, 113, host), port)
}

fn with_ports(ports: u16) -> Rig {
    Rig::new(1, &[row(1, SHARED, model::range(2000, 1999 + ports))])
}

fn send(rig: &Rig, content: &Content, port: u16, to: SocketAddrV4) -> Result<SocketAddrV4, Reason> {
    rig.up(b4(1, 1), content.up(private(port), to))
        .map(|bytes| source_of(&bytes))
}

fn segment(flags: u8) -> Content {
    Content::segment(flags, 1, 2)
}

fn connect(rig: &Rig, port: u16, to: SocketAddrV4) -> Result<SocketAddrV4, Reason> {
    let outside = send(rig, &segment(SYN), port, to)?;
    rig.down(segment(SYN | ACK).down(to, outside))?;
    send(rig, &segment(ACK), port, to)
}

fn close(rig: &Rig, port: u16, to: SocketAddrV4) -> SocketAddrV4 {
    let outside = send(rig, &segment(FIN | ACK), port, to).unwrap();
    rig.down(segment(FIN | ACK).down(to, outside)).unwrap();
    send(rig, &segment(ACK), port, to).unwrap()
}

fn usage(rig: &Rig) -> Vec<(Protocol, u32, u32)> {
    let mut found = Vec::new();
    let mut note = |usage: &UsageReport| {
        found.push((usage.protocol, usage.mappings, usage.limit));
        Ok::<(), ()>(())
    };
    rig.walk(|walk, cx| walk.list_usage(cx, None, &mut note).unwrap());
    found.sort();
    found
}

#[test]
fn only_a_mapping_that_has_sent_to_nothing_but_dns_ends_early() {
    for filters in [false, true] {
        let (mut rig, udp) = (with_ports(4), Content::new(Protocol::Udp));
        rig.settings.filter_by_address = filters;
        let remotes = [
            [(1, 53), (1, 53)],
            [(1, 53), (2, 53)],
            [(1, 53), (1, 443)],
            [(1, 443), (1, 53)],
        ];
        for (port, remotes) in (5000..).zip(remotes) {
            for (host, remote_port) in remotes {
                send(&rig, &udp, port, server(host, remote_port)).unwrap();
            }
        }
        rig.wait(15);
        assert_eq!(send(&rig, &udp, 6000, SERVER), Err(Reason::NoFreePort));
        rig.wait(1);
        let left: BTreeSet<_> = rig
            .mappings()
            .iter()
            .map(|mapping| mapping.inside.port())
            .collect();
        assert_eq!(left, BTreeSet::from([5002, 5003]));
        assert!(send(&rig, &udp, 6000, SERVER).is_ok());
    }
}

#[test]
fn a_closed_port_goes_to_another_server_and_never_to_its_own() {
    let (rig, other) = (with_ports(2), server(2, 443));
    let open = connect(&rig, 5000, SERVER).unwrap();
    connect(&rig, 5001, SERVER).unwrap();
    assert_eq!(connect(&rig, 5002, other), Err(Reason::NoFreePort));
    let closed = close(&rig, 5001, SERVER);

    assert_eq!(connect(&rig, 5002, SERVER), Err(Reason::NoFreePort));
    assert_eq!(connect(&rig, 5002, other), Ok(closed));
    assert_eq!(connect(&rig, 5002, SERVER), Err(Reason::NoFreePort));
    assert_eq!(send(&rig, &segment(ACK), 5000, SERVER), Ok(open));

    // The first server is still remembered when the port changes hands again.
    rig.wait(200);
    close(&rig, 5002, other);
    assert_eq!(connect(&rig, 5003, SERVER), Err(Reason::NoFreePort));
    rig.wait(41);
    assert_eq!(connect(&rig, 5003, SERVER), Ok(closed));
}

#[test]
fn a_port_is_kept_while_any_of_its_connections_is_open() {
    let rig = with_ports(1);
    let servers = [1, 2, 3].map(|host| server(host, 80));
    servers
        .iter()
        .for_each(|&to| _ = connect(&rig, 5000, to).unwrap());
    close(&rig, 5000, servers[0]);
    send(&rig, &segment(RST), 5000, servers[2]).unwrap();
    assert_eq!(connect(&rig, 5001, SERVER), Err(Reason::NoFreePort));
    close(&rig, 5000, servers[1]);
    for to in servers {
        assert_eq!(connect(&rig, 5001, to), Err(Reason::NoFreePort));
    }
    assert!(connect(&rig, 5001, SERVER).is_ok());
    assert_eq!((rig.nat.mappings(), rig.nat.sessions()), (1, 1));
}

#[test]
fn closed_connections_use_up_neither_a_quota_nor_the_blocks() {
    let mut by_quota = with_ports(100);
    by_quota.settings.max_mappings = 8;
    let mut by_blocks = Rig::new(1, &[]);
    (by_blocks.settings.block_size, by_blocks.settings.max_blocks) = (8, 1);
    let mut by_pool = Rig::new(1, &[]);
    by_pool.settings.block_size = 8;
    for rig in [&by_blocks, &by_pool] {
        rig.add_pool(Ipv4Addr::new(198, 51, 100, 0), 32);
    }
    connect(&by_pool, 5000, SERVER).unwrap();
    let udp = Content::new(Protocol::Udp);
    (2..8065).for_each(|other| _ = by_pool.send(b4(other, 1), &udp, private(1)).unwrap());

    for (rig, reason) in [
        (by_quota, Reason::MappingQuota),
        (by_blocks, Reason::NoFreePort),
        (by_pool, Reason::NoFreeBlock),
    ] {
        (5000..5008).for_each(|port| _ = connect(&rig, port, SERVER).unwrap());
        assert_eq!(connect(&rig, 6000, server(2, 443)), Err(reason));
        let closed = close(&rig, 5003, SERVER);
        assert_eq!(connect(&rig, 6000, SERVER), Err(reason));
        assert_eq!(connect(&rig, 6000, server(2, 443)), Ok(closed));
    }
}

#[test]
fn no_server_sees_a_port_again_within_the_closing_timeout() {
    let (rig, mut rng) = (with_ports(16), Rng::with_seed(1));
    let (mut closed_at, mut reused, mut last_use) = (BTreeMap::new(), 0, BTreeMap::new());
    for port in 5000..9000 {
        let (to, now) = (server(rng.u8(..8), 443), rig.seconds.get());
        if let Ok(outside) = connect(&rig, port, to) {
            assert!(closed_at
                .insert((outside, to), now)
                .is_none_or(|at| now - at > 240));
            reused += usize::from(
                last_use
                    .insert(outside, now)
                    .is_some_and(|at| now - at <= 240),
            );
            close(&rig, port, to);
        }
        if port % 8 == 0 {
            rig.wait(rng.u32(..20));
        }
    }
    assert!(reused > 1000, "{reused}");
    rig.wait(241);
    rig.assert_no_state();
}

#[test]
fn each_protocol_has_its_own_quota_and_rate() {
    let (udp, others) = (Content::new(Protocol::Udp), [Protocol::Tcp, Protocol::Icmp]);
    for (max_mappings, mapping_rate, reason) in [
        (5, 1000, Reason::MappingQuota),
        (1000, 1, Reason::MappingRate),
    ] {
        let mut rig = with_ports(100);
        (rig.settings.max_mappings, rig.settings.mapping_rate) = (max_mappings, mapping_rate);
        (5000..5005).for_each(|port| _ = send(&rig, &udp, port, SERVER).unwrap());
        assert_eq!(send(&rig, &udp, 6000, SERVER), Err(reason));
        for protocol in others {
            assert!(send(&rig, &Content::new(protocol), 6000, SERVER).is_ok());
        }
    }

    let mut rig = with_ports(100);
    (rig.settings.max_mappings, rig.settings.filter_by_address) = (2, true);
    (0..8).for_each(|host| _ = send(&rig, &udp, 5000, server(host, 9)).unwrap());
    assert_eq!(
        send(&rig, &udp, 5000, server(8, 9)),
        Err(Reason::MappingQuota)
    );
    assert!(connect(&rig, 5000, SERVER).is_ok());
}

#[test]
fn usage_leaves_out_what_can_be_used_again() {
    let rig = with_ports(10);
    (5000..5008).for_each(|port| _ = connect(&rig, port, SERVER).unwrap());
    send(&rig, &Content::new(Protocol::Udp), 5000, SERVER).unwrap();
    rig.wait(0);
    assert_eq!(
        usage(&rig),
        [(Protocol::Tcp, 8, 10), (Protocol::Udp, 1, 10)]
    );
    assert_eq!(rig.nat.subscribers_near_limit(), 1);
    close(&rig, 5000, SERVER);
    rig.wait(0);
    assert_eq!(
        usage(&rig),
        [(Protocol::Tcp, 7, 10), (Protocol::Udp, 1, 10)]
    );
    assert_eq!(rig.nat.subscribers_near_limit(), 0);
}
