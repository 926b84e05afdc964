// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Answers who held a port.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use rusqlite::{params, Connection, OptionalExtension};

use super::ledger::movable;
use super::{accounts, file, micros, time_of, Cause, Micros};
use crate::model::{Block, Row};
use sdaftr_common::error::{Error, Result};

/// A recorder that has written within this time counts as running, and a query waits this long for
/// it.
const RECENT: Duration = Duration::from_secs(5);

/// The SQL condition for records that are open at the time `?2` of the run `?1`.
const IS_CURRENT: &str =
    "(began_run, began) <= (?1, ?2) AND (ended IS NULL OR (ended_run, ended) > (?1, ?2))";

/// What the history knows of a port at a time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The holders of the port, on any device. Empty if nobody held it.
    Held(Vec<Tenure>),
    /// The history cannot tell.
    Gap(Gap),
}

/// What gives a subscriber a port.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
#[non_exhaustive]
pub enum Holding {
    /// A row.
    Row {
        /// The row's columns.
        #[serde(flatten)]
        binding: Row,
        /// The B4's address, if one was known.
        b4: Option<Ipv6Addr>,
    },
    /// A block of the pool.
    Block(Block),
}

/// A holding, and the time for which it is known to have lasted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tenure {
    /// The device's name.
    pub device: String,
    /// The holding.
    pub holding: Holding,
    /// The name of the subscriber's account, if RADIUS accounting has reported one.
    pub account: Option<String>,
    /// The latest of the holding's start, the account's start, and the end of the last gap.
    pub from: SystemTime,
    /// The earliest of the holding's end, the account's end, and the start of the next gap.
    pub until: SystemTime,
}

/// A time of which the history knows nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Gap {
    /// The gap's start, unless the history has nothing earlier.
    pub from: Option<SystemTime>,
    /// The gap's end, unless the history has nothing later.
    pub until: Option<SystemTime>,
    /// The cause of the gap.
    pub cause: Cause,
}

/// A history that is open for reading.
pub struct History(Connection);

impl History {
    /// Opens the file, even while a recorder writes it.
    pub fn open(path: &Path) -> Result<Self> {
        file::open_to_read(path).map(Self)
    }

    /// Who held this port of this address at a time in the past.
    pub fn who(&mut self, ipv4: Ipv4Addr, port: u16, time: SystemTime) -> Result<Answer> {
        if time > SystemTime::now() {
            return Err(Error::Invalid(
                "that time has not come yet. Check its zone".into(),
            ));
        }
        let time = micros(time);
        self.wait_until_recorded(time)?;
        let snapshot = self.0.transaction()?;
        let runs: Vec<(i64, Micros, Micros)> = snapshot
            .prepare("SELECT id, began, ended FROM runs WHERE ? BETWEEN began AND ended")?
            .query_map([time], |row| row.try_into())?
            .collect::<Result<_, _>>()?;
        match runs[..] {
            [] => gap_around(&snapshot, time).map(Answer::Gap),
            [run] => tenures(&snapshot, run, (ipv4, port), time).map(Answer::Held),
            _ => Ok(Answer::Gap(Gap {
                from: runs.iter().map(|run| time_of(run.1)).max(),
                until: runs.iter().map(|run| time_of(run.2)).min(),
                cause: Cause::ClockSet,
            })),
        }
    }

    fn wait_until_recorded(&self, time: Micros) -> Result<()> {
        let start = Instant::now();
        loop {
            let last: Option<Micros> =
                self.0
                    .query_row("SELECT max(ended) FROM runs", [], |row| row.get(0))?;
            let is_coming =
                |last| last < time && time_of(last).elapsed().is_ok_and(|age| age < RECENT);
            if !last.is_some_and(is_coming) || start.elapsed() > RECENT {
                return Ok(());
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

fn gap_around(connection: &Connection, time: Micros) -> Result<Gap> {
    let from: Option<Micros> = connection.query_row(
        "SELECT max(ended) FROM runs WHERE ended < ?",
        [time],
        |row| row.get(0),
    )?;
    let next: Option<(Micros, String)> = connection
        .query_row(
            "SELECT began, cause FROM runs WHERE began > ? ORDER BY began",
            [time],
            |row| row.try_into(),
        )
        .optional()?;
    Ok(Gap {
        cause: match (from, &next) {
            (None, _) => Cause::NotRecorded,
            (_, None) => Cause::NotRecording,
            (_, Some((_, name))) => Cause::named(name),
        },
        from: from.map(time_of),
        until: next.map(|(began, _)| time_of(began)),
    })
}

fn tenures(
    connection: &Connection,
    (run, began, ended): (i64, Micros, Micros),
    (ipv4, port): (Ipv4Addr, u16),
    time: Micros,
) -> Result<Vec<Tenure>> {
    let mut holdings = connection.prepare(&format!(
        "SELECT ipv6, ports, mode, aftr, label, device, is_block,
                iif(began_run = ?1, max(began, ?5), ?5), iif(ended_run = ?1, min(ended, ?6), ?6)
         FROM holdings WHERE ipv4 = ?3 AND first_port <= ?4 AND {IS_CURRENT} ORDER BY device"
    ))?;
    let mut moves = connection.prepare(&format!(
        "SELECT b4 FROM moves WHERE device = ?3 AND prefix = ?4 AND {IS_CURRENT}"
    ))?;
    let mut rows = holdings.query(params![run, time, ipv4.to_bits(), port, began, ended])?;
    let mut tenures = Vec::new();
    while let Some(row) = rows.next()? {
        let (ipv6, ports, mode, aftr, label, device): (
            String,
            String,
            String,
            String,
            String,
            String,
        ) = row.try_into()?;
        let binding = Row::parse(&[&ipv6, &ipv4.to_string(), &ports, &mode, &aftr, &label])?;
        if !binding.ports().contains(port) {
            continue;
        }
        let (subscriber, ports) = (binding.subscriber(), binding.ports());
        let moved = moves.query_row(params![run, time, device, movable(subscriber)], |row| {
            row.get::<_, String>(0)
        });
        let b4 = moved
            .optional()?
            .and_then(|b4| b4.parse().ok())
            .or(binding.fields.configured_b4());
        let account = accounts::find(connection, &device, subscriber, time)?;
        let (from, until): (Micros, Micros) = (row.get(7)?, row.get(8)?);
        let bounds = account
            .as_ref()
            .map(|named| (named.began, named.ended.unwrap_or(until)));
        let (began, ended) = bounds.unwrap_or((from, until));
        tenures.push(Tenure {
            account: account.map(|named| named.name),
            device,
            holding: match row.get("is_block")? {
                true => Holding::Block(Block {
                    subscriber,
                    b4,
                    ipv4,
                    ports,
                }),
                false => Holding::Row { binding, b4 },
            },
            from: time_of(from.max(began)),
            until: time_of(until.min(ended)),
        });
    }
    Ok(tenures)
}
