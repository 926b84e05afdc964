// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device's counters.

use crate::engine::counters::{Direction, Event, Reason, Traffic};
use crate::platform::NoMemory;
use crate::sys::percpu::Counters;

// Reasons and events are numbered from 1, and a reason has a counter for each direction.
const DROPS: usize = 2 * (Reason::ALL.len() + 1);
const EVENTS: usize = Event::ALL.len() + 1;

const PACKETS: usize = 0;
const BYTES: usize = 1;
const FAST_PACKETS: usize = 2;

/// Counts for each CPU, and adds up when asked.
pub struct Stats {
    traffic: Counters<6>,
    drops: Counters<DROPS>,
    events: Counters<EVENTS>,
}

fn slot(counter: usize, direction: Direction) -> usize {
    (counter << 1) | direction as usize
}

impl Stats {
    /// Counters that start at zero.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            traffic: Counters::new()?,
            drops: Counters::new()?,
            events: Counters::new()?,
        })
    }

    /// Counts forwarded packets.
    pub fn count(&self, direction: Direction, traffic: Traffic) {
        self.traffic.add(slot(PACKETS, direction), traffic.packets);
        self.traffic.add(slot(BYTES, direction), traffic.bytes);
    }

    /// Counts packets that the fast path has forwarded.
    pub fn count_fast(&self, direction: Direction, traffic: Traffic) {
        self.count(direction, traffic);
        self.traffic
            .add(slot(FAST_PACKETS, direction), traffic.packets);
    }

    /// Counts dropped packets.
    pub fn count_drops(&self, direction: Direction, reason: Reason, packets: u64) {
        self.drops.add(slot(reason as usize, direction), packets);
    }

    /// Counts an event.
    pub fn count_event(&self, event: Event) {
        self.count_events(event, 1);
    }

    /// Counts events of one kind.
    pub fn count_events(&self, event: Event, count: u64) {
        self.events.add(event as usize, count);
    }

    /// The forwarded packets.
    pub fn traffic(&self, direction: Direction) -> Traffic {
        Traffic {
            packets: self.traffic.sum(slot(PACKETS, direction)),
            bytes: self.traffic.sum(slot(BYTES, direction)),
        }
    }

    /// How many of the forwarded packets took the fast path.
    pub fn fast_packets(&self, direction: Direction) -> u64 {
        self.traffic.sum(slot(FAST_PACKETS, direction))
    }

    /// The dropped packets, for each reason.
    pub fn drops(&self, direction: Direction) -> impl Iterator<Item = (Reason, u64)> + '_ {
        let count = move |reason| self.drops.sum(slot(reason as usize, direction));
        Reason::ALL
            .iter()
            .map(move |&reason| (reason, count(reason)))
    }

    /// The count of each event.
    pub fn events(&self) -> impl Iterator<Item = (Event, u64)> + '_ {
        let count = |event| self.events.sum(event as usize);
        Event::ALL.iter().map(move |&event| (event, count(event)))
    }
}
