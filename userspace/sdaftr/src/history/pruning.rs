// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Deletes what is older than the retention.

use std::time::{Duration, Instant, SystemTime};

use rusqlite::Connection;

use super::accounts::has_accounts;
use super::{micros, Cause, Micros, Retention};
use sdaftr_common::error::Result;

const DAY: Micros = 86_400_000_000;

/// A gap of this length may be a clock that has gone wrong.
const SUSPECT_GAP: Micros = DAY;

/// After a suspect gap, nothing more expires for this long, in case the clock is wrong.
const PROBATION: Micros = 7 * DAY;

/// The records deleted in one transaction. Each deletion goes to the write-ahead log first, which
/// must fit on a nearly full disk.
const BATCH: usize = 256;

/// The longest that one call prunes, since the module's events wait meanwhile.
const SLICE: Duration = Duration::from_millis(100);

/// Deletes some expired records, and returns whether none are left.
pub(super) fn prune(connection: &mut Connection, retention: &Retention) -> Result<bool> {
    let now = trusted_time(connection, micros(SystemTime::now()))?;
    let Some(cutoff) = retention.cutoff(now) else {
        return Ok(true);
    };
    // The runs are deleted first, so that no answer rests on a run whose holdings are partly gone.
    let transaction = connection.transaction()?;
    transaction.execute("DELETE FROM runs WHERE ended < ?", [cutoff])?;
    transaction.execute(
        "UPDATE runs SET began = ?1, cause = ?2 WHERE began < ?1",
        (cutoff, Cause::NotRecorded.name()),
    )?;
    transaction.commit()?;

    // A holding must stay as long as any run in which it was open, whatever the clock did.
    let is_old = "ended < ?1 AND ended_run <= coalesce((SELECT min(id) FROM runs), ended_run)";
    let start = Instant::now();
    let accounts = has_accounts(connection)?.then_some(("accounts", "ended < ?1"));
    let is_outdated = "ended < ?1 OR (value IS NULL AND began < ?1)";
    let changes = (connection.table_exists(None, "changes")?).then_some(("changes", is_outdated));
    for (table, is_old) in [("holdings", is_old), ("moves", is_old)]
        .into_iter()
        .chain(accounts)
        .chain(changes)
    {
        let delete = format!(
            "DELETE FROM {table} WHERE id IN (SELECT id FROM {table} WHERE {is_old} LIMIT {BATCH})"
        );
        while connection.execute(&delete, [cutoff])? == BATCH {
            connection.execute_batch("PRAGMA wal_checkpoint(PASSIVE)")?;
            if start.elapsed() > SLICE {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

/// The time from which ages count: now, or the start of a recent long gap.
fn trusted_time(connection: &Connection, now: Micros) -> Result<Micros> {
    let before_gap: Option<Micros> = connection.query_row(
        "SELECT min(ended) FROM (SELECT ended, lead(began, 1, ?1) OVER (ORDER BY id) AS resumed FROM runs)
         WHERE resumed - ended > ?2 AND ?1 - resumed BETWEEN 0 AND ?3",
        [now, SUSPECT_GAP, PROBATION],
        |row| row.get(0),
    )?;
    Ok(before_gap.unwrap_or(now))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Prunes runs of these ages in days, each with 1,000 holdings, and counts what stays of those.
    fn kept(runs: &[(Micros, Micros)]) -> i64 {
        let mut connection = Connection::open_in_memory().unwrap();
        connection
            .execute_batch(include_str!("schema.sql"))
            .unwrap();
        let now = micros(SystemTime::now());
        for (began, ended) in runs {
            let times = [began, ended].map(|age| now - age * DAY);
            connection
                .execute("INSERT INTO runs VALUES (NULL, ?, ?, '')", times)
                .unwrap();
            let holdings = "WITH n(n) AS (SELECT 1 UNION SELECT n + 1 FROM n LIMIT 1000)
                INSERT INTO holdings SELECT NULL, '', 0, n, 0, '', '', '', '', '', NULL, id, began, id, began
                FROM n, runs WHERE began = ?";
            connection.execute(holdings, [times[0]]).unwrap();
        }
        while !prune(&mut connection, &"100 days".parse().unwrap()).unwrap() {}
        connection
            .query_row("SELECT count(*) FROM holdings", [], |row| row.get(0))
            .unwrap()
    }

    #[test]
    fn old_holdings_go() {
        assert_eq!(kept(&[(200, 150), (150, 50), (50, 0)]), 1000);
    }

    #[test]
    fn a_leap_of_the_clock_counts_only_after_a_week() {
        assert_eq!(kept(&[(3700, 3650)]), 1000);
        assert_eq!(kept(&[(3700, 3650), (6, 0)]), 2000);
        assert_eq!(kept(&[(3700, 3650), (8, 0)]), 1000);
    }
}
