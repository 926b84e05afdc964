// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The feed of the shared history.

use std::path::Path;
use std::time::{Duration, Instant};

use super::{Feed, Stop};
use crate::config::SharedConfig;
use crate::history::outbox::Outbox;
use crate::history::shared::Writer;
use crate::history::Retention;
use sdaftr_common::error::Result;

/// How often the present run is extended, when nothing else is to be sent.
const HEARTBEAT: Duration = Duration::from_secs(1);

const PRUNE_INTERVAL: Duration = Duration::from_secs(3600);

/// Connects, and feeds until that fails or the feed is to stop.
pub(super) fn run(
    config: &SharedConfig,
    path: &Path,
    retention: Retention,
    feed: &Feed,
    stop: &Stop,
) -> Result<()> {
    let mut outbox = Outbox::open(path, &feed.name)?;
    let mut writer = Writer::open(&config.server, &config.node, retention, &mut outbox)?;
    let mut pruned: Option<Instant> = None;
    let count_lost = |records| feed.queue.count_lost(records);
    loop {
        let (records, is_drained) = writer.step(&mut outbox, count_lost)?;
        feed.note_connected();
        feed.note_sent(records, is_drained);
        if is_drained && pruned.is_none_or(|pruned| pruned.elapsed() > PRUNE_INTERVAL) {
            pruned = writer.prune()?.then(Instant::now);
        }
        if stop.wait(if is_drained && pruned.is_some() {
            HEARTBEAT
        } else {
            Duration::ZERO
        }) {
            return writer.step(&mut outbox, count_lost).map(drop);
        }
    }
}
