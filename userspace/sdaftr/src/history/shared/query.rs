// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Asks the shared history what each node knew of a port at a time.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::SystemTime;

use postgres::types::ToSql;
use postgres::{Client, IsolationLevel, Transaction};
use serde::de::DeserializeOwned;
use serde::Deserialize;

use super::findings::{Findings, Testimony};
use super::{failed, Server};
use crate::history::accounts::{enclosing_prefixes, Named};
use crate::history::ledger::movable;
use crate::history::query::{check_past, is_coming, wait_while};
use crate::history::stored::{StoredAccount, StoredHolding, StoredMove, StoredRun};
use crate::history::{micros, Gap, Micros, Retention};
use crate::model::{Prefix, Row};
use sdaftr_common::error::{Error, Result};

/// Each file's runs around the time `$1`, and whether it has ever had the address `$2`.
const RUNS: &str = "
    SELECT history, json_build_object(
        'node', node,
        'retention', retention,
        'knows_address', EXISTS (SELECT FROM sdaftr_addresses a WHERE a.ipv4 = $2 AND a.history = h.history),
        'covering', ARRAY (SELECT r FROM sdaftr_runs r WHERE r.history = h.history AND $1 BETWEEN began AND ended),
        'before', (SELECT r FROM sdaftr_runs r WHERE r.history = h.history AND ended < $1 ORDER BY ended DESC LIMIT 1),
        'after', (SELECT r FROM sdaftr_runs r WHERE r.history = h.history AND began > $1 ORDER BY began LIMIT 1)
    )::text FROM sdaftr_histories h ORDER BY node, history";

/// The shared history, open for reading.
pub struct SharedHistory(Client);

/// A node's history file, at the time that a query asks about.
#[derive(Deserialize)]
struct Moment {
    node: String,
    retention: Option<String>,
    knows_address: bool,
    covering: Vec<StoredRun>,
    before: Option<StoredRun>,
    after: Option<StoredRun>,
}

impl Moment {
    /// The run in which to look, and the time in it. In a gap, that is the end of the last run.
    fn place(&self, time: Micros) -> Option<(i64, Micros)> {
        match &self.covering[..] {
            [run] => Some((run.id, time)),
            _ => self.before.as_ref().map(|run| (run.id, Micros::MAX)),
        }
    }
}

impl SharedHistory {
    /// Connects.
    pub fn open(server: &Server) -> Result<Self> {
        server.connect(false).map(Self)
    }

    /// Who held this port of this address at a time in the past, on any node.
    pub fn who(&mut self, ipv4: Ipv4Addr, port: u16, time: SystemTime) -> Result<Findings> {
        let time = check_past(time)?;
        wait_while(|| {
            let ends = self
                .0
                .query("SELECT fed_until FROM sdaftr_histories", &[])
                .map_err(failed)?;
            Ok((ends.iter().filter_map(|row| row.try_get(0).ok())).any(|end| is_coming(end, time)))
        })?;
        let snapshot = (self.0.build_transaction())
            .isolation_level(IsolationLevel::RepeatableRead)
            .read_only(true);
        let mut snapshot = snapshot.start().map_err(failed)?;
        let address = i64::from(ipv4.to_bits());
        let moments: Vec<(i32, Moment)> = select(&mut snapshot, RUNS, &[&time, &address])?;
        let places = moments
            .iter()
            .filter_map(|(history, moment)| Some((*history, moment.place(time)?)));
        let (histories, (runs, times)): (Vec<_>, (Vec<_>, Vec<_>)) = places.unzip();
        let holdings: Vec<(i32, StoredHolding)> = select(
            &mut snapshot,
            include_str!("holdings.sql"),
            &[&address, &i32::from(port), &histories, &runs, &times],
        )?;

        let mut testimonies = Vec::new();
        for (history, moment) in moments {
            let mut own = Vec::new();
            for (_, holding) in holdings.iter().filter(|(other, _)| *other == history) {
                let row = holding.row()?;
                own.extend(row.ports().contains(port).then_some((holding, row)));
            }
            testimonies.push(testify(&mut snapshot, (history, moment), own, time)?);
        }
        Ok(Findings::of(testimonies))
    }
}

/// What one file says. `holdings` are its last ones with the port, which may have ended.
fn testify(
    snapshot: &mut Transaction<'_>,
    (history, moment): (i32, Moment),
    holdings: Vec<(&StoredHolding, Row)>,
    time: Micros,
) -> Result<Testimony> {
    let retention = (moment.retention.as_deref()).and_then(Retention::from_iso_8601);
    let cutoff = retention.and_then(|retention| retention.cutoff(micros(SystemTime::now())));
    let mut testimony = Testimony {
        has_expired: cutoff.is_some_and(|cutoff| time < cutoff),
        node: moment.node.clone(),
        knows_address: moment.knows_address,
        ..Testimony::default()
    };
    let [run] = &moment.covering[..] else {
        let spans_gap = |holding: &StoredHolding| {
            let resumed = |run: &StoredRun| {
                lasts_beyond(holding.ended_run.zip(holding.ended), (run.id, run.began))
            };
            !holding.is_block && moment.after.as_ref().is_some_and(resumed)
        };
        let spanning = holdings
            .into_iter()
            .filter(|(holding, _)| spans_gap(holding));
        testimony.rows_around_gap = spanning.map(|(_, row)| row).collect();
        testimony.gap = Some(Gap::among(
            &moment.covering,
            moment.before.as_ref(),
            moment.after.as_ref(),
        ));
        return Ok(testimony);
    };
    for (holding, row) in holdings {
        if lasts_beyond(holding.ended_run.zip(holding.ended), (run.id, time)) {
            let owner = (history, holding.device.as_str(), row.subscriber());
            let b4 = learned_b4(snapshot, owner, (run.id, time))?;
            let account = account(snapshot, owner, time)?;
            testimony
                .tenures
                .push(holding.tenure(row, run, b4, account));
        }
    }
    Ok(testimony)
}

fn lasts_beyond(end: Option<(i64, Micros)>, moment: (i64, Micros)) -> bool {
    end.is_none_or(|end| end > moment)
}

fn learned_b4(
    snapshot: &mut Transaction<'_>,
    (history, device, subscriber): (i32, &str, Prefix),
    (run, time): (i64, Micros),
) -> Result<Option<Ipv6Addr>> {
    let moves: Vec<(i32, StoredMove)> = select(
        snapshot,
        "SELECT history, row_to_json(m)::text FROM sdaftr_moves m
         WHERE prefix = $1 AND history = $2 AND device = $3 AND (began_run, began) <= ($4, $5)
         ORDER BY began_run DESC, began DESC, id DESC LIMIT 1",
        &[&movable(subscriber), &history, &device, &run, &time],
    )?;
    let current = moves
        .iter()
        .find(|(_, moved)| lasts_beyond(moved.ended_run.zip(moved.ended), (run, time)));
    Ok(current.and_then(|(_, moved)| moved.b4.parse().ok()))
}

fn account(
    snapshot: &mut Transaction<'_>,
    (history, device, subscriber): (i32, &str, Prefix),
    time: Micros,
) -> Result<Option<Named>> {
    let accounts: Vec<(i32, StoredAccount)> = select(
        snapshot,
        "SELECT history, row_to_json(a)::text
         FROM unnest($1::text[]) WITH ORDINALITY AS prefixes (enclosing, place), LATERAL (
             SELECT * FROM sdaftr_accounts
             WHERE prefix = enclosing AND history = $2 AND device = $3 AND began <= $4
                 AND (ended IS NULL OR ended > $4) AND name != ''
             ORDER BY began DESC LIMIT 1
         ) AS a ORDER BY place LIMIT 1",
        &[
            &enclosing_prefixes(subscriber).collect::<Vec<_>>(),
            &history,
            &device,
            &time,
        ],
    )?;
    Ok(accounts.into_iter().next().map(|(_, account)| Named {
        name: account.name,
        began: account.began,
        ended: account.ended,
    }))
}

/// Runs a query whose columns are a file's number and a value in JSON.
fn select<T: DeserializeOwned>(
    snapshot: &mut Transaction<'_>,
    query: &str,
    values: &[&(dyn ToSql + Sync)],
) -> Result<Vec<(i32, T)>> {
    let read = |row: postgres::Row| {
        let value = serde_json::from_str(row.try_get(1).map_err(failed)?);
        let value = value
            .map_err(|error| Error::History(format!("PostgreSQL: a record is damaged: {error}")))?;
        Ok((row.try_get(0).map_err(failed)?, value))
    };
    snapshot
        .query(query, values)
        .map_err(failed)?
        .into_iter()
        .map(read)
        .collect()
}
