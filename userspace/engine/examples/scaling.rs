// SPDX-License-Identifier: GPL-2.0 OR MIT

//! scaling ROWS: prints how much more two threads forward than one: each to rows or mappings of its
//! own, and both to one row. It also prints what a flood at one block of the pool leaves of another's rate.
//!
//! Emulated CPUs hide what sharing a cache line costs, so this runs the engine on the host's.

#[path = "../tests/rig/mod.rs"]
mod rig;

use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use rig::{Content, Rig, AFTR, SERVER};
use sdaftr_engine::counters::{Direction, Event};
use sdaftr_engine::nat::{Context, Environment, Holder, Notice};
use sdaftr_engine::packet::ipv6::Tunnel;
use sdaftr_engine::packet::transport::Payload;
use sdaftr_engine::packet::{Packet, Protocol};
use sdaftr_engine::platform::ReadGuard;
use sdaftr_engine::ports::Run;
use sdaftr_engine::settings::Mode;
use sdaftr_engine::table::row::Row;
use sdaftr_engine::table::Lookup;
use sdaftr_engine::verdict::downstream::{judge, owner, stateless_tunnel, Verdict};
use sdaftr_engine::verdict::subscriber_limits::{Class, Refused, SubscriberLimits};
use sdaftr_engine::verdict::upstream;

const ROUNDS: usize = 11;
const STATEFUL_ROWS: u32 = 2000;

struct Frozen;

impl Environment for Frozen {
    fn now(&self) -> u64 {
        0
    }

    fn count(&self, _: Event) {}

    fn notify(&self, _: &Notice) {}
}

fn redirected(mut packet: Packet, to: SocketAddrV4) -> Packet {
    packet.ip.destination = *to.ip();
    if let Payload::Transport { ports, .. } = &mut packet.payload {
        ports.destination = to.port();
    }
    packet
}

fn row(number: u32) -> Row {
    let first = 10_000 + (number % 50) as u16 * 1000;
    let ports = Run {
        first,
        last: first + 999,
    };
    Row {
        b4: ((0x2001_0db8 << 96) | (u128::from(number) << 64) | 1).into(),
        prefix_len: 128,
        ..rig::row(0, Ipv4Addr::from(0x6440_0000 + number / 50), ports.into())
    }
}

/// Prints the gain of each round, in which each of one or two threads runs `work` with its number.
fn measure(name: &str, work: impl Fn(usize) + Sync) {
    let seconds = |threads: usize| {
        let (start, work) = (Instant::now(), &work);
        std::thread::scope(|scope| {
            (0..threads).for_each(|thread| drop(scope.spawn(move || work(thread))))
        });
        start.elapsed().as_secs_f64()
    };
    let gains = (0..ROUNDS).map(|_| format!("{:.3}", 2.0 * seconds(1) / seconds(2)));
    println!("{name} {}", gains.collect::<Vec<_>>().join(" "));
}

/// A way to run a function in a context of the rig, from any thread.
fn contexts(rig: &Rig) -> impl Fn(&dyn Fn(&Context<'_>)) + Send + Sync + '_ {
    let Rig {
        table,
        settings,
        nat,
        ..
    } = rig;
    move |f| {
        f(&Context {
            table: table.read(&ReadGuard::new()),
            settings,
            nat,
            environment: &Frozen,
            dry_run: false,
        })
    }
}

fn parsed(bytes: &[u8]) -> Packet {
    Packet::parse_plain(bytes, bytes.len()).expect("the packet is plain")
}

/// Judges and counts a packet from the Internet, and tells whether it passes.
fn deliver(cx: &Context<'_>, packet: &Packet) -> bool {
    let stateless =
        owner(cx, packet).filter(|&row| black_box(stateless_tunnel(cx, packet, row)).is_some());
    let holder = match stateless {
        Some(row) => Holder::Row(row),
        None => match black_box(judge(cx, packet, Lookup::default())) {
            Verdict::Forward(delivery) => delivery.holder,
            _ => return false,
        },
    };
    holder.count(Direction::Downstream, packet.traffic(1));
    true
}

/// Prints the rate at which one thread forwards to `ends` while another floods `flooded`, as a share of
/// its rate while the other floods a device that has nothing in common with it.
fn beside_a_flood(
    name: &str,
    rigs: &[Rig; 2],
    ends: &[SocketAddrV4],
    flooded: &[SocketAddrV4],
    packets: usize,
) {
    let template = parsed(&Content::new(Protocol::Udp).down(SERVER, SERVER));
    let seconds = |flooded_rig: &Rig| {
        let (is_done, in_context) = (&AtomicBool::new(false), contexts(flooded_rig));
        std::thread::scope(|scope| {
            scope.spawn(move || {
                in_context(&|cx| {
                    for end in flooded
                        .iter()
                        .cycle()
                        .take_while(|_| !is_done.load(Relaxed))
                    {
                        black_box(deliver(cx, &redirected(template, *end)));
                    }
                })
            });
            let start = Instant::now();
            contexts(&rigs[0])(&|cx| {
                for end in ends.iter().cycle().take(packets) {
                    assert!(deliver(cx, &black_box(redirected(template, *end))));
                }
            });
            is_done.store(true, Relaxed);
            start.elapsed().as_secs_f64()
        })
    };
    let shares = (0..ROUNDS).map(|_| format!("{:.3}", seconds(&rigs[1]) / seconds(&rigs[0])));
    println!("{name} {}", shares.collect::<Vec<_>>().join(" "));
}

/// A device with two subscribers on one address of the pool, and the public ends of each.
fn pooled() -> (Rig, [Vec<SocketAddrV4>; 2]) {
    let rig = Rig::new(1, &[]);
    rig.add_pool(Ipv4Addr::new(198, 51, 100, 0), 32);
    let ends = [1, 2].map(|subscriber| {
        let udp = Content::new(Protocol::Udp);
        let send = |port| rig.send(rig::b4(subscriber, 1), &udp, rig::private(port));
        (2000..2064)
            .map(send)
            .collect::<Result<_, _>>()
            .expect("a block has room")
    });
    (rig, ends)
}

/// Each thread forwards to its own list of ends.
fn forward(name: &str, rig: &Rig, ends: &[Vec<SocketAddrV4>; 2], packets: usize) {
    let (template, in_context) = (
        parsed(&Content::new(Protocol::Udp).down(SERVER, SERVER)),
        contexts(rig),
    );
    measure(name, |thread| {
        in_context(&|cx| {
            for end in ends[thread].iter().cycle().take(packets) {
                assert!(
                    deliver(cx, &black_box(redirected(template, *end))),
                    "{end} was refused"
                );
            }
        })
    });
}

/// Each thread refuses one B4's packets from a port outside its set, with all the datapath's bookkeeping.
fn refuse(name: &str, rig: &Rig, row: Row, packets: usize) {
    let packet = parsed(&Content::new(Protocol::Udp).up(SocketAddrV4::new(row.ipv4, 9), SERVER));
    let (tunnel, in_context) = (
        Tunnel {
            b4: row.b4,
            aftr: AFTR,
        },
        contexts(rig),
    );
    let subscriber_limits = SubscriberLimits::new().expect("there is memory");
    measure(name, |_| {
        in_context(&|cx| {
            for _ in 0..packets {
                let upstream::Verdict::Refuse(reason, Holder::Row(row)) =
                    upstream::judge(cx, tunnel, black_box(&packet), Lookup::default())
                else {
                    panic!("the packet was not refused");
                };
                let refused = Refused::of(&packet, reason, 0);
                subscriber_limits.note(row.subscriber(), 0, |record| record.last_refused = refused);
                black_box(subscriber_limits.allow(row.subscriber(), Class::Error, 0, cx.settings));
                row.count_drops(1);
                subscriber_limits.note(row.subscriber(), 0, |record| record.count(reason, 1));
            }
        })
    });
}

fn main() {
    let rows: u32 = std::env::args()
        .nth(1)
        .and_then(|rows| rows.parse().ok())
        .expect("give ROWS");
    let mut rig = Rig::new(1, &(0..rows).map(row).collect::<Vec<_>>());
    let shuffled = |mut ends: Vec<SocketAddrV4>| {
        fastrand::shuffle(&mut ends);
        ends
    };
    let halves = |rows: u32| [0, 1].map(|half| (half..rows).step_by(2).map(row));

    let first_port = |row: Row| SocketAddrV4::new(row.ipv4, row.ports.shape().first());
    let ends = halves(rows).map(|rows| shuffled(rows.map(first_port).collect()));
    forward("stateless", &rig, &ends, 4 * rows as usize);

    // A row is busy only after some thousand packets.
    let (flooded, flood) = (row(rows - 1), (4 * rows as usize).max(1 << 20));
    let ends = [0, 1].map(|_| vec![first_port(flooded)]);
    forward("one-row-forwarded", &rig, &ends, 8 * flood);
    // With a row for each thread, nothing is shared. That shows what the machine's CPUs allow.
    let ends = [0, rows / 2].map(|number| vec![first_port(row(number))]);
    forward("two-rows-forwarded", &rig, &ends, 8 * flood);
    let mode = std::mem::replace(&mut rig.settings.mode, Mode::Strict);
    refuse("one-row-refused", &rig, flooded, flood);
    rig.settings.mode = mode;

    let udp = Content::new(Protocol::Udp);
    let map = |row: Row| (2000..2051).map(move |port| (row.b4, rig::private(port)));
    let ends = halves(rows.min(STATEFUL_ROWS)).map(|rows| {
        let sent = rows
            .flat_map(map)
            .map(|(b4, inside)| rig.send(b4, &udp, inside));
        shuffled(
            sent.collect::<Result<_, _>>()
                .expect("there are enough ports"),
        )
    });
    rig.resize();
    forward("stateful", &rig, &ends, 4 * rows as usize);

    // The two devices have the same seed, and so the same ports.
    let ((rig, [own, other]), (twin, _)) = (pooled(), pooled());
    let rigs = [rig, twin];
    beside_a_flood("beside-a-forwarded-flood", &rigs, &own, &other, 2 * flood);
    let block = other[0].port() & !511..=other[0].port() | 511;
    let unmapped = block.map(|port| SocketAddrV4::new(*other[0].ip(), port));
    let unmapped: Vec<_> = unmapped.filter(|end| !other.contains(end)).collect();
    beside_a_flood("beside-a-refused-flood", &rigs, &own, &unmapped, 2 * flood);
    let template = parsed(&Content::new(Protocol::Udp).down(SERVER, SERVER));
    let in_context = contexts(&rigs[0]);
    measure("one-block-refused", |_| {
        in_context(&|cx| {
            let mut ends = unmapped.iter().cycle().take(2 * flood);
            assert!(!ends.any(|end| deliver(cx, &black_box(redirected(template, *end)))));
        })
    });
}
