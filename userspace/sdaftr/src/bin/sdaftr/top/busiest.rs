// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the subscribers with the most traffic, in a thread of its own since tables can be large.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use sdaftr::{Client, Error, Prefix, Result};

use super::frame::per_second;
use crate::devices;

/// The number of subscribers that are kept: more than any terminal has lines.
const KEPT: usize = 200;

/// Reading the rows takes at most one part in this many of the time.
const DUTY: u32 = 4;

/// The rates per second of all of a subscriber's rows.
#[derive(Clone, serde::Serialize)]
pub struct Busy {
    pub device: String,
    pub ipv6: Prefix,
    pub ipv4: Ipv4Addr,
    pub id: Option<String>,
    pub upstream_bits: u64,
    pub downstream_bits: u64,
    pub drops: u64,
}

/// Bytes up and down, and drops, of the rows that have any.
type Totals = HashMap<(u32, Ipv4Addr, u16), [u64; 3]>;

pub struct Scanner(Receiver<Result<Vec<Busy>>>);

impl Scanner {
    pub fn start(dev: Option<String>, interval: Duration) -> Self {
        let (sender, receiver) = mpsc::sync_channel(1);
        std::thread::spawn(move || {
            let mut last: Option<(Totals, Instant)> = None;
            loop {
                let start = Instant::now();
                let found = scan(dev.as_deref(), last.as_ref())
                    .map(|(totals, busiest)| last.replace((totals, start)).map(|_| busiest));
                let cost = start.elapsed();
                let found = found.or_else(|error| {
                    if matches!(error, Error::Interrupted) {
                        Ok(None)
                    } else {
                        Err(error)
                    }
                });
                if found
                    .transpose()
                    .is_some_and(|found| sender.send(found).is_err())
                {
                    return;
                }
                std::thread::sleep(interval.max(DUTY * cost) - cost);
            }
        });
        Self(receiver)
    }

    pub fn wait(&self) -> Result<Vec<Busy>> {
        self.0.recv().unwrap_or(Err(Error::Interrupted))
    }

    pub fn latest(&self) -> Result<Option<Vec<Busy>>> {
        self.0.try_iter().last().transpose()
    }
}

fn scan(dev: Option<&str>, last: Option<&(Totals, Instant)>) -> Result<(Totals, Vec<Busy>)> {
    let mut client = Client::connect()?;
    let last = last.map(|(totals, time)| (totals, time.elapsed()));
    let (mut totals, mut busiest) = (Totals::new(), Vec::<Busy>::new());
    for device in devices(&mut client, dev)? {
        client.visit_rows(&device, |row, status| {
            let (key, counters) = (
                (device.ifindex, row.ipv4(), row.ports().first()),
                status.counters,
            );
            let new = [
                counters.upstream.bytes,
                counters.downstream.bytes,
                counters.drops,
            ];
            totals.extend((new != [0; 3]).then_some((key, new)));
            let Some((old, elapsed)) = last
                .map(|(old, elapsed)| (old.get(&key).copied().unwrap_or_default(), elapsed))
                .filter(|(old, _)| *old != new)
            else {
                return;
            };
            // A subscriber's rows come together.
            if busiest
                .last()
                .is_none_or(|busy| (busy.ipv6, &busy.device) != (row.subscriber(), &device.name))
            {
                if busiest.len() > 16 * KEPT {
                    rank(&mut busiest);
                }
                busiest.push(Busy {
                    device: device.name.clone(),
                    ipv6: row.subscriber(),
                    ipv4: row.ipv4(),
                    id: row.id().map(String::from),
                    upstream_bits: 0,
                    downstream_bits: 0,
                    drops: 0,
                });
            }
            if let Some(busy) = busiest.last_mut() {
                busy.upstream_bits += 8 * per_second(old[0], new[0], elapsed);
                busy.downstream_bits += 8 * per_second(old[1], new[1], elapsed);
                busy.drops += per_second(old[2], new[2], elapsed);
            }
        })?;
    }
    rank(&mut busiest);
    Ok((totals, busiest))
}

fn rank(busiest: &mut Vec<Busy>) {
    busiest.sort_by_key(|busy| Reverse((busy.upstream_bits + busy.downstream_bits, busy.drops)));
    busiest.truncate(KEPT);
}
