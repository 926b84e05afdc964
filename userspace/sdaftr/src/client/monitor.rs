// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Receives the changes that an operator may have to log.

use std::collections::HashMap;
use std::net::Ipv6Addr;
use std::time::{Duration, SystemTime};

use nix::poll::PollTimeout;
use sdaftr_engine::nat::{self as engine, Notice};
use sdaftr_engine::netlink::attr::Attrs;
use sdaftr_engine::netlink::{nat, row, Attr, Command, Group};
use serde::Serialize;

use super::listener::{Listener, Received};
use super::Client;
use crate::model::{Block, Prefix, Row};
use sdaftr_common::error::{Error, Result};

/// A new B4 address inside a subscriber's prefix.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Move {
    /// The subscriber.
    #[serde(rename = "ipv6")]
    pub subscriber: Prefix,
    /// The new address.
    pub b4: Ipv6Addr,
    /// The address that the new one replaces, or would replace.
    pub old_b4: Option<Ipv6Addr>,
}

/// A change in a device.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Change {
    /// A subscriber got a block of the pool.
    BlockAssigned(Block),
    /// A subscriber's block went back to the pool.
    BlockReleased(Block),
    /// A subscriber's traffic goes to a new address.
    B4Changed(Move),
    /// A new address came too soon after the last change.
    B4Refused(Move),
    /// An edit added a row.
    RowAdded(Row),
    /// An edit removed a row.
    RowRemoved(Row),
    /// There was a load or a large edit, or a device with rows came into the namespace.
    TableChanged,
    /// A device was deleted, or left the namespace.
    DeviceLeft,
    /// Events were lost. The events that were already waiting come next, and the gap lies after
    /// them.
    Missed,
}

/// A change, with its time and place.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// When the change happened, or when the loss of events was noticed.
    pub time: SystemTime,
    /// The device's index. `None` for a loss of events, which can concern any device.
    pub ifindex: Option<u32>,
    /// The device's name, if the name could be found.
    pub device: Option<String>,
    /// The table's generation after the change, if the table changed.
    pub generation: Option<u64>,
    /// The change.
    pub change: Change,
}

/// Receives the events of every device of a namespace.
pub struct Monitor {
    listener: Listener,
    client: Client,
    /// The devices' names are remembered, because a device's last events come after it is gone.
    names: HashMap<u32, String>,
}

impl Monitor {
    /// Starts to listen, in the thread's network namespace.
    pub fn connect() -> Result<Self> {
        let mut client = Client::connect()?;
        let listener = Listener::connect(&client.family, &[Group::Monitor])?;
        let devices = client.devices()?.into_iter();
        Ok(Self {
            listener,
            names: devices
                .map(|device| (device.ifindex, device.name))
                .collect(),
            client,
        })
    }

    /// Waits for the next event. Fails when the module is unloaded.
    pub fn wait(&mut self) -> Result<Event> {
        loop {
            if let Some(event) = self.wait_for(Duration::MAX)? {
                return Ok(event);
            }
        }
    }

    /// Waits for the next event, and gives up after `timeout` of silence.
    pub fn wait_for(&mut self, timeout: Duration) -> Result<Option<Event>> {
        let mut event = loop {
            let event = match self
                .listener
                .receive(timeout.try_into().unwrap_or(PollTimeout::NONE))?
            {
                Received::Message(command, attrs) => {
                    read(command, attrs).map_err(Error::netlink)?
                }
                Received::Nothing => return Ok(None),
                Received::Overrun => Some(Event {
                    time: SystemTime::now(),
                    ifindex: None,
                    device: None,
                    generation: None,
                    change: Change::Missed,
                }),
            };
            if let Some(event) = event {
                break event;
            }
        };
        if let Some(ifindex) = event.ifindex {
            if !self.names.contains_key(&ifindex) {
                let link = self.client.rtnetlink.link_at(ifindex)?;
                self.names.extend(link.map(|link| (ifindex, link.name)));
            }
            event.device = self.names.get(&ifindex).cloned();
            if event.change == Change::DeviceLeft {
                self.names.remove(&ifindex);
            }
        }
        Ok(Some(event))
    }
}

/// Reads a notification. `None` if only a newer version knows its kind.
fn read(command: u8, attrs: Attrs<'_>) -> Result<Option<Event>, row::Error> {
    let Some(command) = Command::from_number(command) else {
        return Ok(None);
    };
    let moved = |to: engine::Move| Move {
        subscriber: Prefix::of_ipv6(to.subscriber),
        b4: to.b4,
        old_b4: to.old,
    };
    let change = match nat::read_notice(command, attrs)? {
        None => match command {
            Command::RowAddedNtf => Change::RowAdded(Row::read(attrs.require(Attr::Row)?)?),
            Command::RowRemovedNtf => Change::RowRemoved(Row::read(attrs.require(Attr::Row)?)?),
            Command::TableChangedNtf => Change::TableChanged,
            Command::DeviceLeftNtf => Change::DeviceLeft,
            _ => return Ok(None),
        },
        Some(Notice::BlockAssigned(block)) => Change::BlockAssigned(Block::of(block)),
        Some(Notice::BlockReleased(block)) => Change::BlockReleased(Block::of(block)),
        Some(Notice::B4Changed(to)) => Change::B4Changed(moved(to)),
        Some(Notice::B4Refused(to)) => Change::B4Refused(moved(to)),
        Some(Notice::Exhausted(_)) => return Ok(None),
    };
    Ok(Some(Event {
        time: SystemTime::UNIX_EPOCH + Duration::from_nanos(attrs.require(Attr::Time)?),
        ifindex: Some(attrs.require(Attr::Ifindex)?),
        device: None,
        generation: attrs.get(Attr::Generation)?,
        change,
    }))
}
