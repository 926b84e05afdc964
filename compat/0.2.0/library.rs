// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Uses every public item that is new in the crate `sdaftr`. It is compiled, and never run.

use std::fmt::{Debug, Display};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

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

const _: fn(&mut Client, &Device, &Path) -> Result<u64> = state::save;
const _: fn(&mut Client, &Device, Vec<u8>, &str) -> Result<u64> = state::write;
const _: fn(&Path) -> Result<state::Saved> = state::Saved::read;
const _: fn(std::io::Empty, &str) -> Result<state::Saved> = state::Saved::read_from;
const _: fn(&state::Saved) -> SystemTime = state::Saved::saved_at;
const _: fn(&state::Saved, &mut Client, &Device) -> Result<state::Restored> = state::Saved::restore;
const _: fn(state::Restored) -> Vec<(&'static str, u32)> = |restored| restored.iter().collect();
const _: fn(&mut Client, config::Config) -> Result<Upgrade> = Upgrade::prepare;
const _: fn(&Upgrade) -> Vec<&Path> = |upgrade| upgrade.files().collect();
const _: fn(&Upgrade, &mut Client) -> Result<()> = Upgrade::finish;
const _: fn(&mut Services) = Services::save_state;

const _: fn(&Device) -> &'static str = Device::share;
const _: fn(&mut Client, &Device) -> Result<()> = Client::declare_partner_down;
const _: fn(&mut Watch, &str, bool) = Watch::set_catching_up;
const _: fn(&ServiceCounters) -> Vec<PairStatus> = ServiceCounters::pairs;
const _: fn(PairStatus) -> (String, Duration) = |pair| (pair.device, pair.lag);
const _: fn(PairStatus) -> [bool; 4] =
    |pair| [pair.is_active, pair.partner_is_active, pair.is_connected, pair.is_catching_up];

const _: fn() -> Feeds = Feeds::default;
const _: fn(&Feeds, &config::Config) = Feeds::reconfigure;
const _: [fn(&Feeds); 2] = [Feeds::stop, Feeds::end];
const _: fn(&Feeds) -> Vec<FeedStatus> = Feeds::read;
const _: fn(FeedStatus) -> (String, bool, Duration, [u64; 2]) =
    |feed| (feed.name, feed.is_connected, feed.lag, [feed.sent, feed.lost]);

const _: &str = config::DEFAULT_PATH;
const _: fn(&str) -> Result<String> = config::parse_node;
const _: fn(&Path) -> Result<config::HistoryConfig> = config::HistoryConfig::read;
const _: fn(config::HistoryConfig) -> (Option<PathBuf>, history::Retention, Option<history::Server>, String) =
    |config| (config.path, config.retention, config.server, config.node);
const _: fn(&str) -> bool = history::Server::is_url;
const _: fn(&str, &Path) -> Result<history::Server> = history::Server::parse;
const _: fn(history::Server, String) -> history::Server = history::Server::with_password;
const _: fn(&history::Server, &Path, &str, history::Retention) -> Result<u64> = history::Server::feed;
const _: fn(&history::Server) -> Result<history::SharedHistory> = history::SharedHistory::open;
const _: fn(&mut history::SharedHistory, Ipv4Addr, u16, SystemTime) -> Result<history::Findings> =
    history::SharedHistory::who;
const _: fn(history::Answer) -> history::Findings = history::Findings::from;
const _: fn(&history::Findings) -> bool = history::Findings::is_disputed;
const _: fn(history::Findings) -> (Vec<history::Tenure>, Vec<history::Gap>) = |found| (found.tenures, found.gaps);
const _: fn(history::Tenure, history::Gap) -> (Vec<String>, Option<String>) = |tenure, gap| (tenure.nodes, gap.node);

const _: fn(&Path, &history::ListHints) -> Result<history::List> = history::List::read;
const _: fn(&str, &history::ListHints) -> Result<history::List> = history::List::parse;
const _: fn(history::List) -> (Vec<String>, u8, Vec<history::ListLine>) = |list| (list.header, list.separator, list.lines);
const _: fn(history::ListLine) -> (u64, Vec<String>, Result<(SocketAddrV4, SystemTime)>) =
    |line| (line.number, line.cells, line.question);
const _: fn(history::ListHints) -> (Option<String>, Option<history::DateOrder>, Vec<String>) =
    |hints| (hints.zone, hints.date_order, hints.columns);
const _: [history::DateOrder; 2] = [history::DateOrder::DayFirst, history::DateOrder::MonthFirst];
const _: fn(&str) -> std::borrow::Cow<'_, str> = table::as_text_cell;

const _: fn(&str, &[String]) -> Result<Profile> = |name, words| Profile::parse(name, words)?.with(words);
const _: fn(&Profile) -> &str = Profile::name;
const _: fn(&Row) -> Option<&str> = Row::profile;
const _: fn(Row) -> Row = Row::without_profile;
const _: fn(ListedPrefix, BlockStatus) -> [Option<String>; 2] = |listed, block| [listed.profile, block.profile];
const _: fn(&mut Client, &Device) -> Result<Vec<Profile>> = Client::profiles;
const _: [fn(&mut Client, &Device, &Profile) -> Result<()>; 2] = [Client::add_profile, Client::set_profile];
const _: fn(&mut Client, &Device, &str) -> Result<()> = Client::delete_profile;
const _: [fn(&mut Client, &Device, Prefix, Option<&str>) -> Result<()>; 3] =
    [Client::assign_profile, Client::allow, Client::set_allowed];
const _: for<'r> fn(&mut Client, &Device, &'r [Row]) -> Result<std::borrow::Cow<'r, [Row]>> = Client::as_loaded;
const _: fn(&Path) -> Result<Option<history::Journal>> = history::Journal::read;
const _: fn(&history::Journal, Option<Prefix>) -> Result<Vec<history::JournalEntry>> = history::Journal::changes;
const _: fn(history::JournalEntry) -> (SystemTime, [String; 4], Option<String>) =
    |entry| (entry.time(), [entry.device, entry.subscriber, entry.port, entry.actor], entry.value);
const _: fn(Option<&Path>, Ipv4Addr, u16) -> Result<Vec<history::Statement>> = history::Statement::now;
const _: fn(history::Findings) -> Vec<history::Statement> = history::Statement::of;

const fn is_plain_value<T: Copy + Debug + Display + Eq + Send + Serialize + Sync>() {}
const _: () = is_plain_value::<InterfaceNames>();
const _: () = is_plain_value::<Ipv4Prefixes>();
const _: () = is_plain_value::<Profile>();
const _: () = is_plain_value::<state::Restored>();

const fn is_value<T: Clone + Debug + Eq + Send + Serialize + Sync>() {}
const _: () = is_value::<MappingUsage>();
