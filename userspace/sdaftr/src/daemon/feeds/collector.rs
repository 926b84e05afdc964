// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The feed of one collector. A record that may not have arrived is sent again over the next link, so a
//! collector can get some twice.

use std::collections::VecDeque;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use super::link::Link;
use super::record::{Event, Record};
use super::{ipfix, queue, syslog, Feed, Stop};
use crate::config::{CollectorConfig, LogFormat};
use crate::history::outbox::{Outbox, Position};
use sdaftr_common::error::{Error, Result};

/// The records that are taken from the outbox, and from the queue, in one step.
const BATCH: usize = 1024;

const IDLE_PAUSE: Duration = Duration::from_millis(200);

/// The least time between two writes of the outbox, and between two reports of a loss.
const CONFIRM_INTERVAL: Duration = Duration::from_secs(1);

/// Turns records into the messages of one link.
pub(super) trait Encoder {
    fn encode(&mut self, records: &[Record], messages: &mut Vec<Vec<u8>>);
}

/// What one step has sent.
struct Sent {
    at: Instant,
    position: Position,
    /// The records that are not in the outbox.
    live: Vec<Record>,
    /// The records that had expired in the outbox, and the gaps. They count as lost once.
    missing: u64,
}

struct Session<'a> {
    config: &'a CollectorConfig,
    feed: &'a Feed,
    outbox: Outbox,
    encoder: Box<dyn Encoder>,
    position: Position,
    confirmed: Position,
    in_doubt: VecDeque<Sent>,
}

/// Connects, and feeds until that fails or the feed is to stop.
pub(super) fn run(config: &CollectorConfig, path: &Path, feed: &Feed, stop: &Stop) -> Result<()> {
    let mut session = Session {
        config,
        feed,
        outbox: Outbox::open(path, &feed.name)?,
        encoder: match config.format {
            LogFormat::Ipfix { domain } => Box::new(ipfix::Exporter::new(domain, config.is_tcp)),
            LogFormat::Syslog {
                facility,
                enterprise,
            } => Box::new(syslog::Originator::new(
                &config.node,
                facility,
                enterprise,
                config.is_tcp,
            )),
        },
        position: Position::default(),
        confirmed: Position::default(),
        in_doubt: VecDeque::new(),
    };
    let outcome = session.run(stop);
    feed.queue
        .put_back(session.in_doubt.into_iter().flat_map(|sent| sent.live));
    outcome
}

impl Session<'_> {
    fn run(&mut self, stop: &Stop) -> Result<()> {
        let server = self.config.server;
        let broken = |error| Error::io(server)(error);
        let mut link = Link::open(self.config).map_err(broken)?;
        let (opened, mut confirmed_at) = (Instant::now(), Instant::now());
        loop {
            let is_due = confirmed_at.elapsed() >= CONFIRM_INTERVAL;
            let is_drained = self.step(&mut link, is_due)?;
            let is_stopped = stop.wait(if is_drained {
                IDLE_PAUSE
            } else {
                Duration::ZERO
            });
            link.check().map_err(broken)?;
            // A datagram is refused only after it has been sent, so that link must prove itself.
            if self.config.is_tcp || opened.elapsed() > link.doubt() {
                self.feed.note_connected();
            }
            if is_stopped {
                let deadline = Instant::now() + CONFIRM_INTERVAL;
                while !self.step(&mut link, true)? && Instant::now() < deadline {}
                link.close().map_err(broken)?;
                return self.confirm(Duration::ZERO);
            } else if is_due {
                self.confirm(link.doubt())?;
                confirmed_at = Instant::now();
            }
        }
    }

    /// Sends the next records, and tells whether they were the last that were waiting.
    fn step(&mut self, link: &mut Link, reports_losses: bool) -> Result<bool> {
        let (queue, since) = (&self.feed.queue, self.outbox.since);
        let batch = self.outbox.read(self.position, BATCH, i64::MAX)?;
        let stored = batch.records.into_iter();
        let stored: Vec<_> = stored
            .filter_map(|(change, record)| Record::of_history(change, record, since))
            .collect();
        let (mut live, is_empty) = queue.take(BATCH);
        let lost = if reports_losses {
            queue.take_unreported()
        } else {
            0
        };
        if lost != 0 {
            log::error!("{}: {lost} records are lost", self.feed.name);
            live.push(Record {
                time: SystemTime::now(),
                device: None,
                event: Event::Lost(lost),
            });
        }
        let mut messages = Vec::new();
        self.encoder.encode(&stored, &mut messages);
        self.encoder.encode(&live, &mut messages);
        let count = stored.len() + live.len();
        let gaps = stored
            .iter()
            .filter(|record| matches!(record.event, Event::Gap(..)));
        let missing = batch.expired + gaps.count() as u64;
        let written = link.send(&messages);
        if count != 0 || batch.end != self.position {
            self.position = batch.end;
            self.in_doubt.push_back(Sent {
                at: Instant::now(),
                position: batch.end,
                live,
                missing,
            });
        }
        written.map_err(Error::io(self.config.server))?;
        let is_drained = batch.runs.is_some() && is_empty;
        self.feed.note_sent(count, is_drained);
        Ok(is_drained)
    }

    /// Forgets what was sent at least `doubt` ago, and any copies in memory beyond a queue's worth.
    fn confirm(&mut self, doubt: Duration) -> Result<()> {
        let certain = self
            .in_doubt
            .partition_point(|sent| sent.at.elapsed() >= doubt);
        let position = certain
            .checked_sub(1)
            .map(|last| self.in_doubt[last].position);
        if let Some(position) = position.filter(|&position| position != self.confirmed) {
            self.outbox.confirm(position)?;
            self.confirmed = position;
        }
        let missing = self.in_doubt.drain(..certain).map(|sent| sent.missing);
        self.feed.queue.count_lost(missing.sum());
        let mut kept = 0;
        for sent in self.in_doubt.iter_mut().rev() {
            kept += sent.live.len();
            if kept > queue::CAPACITY {
                sent.live = Vec::new();
            }
        }
        Ok(())
    }
}
