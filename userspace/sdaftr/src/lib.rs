// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Controls the sdaftr kernel module, and reads and writes its tables.
//!
//! ```no_run
//! use sdaftr::{table::Table, Client};
//!
//! let table = Table::read("subscribers.csv".as_ref())?;
//! let mut client = Client::connect()?;
//! let device = client.device("sd0")?;
//! client.load(&device, table.bindings()?, false, |_sent| {})?;
//! # Ok::<(), sdaftr::Error>(())
//! ```
//!
//! In the source, each folder imports only from those after it: `apply` and `daemon`, [`config`],
//! [`history`] and [`state`], `client`, [`table`], `model`.

mod apply;
mod client;
pub mod config;
mod daemon;
pub mod history;
mod model;
pub mod state;
pub mod table;

pub use apply::{Changes, Upgrade, Watch};
pub use client::{Change, Client, Event, Monitor, Move, Packet, Trace, Warning};
pub use daemon::{FeedStatus, Feeds, PairStatus, ServiceCount, ServiceCounters, Services};
pub use model::{
    Block, BlockStatus, Counter, Device, DirectionCounters, InterfaceNames, Ipv4Prefixes,
    ListedPrefix, Mapping, MappingFilter, MappingUsage, Mode, OptionValue, Options, PoolUsage,
    Ports, Prefix, PrefixList, Profile, Protocol, Refused, Reservation, Row, RowCounters,
    RowStatus, Selector, Traffic,
};
pub use sdaftr_common::error::{Error, Result};
pub use sdaftr_common::netns::enter_netns;

/// Another name for a [`Row`], from RFC 7596.
pub type Binding = Row;

/// The subscriber's end of the tunnel: the agent that `sdb4` runs.
pub mod b4 {
    pub use sdb4::{run, Config, Status, DEFAULT_PATH};
}
