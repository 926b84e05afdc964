// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Answers who held a port.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use rusqlite::{params, Connection, OptionalExtension};

use super::ledger::movable;
use super::stored::{Stored, StoredHolding, StoredRun};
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
    /// The nodes that say so, in an answer of the shared history.
    pub nodes: Vec<String>,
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
    /// The node that has the gap, in an answer of the shared history.
    pub node: Option<String>,
}

impl Gap {
    /// The gap at a time that no run covers, or several do, between the nearest runs on each side.
    pub(super) fn among(
        covering: &[StoredRun],
        before: Option<&StoredRun>,
        after: Option<&StoredRun>,
    ) -> Self {
        let (from, until) = match covering {
            [] => (before.map(|run| run.ended), after.map(|run| run.began)),
            runs => (
                runs.iter().map(|run| run.began).max(),
                runs.iter().map(|run| run.ended).min(),
            ),
        };
        Self {
            from: from.map(time_of),
            until: until.map(time_of),
            cause: match (covering, before, after) {
                ([_, ..], ..) => Cause::ClockSet,
                (_, None, _) => Cause::NotRecorded,
                (_, _, None) => Cause::NotRecording,
                (_, _, Some(next)) => Cause::named(&next.cause),
            },
            node: None,
        }
    }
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
        let time = check_past(time)?;
        wait_while(|| {
            let last: Option<Micros> =
                self.0
                    .query_row("SELECT max(ended) FROM runs", [], |row| row.get(0))?;
            Ok(last.is_some_and(|last| is_coming(last, time)))
        })?;
        let snapshot = self.0.transaction()?;
        let runs = |rest| StoredRun::select(&snapshot, rest, [time]);
        match &runs("WHERE ? BETWEEN began AND ended")?[..] {
            [run] => tenures(&snapshot, run, (ipv4, port), time).map(Answer::Held),
            covering => Ok(Answer::Gap(Gap::among(
                covering,
                runs("WHERE ended < ? ORDER BY ended DESC LIMIT 1")?.first(),
                runs("WHERE began > ? ORDER BY began LIMIT 1")?.first(),
            ))),
        }
    }
}

/// The time of a query, which cannot be about the future.
pub(super) fn check_past(time: SystemTime) -> Result<Micros> {
    match time > SystemTime::now() {
        true => Err(Error::Invalid(
            "that time has not come yet. Check its zone".into(),
        )),
        false => Ok(micros(time)),
    }
}

/// Whether a history that reaches to `last` is being written, and will soon reach `time`.
pub(super) fn is_coming(last: Micros, time: Micros) -> bool {
    last < time && time_of(last).elapsed().is_ok_and(|age| age < RECENT)
}

/// Waits a little for a recorder that is behind.
pub(super) fn wait_while(mut is_behind: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while is_behind()? && start.elapsed() <= RECENT {
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

fn tenures(
    connection: &Connection,
    run: &StoredRun,
    (ipv4, port): (Ipv4Addr, u16),
    time: Micros,
) -> Result<Vec<Tenure>> {
    let holdings = StoredHolding::select(
        connection,
        &format!("WHERE ipv4 = ?3 AND first_port <= ?4 AND {IS_CURRENT} ORDER BY device"),
        params![run.id, time, ipv4.to_bits(), port],
    )?;
    let mut moves = connection.prepare_cached(&format!(
        "SELECT b4 FROM moves WHERE device = ?3 AND prefix = ?4 AND {IS_CURRENT}"
    ))?;
    let mut tenures = Vec::new();
    for holding in holdings {
        let row = holding.row()?;
        if !row.ports().contains(port) {
            continue;
        }
        let (device, subscriber) = (&holding.device, row.subscriber());
        let moved = moves.query_row(params![run.id, time, device, movable(subscriber)], |row| {
            row.get::<_, String>(0)
        });
        let b4 = moved.optional()?.and_then(|b4| b4.parse().ok());
        let account = accounts::find(connection, device, subscriber, time)?;
        tenures.push(holding.tenure(row, run, b4, account));
    }
    Ok(tenures)
}
