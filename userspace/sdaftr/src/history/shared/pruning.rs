// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Deletes from the shared history what is older than the retention of the node that recorded it.
//!
//! Every node does this for all nodes, so the records of one that has been scrapped expire too.

use std::time::SystemTime;

use postgres::{Client, Error};

use crate::history::{micros, Cause, Micros, Retention};

/// The records that one statement deletes.
const BATCH: u64 = 20_000;

/// Deletes some expired records, and returns whether none are left.
pub(super) fn prune(client: &mut Client) -> Result<bool, Error> {
    let clock = client.query_one("SELECT (extract(epoch FROM now()) * 1000000)::bigint", &[])?;
    // One clock that has leapt ahead must not wipe out the records.
    let now = micros(SystemTime::now()).min(clock.try_get(0)?);
    let mut is_done = true;
    for row in client.query(
        "SELECT history, retention, fed_until FROM sdaftr_histories",
        &[],
    )? {
        let retention = row
            .try_get::<_, Option<&str>>(1)?
            .and_then(Retention::from_iso_8601);
        if let Some(cutoff) = retention.and_then(|retention| retention.cutoff(now)) {
            let has_expired = row
                .try_get::<_, Option<Micros>>(2)?
                .is_some_and(|end| end < cutoff);
            is_done &= prune_history(client, row.try_get(0)?, cutoff, has_expired)?;
        }
    }
    Ok(is_done)
}

/// With `has_expired`, the file's last run is too old, and so are the holdings that never ended.
fn prune_history(
    client: &mut Client,
    history: i32,
    cutoff: Micros,
    has_expired: bool,
) -> Result<bool, Error> {
    // The runs are deleted first, so that no answer rests on a run whose holdings are partly gone.
    client.execute(
        "DELETE FROM sdaftr_runs WHERE history = $1 AND ended < $2",
        &[&history, &cutoff],
    )?;
    client.execute(
        "UPDATE sdaftr_runs SET began = $2, cause = $3 WHERE history = $1 AND began < $2",
        &[&history, &cutoff, &Cause::NotRecorded.name()],
    )?;
    // A holding must stay as long as any run in which it was open, whatever the clock did.
    let ended_early =
        "ended < $2 AND ended_run <= coalesce((SELECT min(id) FROM sdaftr_runs WHERE history = $1), ended_run)";
    let mut is_done = true;
    for (table, is_old) in [
        ("holdings", ended_early),
        ("moves", ended_early),
        ("accounts", "ended < $2"),
    ] {
        let is_old = if has_expired {
            "$2::bigint IS NOT NULL"
        } else {
            is_old
        };
        let delete = format!(
            "DELETE FROM sdaftr_{table} WHERE ctid = ANY (ARRAY (
                 SELECT ctid FROM sdaftr_{table} WHERE history = $1 AND {is_old} LIMIT {BATCH} FOR UPDATE SKIP LOCKED))"
        );
        is_done &= client.execute(&delete, &[&history, &cutoff])? < BATCH;
    }
    if is_done && has_expired {
        for table in ["addresses", "histories"] {
            client.execute(
                &format!("DELETE FROM sdaftr_{table} WHERE history = $1"),
                &[&history],
            )?;
        }
    }
    Ok(is_done)
}
