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

mod binding;
mod client;
mod counters;
mod device;
mod error;
mod health;
mod meanings;
mod netlink;
mod netns;
mod options;
mod ports;
pub mod table;

pub use binding::{Binding, Selector};
pub use client::Client;
pub use counters::{Counter, DirectionCounters, Refused, RowCounters, Traffic};
pub use device::Device;
pub use error::{Error, Result};
pub use health::Warning;
pub use netns::enter_netns;
pub use options::{OptionValue, Options};
pub use ports::Ports;
