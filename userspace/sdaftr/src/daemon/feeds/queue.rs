// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The records that wait in memory for one collector, and the count of those that were lost.

use std::collections::VecDeque;
use std::sync::Mutex;

use super::lock;
use super::record::Record;

/// The most records that wait. They take about 100 bytes each.
pub(super) const CAPACITY: usize = 500_000;

#[derive(Default)]
pub(super) struct Queue(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    records: VecDeque<Record>,
    lost: u64,
    /// How many of the lost records the collector has been told of.
    reported: u64,
}

impl Queue {
    /// Appends records. Those that find no room are lost.
    pub(super) fn extend<'a>(&self, records: impl Iterator<Item = &'a Record>) {
        let mut inner = lock(&self.0);
        for record in records {
            match inner.records.len() < CAPACITY {
                true => inner.records.push_back(record.clone()),
                false => inner.lost += 1,
            }
        }
    }

    /// Puts back, in front, records that may not have arrived.
    pub(super) fn put_back(&self, records: impl DoubleEndedIterator<Item = Record>) {
        let mut inner = lock(&self.0);
        records
            .rev()
            .for_each(|record| inner.records.push_front(record));
    }

    /// Takes the first records, and tells whether they were the last.
    pub(super) fn take(&self, most: usize) -> (Vec<Record>, bool) {
        let records = &mut lock(&self.0).records;
        let taken = records.drain(..most.min(records.len())).collect();
        (taken, records.is_empty())
    }

    /// Drops the records. Returns their number, with that of the losses that have not been reported.
    pub(super) fn abandon(&self) -> u64 {
        let records = std::mem::take(&mut lock(&self.0).records);
        records.len() as u64 + self.take_unreported()
    }

    pub(super) fn count_lost(&self, records: u64) {
        lock(&self.0).lost += records;
    }

    pub(super) fn lost(&self) -> u64 {
        lock(&self.0).lost
    }

    /// The number of records that have been lost since the last call.
    pub(super) fn take_unreported(&self) -> u64 {
        let mut inner = lock(&self.0);
        let lost = inner.lost;
        lost - std::mem::replace(&mut inner.reported, lost)
    }
}
