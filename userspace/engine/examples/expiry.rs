// SPDX-License-Identifier: GPL-2.0 OR MIT

//! expiry SUBSCRIBERS MAPPINGS: gives each subscriber that many mappings, lets all expire at once, and
//! prints how long the steps of the expiry walk take. The module lets other tasks run after each step.

#[path = "../tests/rig/mod.rs"]
mod rig;

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use rig::{Content, Rig};
use sdaftr_engine::packet::Protocol;
use sdaftr_engine::ports::Run;
use sdaftr_engine::table::row::Row;

const FIRST_PORT: u16 = 2000;

fn row(number: u32) -> Row {
    let ports = Run {
        first: 1024,
        last: u16::MAX,
    };
    Row {
        b4: ((0x2001_0db8 << 96) | (u128::from(number) << 64) | 1).into(),
        prefix_len: 128,
        ..rig::row(0, Ipv4Addr::from(0x6440_0000 + number), ports.into())
    }
}

fn main() {
    let mut arguments = std::env::args().skip(1);
    let subscribers: Option<u32> = arguments.next().and_then(|word| word.parse().ok());
    let each: Option<u16> = arguments.next().and_then(|word| word.parse().ok());
    let (subscribers, each) = (subscribers.zip(each)).expect("give SUBSCRIBERS and MAPPINGS");

    let rows: Vec<Row> = (0..subscribers).map(row).collect();
    let (mut rig, udp) = (Rig::new(1, &rows), Content::new(Protocol::Udp));
    rig.settings.device_max_mappings = u32::MAX;
    for row in &rows {
        for port in (FIRST_PORT..=u16::MAX).take(each.into()) {
            (rig.send(row.b4, &udp, rig::private(port))).expect("there are enough ports");
        }
    }
    rig.resize();

    let (mappings, mut steps) = (rig.nat.mappings(), Vec::<Duration>::new());
    rig.seconds.set(rig.seconds.get() + 3600);
    rig.walk(|walk, cx| {
        let start = Instant::now();
        walk.expire(cx);
        steps.push(start.elapsed());
    });
    assert_eq!(rig.nat.mappings(), 0);

    steps.sort_unstable();
    let at = |share: f64| steps[((steps.len() - 1) as f64 * share) as usize];
    println!("{mappings} mappings in {} steps", steps.len());
    println!(
        "median {:?}, 99.9% {:?}, longest {:?}",
        at(0.5),
        at(0.999),
        at(1.0)
    );
}
