// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a collector is told, whatever its format.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use sdaftr_engine::nat::{Exhaustion, FlowEntry};
use sdaftr_engine::packet::Protocol;

use crate::history::outbox::{self, Change};
use crate::history::{time_of, Micros};
use crate::model::{Prefix, Row};

#[derive(Clone)]
pub(super) struct Record {
    pub(super) time: SystemTime,
    /// `None` in a record about the whole node.
    pub(super) device: Option<Arc<str>>,
    pub(super) event: Event,
}

#[derive(Clone)]
pub(super) enum Event {
    /// A row or a block begins or ends. A block is given as a row.
    Holding {
        row: Box<Row>,
        is_block: bool,
        is_end: bool,
    },
    /// A subscriber has taken a B4 address.
    Move {
        subscriber: Prefix,
        b4: Ipv6Addr,
        ipv4: Option<Ipv4Addr>,
    },
    Flow(Prefix, FlowEntry),
    Exhausted(Exhaustion),
    /// The history has had a gap since this time, for this cause.
    Gap(SystemTime, Box<str>),
    /// So many records will never come.
    Lost(u64),
}

impl Record {
    /// The record for a change of the history, if collectors get one. Of the time before `since`, they
    /// learn only what was still going on.
    pub(super) fn of_history(
        change: Change,
        stored: outbox::Record,
        since: Micros,
    ) -> Option<Self> {
        let is_told = |ended: Option<Micros>| {
            change != Change::Earlier || ended.is_none_or(|ended| ended >= since)
        };
        let is_end = change == Change::Ended;
        let (time, device, event) = match stored {
            outbox::Record::Holding(holding) if is_told(holding.ended) => {
                let (row, is_block) = (Box::new(holding.row().ok()?), holding.is_block);
                let time = holding.ended.filter(|_| is_end).unwrap_or(holding.began);
                (
                    time,
                    Some(holding.device),
                    Event::Holding {
                        row,
                        is_block,
                        is_end,
                    },
                )
            }
            outbox::Record::Move(moved, ipv4) if is_told(moved.ended) && !is_end => {
                let (subscriber, b4) = (moved.prefix.parse().ok()?, moved.b4.parse().ok()?);
                (
                    moved.began,
                    Some(moved.device),
                    Event::Move {
                        subscriber,
                        b4,
                        ipv4,
                    },
                )
            }
            outbox::Record::Run(run, Some(before)) if change == Change::Began => (
                run.began,
                None,
                Event::Gap(time_of(before), run.cause.into()),
            ),
            _ => return None,
        };
        Some(Self {
            time: time_of(time),
            device: device.map(Arc::from),
            event,
        })
    }

    /// A record of the module's, whose time is in nanoseconds since 1970.
    pub(super) fn of_module(device: &Arc<str>, time: u64, event: Event) -> Self {
        Self {
            time: UNIX_EPOCH + Duration::from_nanos(time),
            device: Some(device.clone()),
            event,
        }
    }
}

/// A flow's number in the IPv4 header, and whether it has ports. Any other protocol's number is its "port".
pub(super) fn protocol_of(entry: &FlowEntry) -> (u8, bool) {
    match entry.ends.protocol {
        Protocol::Other => (entry.ends.outside.port() as u8, false),
        protocol => (protocol.number(), protocol != Protocol::Esp),
    }
}
