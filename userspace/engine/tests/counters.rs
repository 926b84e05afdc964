// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Counts stay exact, wherever they are kept.

mod rig;

use fastrand::Rng;
use rig::{row, Rig, SHARED};
use sdaftr_engine::counters::{Direction, Reason, RowCounters, Traffic};
use sdaftr_engine::platform::ReadGuard;
use sdaftr_engine::ports::Run;
use sdaftr_engine::prefix::Prefix;
use sdaftr_engine::table::traffic_counter::TrafficCounter;
use sdaftr_engine::verdict::subscriber_limits::SubscriberLimits;

#[test]
fn an_odometer_is_exact_across_every_overflow() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..200 {
        let (counter, mut total) = (TrafficCounter::default(), Traffic::default());
        for step in 0..20_000 {
            let is_much = step % 5000 == 0;
            let mut below = |most: u32| rng.u64(..) >> rng.u32(64 - most..64);
            let traffic = match is_much {
                true => Traffic {
                    packets: below(52),
                    bytes: below(60),
                },
                false => Traffic {
                    packets: below(16),
                    bytes: below(33),
                },
            };
            match is_much {
                true => counter.add_much(traffic),
                false => drop(counter.add(traffic)),
            }
            (total.packets, total.bytes) =
                (total.packets + traffic.packets, total.bytes + traffic.bytes);
            assert_eq!(counter.read(), total);
        }
    }
}

#[test]
fn a_flooded_row_is_exact_while_it_gets_busy_and_calms_down() {
    const PACKETS: u64 = 300_000;
    let rig = Rig::new(
        1,
        &[row(
            1,
            SHARED,
            Run {
                first: 1000,
                last: 1999,
            }
            .into(),
        )],
    );
    let table = &rig.table;
    let counters = || {
        table
            .read(&ReadGuard::new())
            .owner(SHARED, 1500)
            .unwrap()
            .counters()
    };
    let flood = || {
        for _ in 0..PACKETS {
            let guard = ReadGuard::new();
            let row = table.read(&guard).owner(SHARED, 1500).unwrap();
            row.count(
                Direction::Downstream,
                Traffic {
                    packets: 1,
                    bytes: 100,
                },
            );
            row.count_drops(2);
        }
    };
    for round in 1..=3 {
        std::thread::scope(|scope| {
            let threads = [scope.spawn(flood), scope.spawn(flood)];
            let mut last = 0;
            while !threads.iter().all(|thread| thread.is_finished()) {
                table.review_busy_rows();
                let now = counters().downstream.packets;
                assert!(now >= std::mem::replace(&mut last, now), "the count fell");
            }
        });
        let packets = 2 * round * PACKETS;
        let expected = RowCounters {
            upstream: Traffic::default(),
            downstream: Traffic {
                packets,
                bytes: 100 * packets,
            },
            drops: 2 * packets,
        };
        for _ in 0..4 {
            assert_eq!(counters(), expected);
            table.review_busy_rows();
        }
    }
}

#[test]
fn drops_from_several_threads_are_all_in_the_record() {
    let subscriber_limits = SubscriberLimits::new().unwrap();
    let subscribers = || (0..40).map(|number| Prefix::new(rig::b4(number, 0), 56));
    let flood = || {
        for subscriber in subscribers().cycle().take(40 * 500) {
            subscriber_limits.note(subscriber, 1, |record| record.count(Reason::NoPort, 3));
        }
    };
    std::thread::scope(|scope| (0..3).for_each(|_| drop(scope.spawn(flood))));
    let records = subscriber_limits.records();
    for subscriber in subscribers() {
        let drops: Vec<_> = records.get(subscriber).unwrap().drops().collect();
        assert_eq!(drops, [(Reason::NoPort, 3 * 3 * 500)]);
    }
}
