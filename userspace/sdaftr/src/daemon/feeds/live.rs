// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads flows and exhausted limits from the module, and queues them for the collectors.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::poll::PollTimeout;
use sdaftr_engine::counters;
use sdaftr_engine::netlink::attr::{Attrs, ReadError};
use sdaftr_engine::netlink::{logs, Attr, Command, Group};

use super::record::{Event, Record};
use super::{lock, Feed, Stop, RETRY};
use crate::client::listener::{Listener, Received};
use crate::client::Client;
use crate::model::{Device, OptionValue};
use sdaftr_common::error::{Error, Result};

const INTERVAL: Duration = Duration::from_millis(200);

/// Records are passed on in parts of this many, so that a large dump needs no room of its own.
const PART: usize = 4096;

/// Each collector's feed, and whether it takes flows.
type Takers = [(Arc<Feed>, bool)];

/// Each device's count of `flow-record-lost`, by its index, as far as the feeds have counted it.
pub(super) type Losses = Mutex<HashMap<u32, u64>>;

pub(super) struct Source {
    client: Client,
    listener: Listener,
}

/// Reads until the feeds are to stop. `source` is a connection from before the daemon was ready.
pub(super) fn run(mut source: Option<Source>, takers: &Takers, losses: &Losses, stop: &Stop) {
    let mut pause = Duration::ZERO;
    while !stop.wait(pause) {
        let connected = source.take().map_or_else(Source::connect, Ok);
        match connected.and_then(|mut connected| connected.step(takers, losses).map(|()| connected))
        {
            Ok(connected) => (source, pause) = (Some(connected), INTERVAL),
            Err(error) => {
                // The health check reports a missing device or module.
                log::debug!("collectors: {error}");
                pause = RETRY;
            }
        }
    }
    // What has happened since the last step must still reach the senders, which stop after this thread.
    if let Some(Err(error)) = source.map(|mut source| source.step(takers, losses)) {
        log::debug!("collectors: {error}");
    }
}

impl Source {
    pub(super) fn connect() -> Result<Self> {
        let client = Client::connect()?;
        Ok(Self {
            listener: Listener::connect(&client.family, &[Group::Limits])?,
            client,
        })
    }

    fn step(&mut self, takers: &Takers, losses: &Losses) -> Result<()> {
        let devices = self.client.devices()?;
        let mut records = Vec::new();
        loop {
            match self.listener.receive(PollTimeout::ZERO)? {
                Received::Message(command, attrs) if command == Command::ExhaustedNtf.number() => {
                    records.extend(read_exhaustion(attrs, &devices).map_err(Error::netlink)?);
                }
                Received::Message(..) => {}
                // The kernel does not say how many notifications it has dropped.
                Received::Overrun => takers.iter().for_each(|(feed, _)| feed.queue.count_lost(1)),
                Received::Nothing => break,
            }
        }
        takers
            .iter()
            .for_each(|(feed, _)| feed.queue.extend(records.iter()));

        let queues = || {
            takers
                .iter()
                .filter(|(_, takes_flows)| *takes_flows)
                .map(|(feed, _)| &feed.queue)
        };
        let logs_flows = |device: &&Device| {
            device
                .options
                .get("flow-log")
                .is_some_and(|level| level != OptionValue::Word("off"))
        };
        for device in devices.iter().filter(logs_flows) {
            let pass_on = |records: &mut Vec<Record>| {
                queues().for_each(|queue| queue.extend(records.iter()));
                records.clear();
            };
            let (name, mut records) = (device.name.as_str().into(), Vec::new());
            let taken = self.client.take_flow_records(device, |subscriber, entry| {
                records.push(Record::of_module(
                    &name,
                    entry.time,
                    Event::Flow(subscriber, entry),
                ));
                if records.len() == PART {
                    pass_on(&mut records);
                }
            });
            pass_on(&mut records);
            let is_loss = |event: &&crate::model::Counter| {
                event.name == counters::Event::FlowRecordLost.name()
            };
            let lost = device
                .events
                .iter()
                .find(is_loss)
                .map_or(0, |event| event.value);
            let known = lock(losses).insert(device.ifindex, lost).unwrap_or(0);
            queues().for_each(|queue| queue.count_lost(lost.saturating_sub(known)));
            taken?;
        }
        Ok(())
    }
}

fn read_exhaustion(
    attrs: Attrs<'_>,
    devices: &[Device],
) -> std::result::Result<Option<Record>, ReadError> {
    let (ifindex, time): (u32, u64) = (attrs.require(Attr::Ifindex)?, attrs.require(Attr::Time)?);
    let event = Event::Exhausted(logs::read_exhaustion(attrs.require(Attr::Exhaustion)?)?);
    let device = devices.iter().find(|device| device.ifindex == ifindex);
    Ok(device.map(|device| Record::of_module(&device.name.as_str().into(), time, event)))
}
