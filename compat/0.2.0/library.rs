// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Uses every public item that is new in the crate `sdaftr`. It is compiled, and never run.

use std::fmt::{Debug, Display};

use sdaftr::*;
use serde::Serialize;

const _: fn(&mut Client, &Device) -> Result<Vec<Warning>> = Client::fast_path_warnings;
const _: fn(InterfaceNames) -> OptionValue = OptionValue::Interfaces;
const _: fn(InterfaceNames) -> Vec<String> = |names| names.iter().collect();
const _: fn(DirectionCounters) -> u64 = |counters| counters.fast_packets;
const _: fn(Row) -> Binding = |row| row;
const _: fn(ServiceCounters) -> Services = Services::with_log_crate;
const _: fn(Trace) -> &'static str = |trace| trace.path;

const fn is_plain_value<T: Copy + Debug + Display + Eq + Send + Serialize + Sync>() {}
const _: () = is_plain_value::<InterfaceNames>();
