// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The packets of established flows: they take no lock, and fare as they would with it.

mod model;
mod rig;

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fastrand::Rng;
use rig::{b4, parse, private, row, source_of, Content, Rig, AFTR, SERVER, SHARED};
use sdaftr_engine::counters::{Event, Reason};
use sdaftr_engine::nat::{lists, Context, Environment, List, Notice};
use sdaftr_engine::packet::ipv6::Tunnel;
use sdaftr_engine::packet::tcp::{ACK, FIN, RST, SYN};
use sdaftr_engine::packet::Protocol;
use sdaftr_engine::platform::ReadGuard;
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::settings::Mode;
use sdaftr_engine::table::row::{Row, Selector};
use sdaftr_engine::table::{Lookup, RowBatch};
use sdaftr_engine::verdict::downstream::deliver_established;
use sdaftr_engine::verdict::upstream::translate_established;

const POOL: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 0);

/// Whether a flow's packets take no lock: upstream, and downstream.
fn is_established(
    rig: &Rig,
    b4: Ipv6Addr,
    inside: SocketAddrV4,
    outside: SocketAddrV4,
) -> [bool; 2] {
    let (udp, tunnel) = (Content::new(Protocol::Udp), Tunnel { b4, aftr: AFTR });
    let (up, down) = (
        parse(&udp.up(inside, SERVER)),
        parse(&udp.down(SERVER, outside)),
    );
    rig.with_context(|cx| {
        [
            translate_established(cx, tunnel, &up, Lookup::default()).is_some(),
            deliver_established(cx, &down, Lookup::default()).is_some(),
        ]
    })
}

fn add_row(rig: &mut Rig, row: Row) {
    let mut batch = RowBatch::default();
    batch.push(row, "").unwrap();
    rig.editor.add(&rig.table, &batch).unwrap();
    rig.with_context(|cx| rig.nat.refresh(cx, row.subscriber()));
}

fn remove_row(rig: &mut Rig, row: Row) {
    (rig.editor
        .remove(&rig.table, &[Selector::from(&row)], |_, _| {}))
    .unwrap();
    rig.with_context(|cx| rig.nat.refresh(cx, row.subscriber()));
}

/// All that seeded traffic, time and commands lead to, and the number of packets that took no lock.
fn transcript(seed: u64, always_locks: bool) -> (Vec<String>, usize) {
    let rows = [
        row(0, SHARED, model::range(1024, 1039)),
        row(1, SHARED, model::range(2000, 2003)),
        row(1, SHARED, model::range(2100, 2103)),
    ];
    let (mut rig, mut rng) = (Rig::new(seed, &rows), Rng::with_seed(seed));
    rig.add_pool(POOL, 32);
    rig.always_locks = always_locks;
    (rig.settings.migrate_interval, rig.settings.block_size) = (0, 8);
    (rig.settings.udp_timeout, rig.settings.tcp_timeout) = (60, 90);
    (
        rig.settings.tcp_opening_timeout,
        rig.settings.tcp_closing_timeout,
    ) = (20, 30);
    let (mut lines, mut unlocked, mut hosts, mut outsides) = (Vec::new(), 0, [1; 3], Vec::new());
    for _ in 0..20_000 {
        let subscriber = rng.u16(..3);
        let far = SocketAddrV4::new(
            Ipv4Addr::new(203, 0, 113, rng.u8(..12) / 11),
            rng.choice([53, 53, 53, 53, 53, 53, 53, 443]).unwrap(),
        );
        let flags = [SYN, SYN | ACK, FIN | ACK, RST]
            .get(rng.usize(..16))
            .copied();
        let content = match rng.bool() {
            true => Content::new(Protocol::Udp),
            false => Content::segment(flags.unwrap_or(ACK), rng.u32(..1 << 22), rng.u32(..1 << 22)),
        };
        let listed = |rig: &Rig, list, prefix| {
            if lists::add(&rig.nat, list, prefix, None, &rig.table).is_err() {
                lists::remove(&rig.nat, list, prefix, false).unwrap();
            }
        };
        match rng.u16(..1000) {
            0..=19 => {
                rig.wait(rng.u32(..12));
                lines.push(format!("{:?}", rig.mappings()));
            }
            20..=22 => hosts[usize::from(subscriber)] = rng.u16(1..4),
            23 => rig.settings.filter_by_address ^= true,
            24 => {
                rig.settings.max_softwires = rng.u32(1..3);
                rig.nat.note_change();
                rig.wait(0);
            }
            25 => listed(
                &rig,
                List::Exempt,
                Prefix::of_ipv4(Ipv4Addr::new(203, 0, 113, 1), 32),
            ),
            26 => listed(&rig, List::Blocked, Prefix::new(b4(1, 0), 56)),
            27 => {
                let row = rng.choice(rows).unwrap();
                remove_row(&mut rig, row);
                add_row(&mut rig, row);
            }
            28..=600 => {
                let from = b4(subscriber, hosts[usize::from(subscriber)]);
                let sent = rig.up(from, content.up(private(rng.u16(5000..5006)), far));
                outsides.extend(sent.iter().map(|bytes| source_of(bytes)));
                lines.push(format!("{sent:?}"));
            }
            _ => {
                let Some(&to) = outsides.iter().rev().nth(rng.usize(..30)) else {
                    continue;
                };
                let (bytes, trial) = (content.down(far, to), |cx: &Context<'_>, bytes: &[u8]| {
                    let cx = Context {
                        dry_run: true,
                        ..*cx
                    };
                    deliver_established(&cx, &parse(bytes), Lookup::default()).is_some()
                });
                unlocked += usize::from(rig.with_context(|cx| trial(cx, &bytes)));
                lines.push(format!("{:?}", rig.down(bytes)));
            }
        }
    }
    (lines, unlocked)
}

#[test]
fn the_lock_makes_no_difference() {
    for seed in 0..4 {
        let ((unlocked, count), (locked, _)) = (transcript(seed, false), transcript(seed, true));
        for (step, (unlocked, locked)) in unlocked.iter().zip(&locked).enumerate() {
            assert_eq!(unlocked, locked, "seed {seed}, step {step}");
        }
        assert!(count > 1000, "{count}");
    }
}

#[test]
fn hints_follow_the_number_of_mappings() {
    let rig = Rig::new(1, &[row(1, SHARED, model::range(1024, 65535))]);
    let udp = Content::new(Protocol::Udp);
    let open = |port| {
        (
            private(port),
            rig.send(b4(1, 1), &udp, private(port)).unwrap(),
        )
    };
    let flows: Vec<_> = (1..=20_000).map(open).collect();
    let established = || {
        let ways = flows
            .iter()
            .flat_map(|&(inside, outside)| is_established(&rig, b4(1, 1), inside, outside));
        ways.filter(|&is| is).count()
    };
    assert!(established() < 1000);
    for &(inside, outside) in &flows {
        assert_eq!(rig.send(b4(1, 1), &udp, inside), Ok(outside));
    }
    rig.resize();
    assert!(established() > 39_800, "{}", established());
    rig.wait(301);
    assert_eq!(established(), 0);
    rig.assert_no_state();
}

#[test]
fn only_a_change_of_its_own_subscriber_ends_a_flow() {
    let own = row(1, SHARED, model::range(1024, 2047));
    let mut rig = Rig::new(1, &[own]);
    rig.add_pool(POOL, 32);
    let (udp, inside) = (Content::new(Protocol::Udp), private(5000));
    let senders = [
        b4(1, 1),
        b4(2, 1),
        Ipv6Addr::new(0x2001, 0xdb8, 3, 0x4200, 0, 0, 0, 1),
    ];
    let outsides = senders.map(|b4| rig.send(b4, &udp, inside).unwrap());
    let established =
        |rig: &Rig| [0, 1, 2].map(|n| is_established(rig, senders[n], inside, outsides[n]));

    let other = row(9, SHARED, model::range(3000, 3999));
    add_row(&mut rig, other);
    remove_row(&mut rig, other);
    assert_eq!(established(&rig), [[true; 2]; 3]);

    rig.settings.mode = Mode::Strict;
    assert_eq!(established(&rig), [[false; 2], [true; 2], [true; 2]]);
    rig.settings.mode = Mode::Compat;

    // A row that lies inside a pool subscriber's prefix ends its flows, and so does one around it.
    for (subscriber, prefix_len, port) in [(2, 128, 4000), (3, 48, 4001)] {
        add_row(
            &mut rig,
            Row {
                prefix_len,
                ..row(subscriber, SHARED, model::range(port, port))
            },
        );
    }
    assert_eq!(established(&rig), [[true; 2], [false; 2], [false; 2]]);
    assert_eq!(
        rig.down(udp.down(SERVER, outsides[2])),
        Err(Reason::NoMapping)
    );
}

struct Frozen;

impl Environment for Frozen {
    fn now(&self) -> u64 {
        0
    }

    fn count(&self, _: Event) {}

    fn notify(&self, _: &Notice) {}
}

#[test]
fn a_reader_never_sees_half_a_mapping() {
    let rig = Rig::new(1, &[row(1, SHARED, model::range(2000, 2001))]);
    let (udp, is_done) = (Content::new(Protocol::Udp), AtomicBool::new(false));
    // The inside address and port lie in different words, and always have the same number.
    let inside = |n: u8| SocketAddrV4::new(Ipv4Addr::new(10, 0, 0, n), 2 * u16::from(n) + 1024);
    let Rig {
        table,
        settings,
        nat,
        ..
    } = &rig;
    let reply = parse(&udp.down(SERVER, SocketAddrV4::new(SHARED, 2000)));
    // The other port's mapping keeps the chunk, so that the slot is used again.
    rig.send(b4(1, 1), &Content::new(Protocol::Tcp), private(1025))
        .unwrap();
    let has_seen = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let guard = ReadGuard::new();
            let cx = Context {
                table: table.read(&guard),
                settings,
                nat,
                environment: &Frozen,
                dry_run: true,
            };
            while !is_done.load(Relaxed) {
                if let Some(end) =
                    deliver_established(&cx, &reply, Lookup::default()).and_then(|to| to.inside)
                {
                    assert_eq!(end, inside(end.ip().octets()[3]));
                    has_seen.store(true, Relaxed);
                }
            }
        });
        let filter = sdaftr_engine::nat::Filter {
            protocol: Some(Protocol::Udp),
            ..Default::default()
        };
        let start = std::time::Instant::now();
        for n in (0..=u8::MAX).cycle().take(3000) {
            rig.send(b4(1, 1), &udp, inside(n)).unwrap();
            // On a busy machine, the reader may start late.
            while !has_seen.load(Relaxed) && start.elapsed().as_secs() < 60 {
                std::thread::yield_now();
            }
            rig.walk(|walk, cx| _ = walk.flush(cx, &filter));
        }
        is_done.store(true, Relaxed);
    });
    assert!(has_seen.load(Relaxed));
}
