// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the subscribers with the most traffic, in a thread of its own since tables can be large.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use sdaftr::{BlockStatus, Client, Device, Error, Prefix, Result};

use super::frame::per_second;
use crate::devices;

/// The number of subscribers that are kept: more than any terminal has lines.
const KEPT: usize = 200;

/// Reading the rows and blocks takes at most one part in this many of the time.
const DUTY: u32 = 4;

/// The rates per second of all of a subscriber's rows, or of all its blocks.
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

/// What has counters of its own.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Counted {
    /// A row, by its address and first port.
    Row(Ipv4Addr, u16),
    /// All blocks of a subscriber, since a block that goes back leaves its counts to another.
    Blocks(Prefix),
}

/// Bytes up, bytes down, and drops.
type Counts = [u64; 3];

/// The counts that are not all 0, by interface index and owner.
type Totals = HashMap<(u32, Counted), Counts>;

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
    let mut scan = Scan {
        last: last.map(|(totals, time)| (totals, time.elapsed())),
        totals: Totals::new(),
        busiest: Vec::new(),
    };
    for device in devices(&mut client, dev)? {
        client.visit_rows(&device, |row, status| {
            let counters = status.counters;
            let counts = [
                counters.upstream.bytes,
                counters.downstream.bytes,
                counters.drops,
            ];
            let counted = Counted::Row(row.ipv4(), row.ports().first());
            scan.add(
                &device,
                counted,
                (row.subscriber(), row.ipv4(), row.id()),
                counts,
            );
        })?;
        if device.blocks != 0 {
            let blocks = client.blocks(&device, None)?;
            for own in blocks.chunk_by(|a, b| a.block.subscriber == b.block.subscriber) {
                let (subscriber, ipv4) = (own[0].block.subscriber, own[0].block.ipv4);
                scan.add(
                    &device,
                    Counted::Blocks(subscriber),
                    (subscriber, ipv4, None),
                    sum(own),
                );
            }
        }
    }
    rank(&mut scan.busiest);
    Ok((scan.totals, scan.busiest))
}

/// The counts of one subscriber's blocks.
fn sum(blocks: &[BlockStatus]) -> Counts {
    let upstream = blocks.iter().filter_map(|status| status.upstream);
    let downstream = blocks.iter().filter_map(|status| status.downstream);
    // Each block repeats the drops of the whole subscriber.
    let drops = blocks
        .iter()
        .take(1)
        .flat_map(|status| &status.recent_drops);
    [
        upstream.map(|traffic| traffic.bytes).sum(),
        downstream.map(|traffic| traffic.bytes).sum(),
        drops.map(|drops| drops.value).sum(),
    ]
}

/// One reading of all counters.
struct Scan<'a> {
    /// The reading before this one, and the time since.
    last: Option<(&'a Totals, Duration)>,
    totals: Totals,
    busiest: Vec<Busy>,
}

impl Scan<'_> {
    fn add(
        &mut self,
        device: &Device,
        counted: Counted,
        (ipv6, ipv4, id): (Prefix, Ipv4Addr, Option<&str>),
        new: Counts,
    ) {
        let (key, busiest) = ((device.ifindex, counted), &mut self.busiest);
        self.totals.extend((new != [0; 3]).then_some((key, new)));
        let Some((old, elapsed)) = (self.last)
            .map(|(old, elapsed)| (old.get(&key).copied().unwrap_or_default(), elapsed))
            .filter(|(old, _)| *old != new)
        else {
            return;
        };
        // A subscriber's rows come together.
        if (busiest.last()).is_none_or(|busy| (busy.ipv6, &busy.device) != (ipv6, &device.name)) {
            if busiest.len() > 16 * KEPT {
                rank(busiest);
            }
            busiest.push(Busy {
                device: device.name.clone(),
                ipv6,
                ipv4,
                id: id.map(String::from),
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
    }
}

fn rank(busiest: &mut Vec<Busy>) {
    busiest.sort_by_key(|busy| Reverse((busy.upstream_bits + busy.downstream_bits, busy.drops)));
    busiest.truncate(KEPT);
}
