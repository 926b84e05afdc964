// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One history for all nodes, in PostgreSQL.
//!
//! Each node's file is copied there record by record, and stays apart from the others. `server` connects,
//! `writer` takes a file's records, and `pruning` deletes the old ones. `query` asks what each node knew at
//! a time, and `findings` puts those answers side by side.

mod findings;
mod pruning;
mod query;
mod server;
mod writer;

use sdaftr_common::error::Error;

pub use findings::Findings;
pub use query::SharedHistory;
pub use server::Server;
pub(crate) use writer::Writer;

/// An error with its causes, since the driver's own text is only the kind of the error.
fn failed(error: postgres::Error) -> Error {
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
        error.source()
    });
    Error::History(match error.as_db_error() {
        Some(refusal) => format!("PostgreSQL: {}", refusal.message()),
        None => causes.fold("PostgreSQL".into(), |text, cause| {
            format!("{text}: {cause}")
        }),
    })
}
