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

mod apply;
mod binding;
mod client;
pub mod config;
mod counters;
mod device;
mod health;
pub mod history;
mod lists;
mod mapping;
mod meanings;
mod monitor;
mod options;
mod ranges;
mod services;
mod state;
pub mod table;
mod trace;
mod underlay;

pub use apply::{Changes, Watch};
pub use binding::{Binding, Mode, Selector};
pub use client::Client;
pub use counters::{Counter, DirectionCounters, Refused, RowCounters, Traffic};
pub use device::Device;
pub use health::Warning;
pub use lists::{ListedPrefix, PoolUsage, PrefixList};
pub use mapping::{Mapping, MappingFilter, Protocol, Reservation};
pub use monitor::{Change, Event, Monitor, Move};
pub use options::{InterfaceNames, OptionValue, Options};
pub use sdaftr_common::error::{Error, Result};
pub use sdaftr_common::netns::enter_netns;
pub use sdaftr_common::ports::Ports;
pub use sdaftr_common::prefix::Prefix;
pub use services::{ServiceCount, ServiceCounters, Services};
pub use state::{Block, BlockStatus, RowStatus};
pub use trace::{Packet, Trace};

/// The subscriber's end of the tunnel, which is all of `sdb4`.
pub mod b4 {
    pub use sdb4::{run, Config, Status, DEFAULT_PATH};
}
