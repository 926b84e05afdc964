// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Records who held which ports when, in an SQLite file that `docs/history.md` describes.
//!
//! A [`Recorder`] writes the file. It starts a `run` with a `snapshot` of every device, and then
//! enters the module's events in the `ledger`. A lost event ends the run, and the time until the
//! next run is a gap. `pruning` deletes old records. [`History`] answers a `query`, with the
//! `accounts` that the daemon's RADIUS accounting has stored in the same file.
//!
//! The `outbox` has the `stored` records that are yet to be sent off the node, and `shared` is the history of
//! all nodes in PostgreSQL. `list` reads the questions of an abuse desk, and a [`Statement`] is a line of an
//! answer. The [`Journal`] has the changes that were made through the API.

pub(crate) mod accounts;
mod file;
pub(crate) mod journal;
mod ledger;
mod list;
pub(crate) mod outbox;
mod pruning;
mod query;
mod recorder;
mod run;
pub(crate) mod shared;
mod snapshot;
mod statement;
mod stored;
mod time;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub use accounts::account_now;
pub use journal::{Journal, JournalEntry};
pub use list::{DateOrder, List, ListHints, ListLine};
pub use query::{Answer, Gap, History, Holding, Tenure};
pub use recorder::Recorder;
pub use shared::{Findings, Server, SharedHistory};
pub use statement::Statement;
pub use time::{format_time, parse_time, Retention};

/// Where the history is, unless the configuration says otherwise.
pub const DEFAULT_PATH: &str = "/var/lib/sdaftr/history.db";

/// Microseconds since 1970.
pub(crate) type Micros = i64;

pub(crate) fn micros(time: SystemTime) -> Micros {
    time.duration_since(UNIX_EPOCH)
        .map_or(-1, |since| since.as_micros() as Micros)
}

pub(crate) fn time_of(micros: Micros) -> SystemTime {
    UNIX_EPOCH + Duration::from_micros(micros.max(0) as u64)
}

/// Defines the causes from `Variant, "name", "meaning";` lines.
macro_rules! causes {
    ($($variant:ident, $name:literal, $meaning:literal;)*) => {
        /// Why the history has a gap.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum Cause {
            $(#[doc = $meaning] $variant,)*
        }

        impl Cause {
            /// The cause's name, which stays the same across releases.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// What the cause means.
            pub fn meaning(self) -> &'static str {
                match self {
                    $(Self::$variant => $meaning,)*
                }
            }

            fn named(name: &str) -> Self {
                match name {
                    $($name => Self::$variant,)*
                    _ => Self::NotRecorded,
                }
            }
        }
    };
}

causes! {
    NotRecorded, "not-recorded", "it had not begun, or that part has expired";
    NotRecording, "not-recording", "the daemon is down, or cannot record";
    NotRunning, "daemon-down", "the daemon was down";
    EventsLost, "events-lost", "events were lost";
    ChangedTooFast, "changed-too-fast", "a table was replaced before it could be read";
    WriteFailed, "write-failed", "the file could not be written";
    ReadFailed, "read-failed", "the module could not be read";
    ClockSet, "clock-set", "the clock was set";
}
