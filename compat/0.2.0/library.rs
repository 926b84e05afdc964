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
const _: fn(Ipv4Prefixes) -> OptionValue = OptionValue::Prefixes;
const _: fn(Ipv4Prefixes) -> Vec<Prefix> = |prefixes| prefixes.iter().collect();
const _: Protocol = Protocol::Other;
const _: fn(BlockStatus) -> [Option<Traffic>; 2] = |status| [status.upstream, status.downstream];
const _: fn(Device) -> Option<u32> = |device| device.subscribers_near_limit;
const _: fn(&mut Client, &Device, Option<Prefix>) -> Result<Vec<MappingUsage>> =
    Client::mapping_usage;
const _: fn(&mut Client, &Device, &std::path::Path, bool, fn(usize, usize)) -> bool =
    Client::load_while_reading;
const _: fn(MappingUsage) -> (Prefix, Protocol) = |usage| (usage.subscriber, usage.protocol);
const _: fn(MappingUsage) -> [u32; 2] = |usage| [usage.mappings, usage.limit];
const _: fn(MappingUsage) -> bool = |usage| usage.near_limit;
const _: fn(&MappingUsage) -> f64 = MappingUsage::percent;
const _: fn(&str, table::MapVersion) -> Result<table::MapRule> = table::MapRule::parse;
const _: fn(&[table::MapRule], Vec<Row>) -> Result<Vec<Row>> = table::MapRule::expand;
const _: [table::MapVersion; 2] = [table::MapVersion::Rfc7597, table::MapVersion::Draft03];
const _: fn(history::Tenure) -> Option<String> = |tenure| tenure.account;
const _: fn(Option<&std::path::Path>, &str, Prefix) -> Result<Option<String>> =
    history::account_now;

const fn is_plain_value<T: Copy + Debug + Display + Eq + Send + Serialize + Sync>() {}
const _: () = is_plain_value::<InterfaceNames>();
const _: () = is_plain_value::<Ipv4Prefixes>();

const fn is_value<T: Clone + Debug + Eq + Send + Serialize + Sync>() {}
const _: () = is_value::<MappingUsage>();
