// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The values that the library's users see: rows, options, devices, counters and mappings.
//!
//! Each type wraps or mirrors a value of the engine, and adds its text and its JSON. Nothing here
//! talks to the kernel or reads a file.

mod counter_help;
pub(crate) mod counters;
mod device;
mod lists;
mod mapping;
pub(crate) mod options;
pub(crate) mod profile;
pub(crate) mod ranges;
mod restored;
mod row;
mod state;
pub(crate) mod subscription;

pub use counters::{Counter, DirectionCounters, Refused, RowCounters, Traffic};
pub use device::Device;
pub use lists::{ListedPrefix, PoolUsage, PrefixList};
pub use mapping::{Mapping, MappingFilter, MappingUsage, Protocol, Reservation};
pub use options::{InterfaceNames, Ipv4Prefixes, OptionValue, Options};
pub use profile::Profile;
pub use restored::Restored;
pub use row::{Mode, Row, Selector};
pub use sdaftr_common::ports::Ports;
pub use sdaftr_common::prefix::Prefix;
pub use state::{Block, BlockStatus, RowStatus};
