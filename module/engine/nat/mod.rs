// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The NAT: all that is not stateless.
//!
//! A CPE that knows its port set needs none of this. The NAT serves the others: it translates a
//! regular DS-Lite CPE into the ports of its row or into blocks of the pool, and it learns which
//! address of its prefix a B4 uses.
//!
//! The words are those of RFC 4787. A *mapping* ties an *inside* end (a host's address and port) to
//! an *outside* end (a public address and port). A *session* is what a mapping knows of one remote
//! host: a TCP connection, or a filter entry. A *lease* keeps a mapping open without traffic.
//!
//! Each part imports only from those below it:
//!
//! | Part | Job |
//! |---|---|
//! | `admin` | The operator's listings, prefix lists and reservations, and the expiry walk |
//! | `transfer` | State on its way to and from a file, or the other node of a pair |
//! | `pcp`, `pinhole` | The mappings that a subscriber requests, and those that an ALG opens |
//! | `translate` | A packet's way through its subscriber's mappings |
//! | `allocate` | The quotas, and the choice of a free port |
//! | `state` | [`Nat`], which holds and locks each subscriber's state, and [`Context`] |
//! | `pool` | The blocks of ports for subscribers without a row |
//! | `session` | One subscriber's mappings, sessions and B4 addresses, and the store in which all mappings lie |
//!
//! A packet of an [`established`] flow finds its mapping in the store, without a lock. Any other enters
//! at [`Outbound::translate`] or [`inbound::translate`], takes its subscriber's lock in `state`, and finds
//! its mapping in `session`. Only the first packet of a flow goes on to `allocate`, and perhaps to `pool`.

mod admin;
mod allocate;
pub mod pcp;
mod pinhole;
mod pool;
mod session;
mod state;
pub mod transfer;
mod translate;

pub use admin::filter::Filter;
pub use admin::listing::{self, BlockReport, MappingReport, RowReport};
pub use admin::lists::{self, List, ListError};
pub use admin::reservations;
pub use admin::usage::UsageReport;
pub use admin::walk::Walk;
pub use pinhole::{ControlConnection, GreEspPacket};
pub use pool::Share;
pub use session::store::Resize;
pub use session::{Ends, Flow, FlowEntry, Kind, RemoteFilter, RemoteFilters};
pub use state::{
    Context, Environment, Exhaustion, Holder, Move, Nat, Notice, PortBlock, MAX_ROWS_FOR_NAT,
};
pub use translate::{
    established, inbound, prefetch_mappings, MappingPrefetch, Outbound, Translation,
};
