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
pub mod b4;
mod binding;
mod client;
pub mod config;
mod counters;
mod device;
mod error;
mod health;
pub mod history;
mod mapping;
mod meanings;
mod monitor;
mod netlink;
mod netns;
mod options;
mod ports;
mod prefix;
mod ranges;
mod services;
mod sockets;
mod state;
pub mod table;
mod text;
mod trace;
mod underlay;
mod words;

pub use apply::{Changes, Watch};
pub use binding::{Binding, Mode, Selector};
pub use client::Client;
pub use counters::{Counter, DirectionCounters, Refused, RowCounters, Traffic};
pub use device::Device;
pub use error::{Error, Result};
pub use health::Warning;
pub use mapping::{Mapping, MappingFilter, Protocol, Reservation};
pub use monitor::{Change, Event, Monitor, Move};
pub use netns::enter_netns;
pub use options::{InterfaceNames, OptionValue, Options};
pub use ports::Ports;
pub use prefix::{ListedPrefix, PoolUsage, Prefix, PrefixList};
pub use services::{ServiceCount, ServiceCounters, Services};
pub use state::{Block, BlockStatus, RowStatus};
pub use trace::{Packet, Trace};
