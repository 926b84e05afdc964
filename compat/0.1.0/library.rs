// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Uses every public item of the crate `sdaftr`. It is compiled, and never run.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use sdaftr::config::Config;
use sdaftr::history::{self, Answer, Cause, Gap, History, Holding, Recorder, Retention, Tenure};
use sdaftr::table::{self, Difference, Finding, Findings, Plan, Rfc8676, Sets, Subscribers, Table};
use sdaftr::*;
use serde::Serialize;

type Str = &'static str;
type Words = &'static [Str];

macro_rules! items {
    ($($name:path: $type:ty;)*) => { $(const _: $type = $name;)* };
}

macro_rules! fields {
    ($($name:ty { $($field:ident: $type:ty),* })*) => {
        $(const _: fn($name) = |value| { $(let _: $type = value.$field;)* };)*
    };
}

macro_rules! traits {
    ($($trait:path: $($type:ty),*;)*) => {
        $(const _: () = { const fn has<T: $trait>() {} $(has::<$type>();)* };)*
    };
}

items! {
    enter_netns: fn(&str) -> Result<()>;
    Binding::parse: fn(&[&str]) -> Result<Binding>;
    Binding::parse_words: fn([&str; 3], Words) -> Result<Binding>;
    Binding::ipv6: fn(&Binding) -> Ipv6Addr;
    Binding::subscriber: fn(&Binding) -> Prefix;
    Binding::ipv4: fn(&Binding) -> Ipv4Addr;
    Binding::ports: fn(&Binding) -> Ports;
    Binding::mode: fn(&Binding) -> Option<Mode>;
    Binding::aftr: fn(&Binding) -> Option<Ipv6Addr>;
    Binding::id: fn(&Binding) -> Option<&str>;
    Binding::is_dynamic: fn(&Binding) -> bool;
    Changes::plan: fn(&mut Client, &'static Config, bool) -> Result<Changes<'static>>;
    Changes::carry_out: fn(Changes<'static>, &mut Client) -> Result<Watch>;
    Client::connect: fn() -> Result<Client>;
    Client::add_device: fn(&mut Client, &str, &Options) -> Result<()>;
    Client::set_options: fn(&mut Client, &Device, &Options) -> Result<()>;
    Client::delete_device: fn(&mut Client, &Device) -> Result<()>;
    Client::device: fn(&mut Client, &str) -> Result<Device>;
    Client::devices: fn(&mut Client) -> Result<Vec<Device>>;
    Client::warnings: fn(&mut Client, &Device) -> Result<Vec<Warning>>;
    Client::load: fn(&mut Client, &Device, &[Binding], bool, Box<dyn FnMut(usize)>) -> Result<()>;
    Client::add_bindings: fn(&mut Client, &Device, &[Binding]) -> Result<()>;
    Client::delete_bindings: fn(&mut Client, &Device, &[Binding]) -> Result<()>;
    Client::add_row: fn(&mut Client, &Device, &Binding) -> Result<()>;
    Client::delete_rows: fn(&mut Client, &Device, &Selector) -> Result<()>;
    Client::table: fn(&mut Client, &Device) -> Result<Vec<Binding>>;
    Client::rows: fn(&mut Client, &Device, Option<&Selector>) -> Result<Vec<(Binding, RowStatus)>>;
    Client::visit_rows: fn(&mut Client, &Device, Box<dyn FnMut(Binding, RowStatus)>) -> Result<()>;
    Client::owner: fn(&mut Client, &Device, Ipv4Addr, u16) -> Result<Option<Binding>>;
    Client::prefixes: fn(&mut Client, &Device, PrefixList) -> Result<Vec<ListedPrefix>>;
    Client::add_prefix: fn(&mut Client, &Device, PrefixList, Prefix) -> Result<()>;
    Client::delete_prefix: fn(&mut Client, &Device, PrefixList, Prefix, bool) -> Result<()>;
    Client::blocks: fn(&mut Client, &Device, Option<Prefix>) -> Result<Vec<BlockStatus>>;
    Client::block_at: fn(&mut Client, &Device, Ipv4Addr, u16) -> Result<Option<BlockStatus>>;
    Client::mappings: fn(&mut Client, &Device, &MappingFilter) -> Result<Vec<Mapping>>;
    Client::flush_mappings: fn(&mut Client, &Device, &MappingFilter) -> Result<u32>;
    Client::reservations: fn(&mut Client, &Device, MappingFilter) -> Result<Vec<Mapping>>;
    Client::add_reservation: fn(&mut Client, &Device, &Reservation) -> Result<()>;
    Client::delete_reservation: fn(&mut Client, &Device, &Reservation) -> Result<()>;
    Client::forget_subscriber: fn(&mut Client, &Device, Prefix) -> Result<bool>;
    Client::trace: fn(&mut Client, &Device, &Packet) -> Result<Trace>;
    Config::read: fn(&Path) -> Result<Config>;
    Device::local: fn(&Device) -> Option<Ipv6Addr>;
    Error::exit_status: fn(&Error) -> u8;
    Error::is_not_found: fn(&Error) -> bool;
    Mapping::translates: fn(&Mapping) -> bool;
    MappingFilter::parse: fn(Words) -> Result<MappingFilter>;
    Monitor::connect: fn() -> Result<Monitor>;
    Monitor::wait: fn(&mut Monitor) -> Result<Event>;
    Monitor::wait_for: fn(&mut Monitor, Duration) -> Result<Option<Event>>;
    Options::parse: fn(Words) -> Result<Options>;
    Options::get: fn(&Options, &str) -> Option<OptionValue>;
    Options::help: fn() -> String;
    Packet::parse: fn(&str, &str, &str, Words) -> Result<Packet>;
    Ports::first: fn(Ports) -> u16;
    Ports::contains: fn(Ports, u16) -> bool;
    Prefix::address: fn(Prefix) -> IpAddr;
    Prefix::length: fn(Prefix) -> u8;
    PrefixList::check: fn(PrefixList, Prefix) -> Result<()>;
    Reservation::parse: fn(&str, &str, &str, &str, Words) -> Result<Reservation>;
    Selector::parse: fn(&str, Option<&str>, Option<&str>) -> Result<Selector>;
    Selector::from: fn(&'static Binding) -> Selector;
    ServiceCounters::read: fn(&ServiceCounters) -> Vec<ServiceCount>;
    Services::new: fn(ServiceCounters, fn(&str)) -> Services;
    Services::reconfigure: fn(&mut Services, &Config, Box<dyn FnOnce() -> Result<u8>>) -> Result<u8>;
    Watch::check: fn(&mut Watch) -> Vec<(String, Vec<Warning>)>;

    b4::DEFAULT_PATH: Str;
    b4::run: fn(b4::Config) -> Result<()>;
    b4::Config::read: fn(Option<&Path>, Option<&str>) -> Result<b4::Config>;
    b4::Status::read: fn() -> Result<b4::Status>;

    history::DEFAULT_PATH: Str;
    history::format_time: fn(SystemTime) -> String;
    history::parse_time: fn(&str) -> Result<SystemTime>;
    Cause::name: fn(Cause) -> Str;
    Cause::meaning: fn(Cause) -> Str;
    History::open: fn(&Path) -> Result<History>;
    History::who: fn(&mut History, Ipv4Addr, u16, SystemTime) -> Result<Answer>;
    Recorder::open: fn(&Path, Retention) -> Result<Recorder>;
    Recorder::step: fn(&mut Recorder, Duration) -> Result<()>;
    Recorder::set_retention: fn(&mut Recorder, Retention);
    Recorder::close: fn(Recorder) -> Result<()>;

    table::digest: fn(&[Binding]) -> String;
    table::looks_cut_off: fn(usize, usize) -> bool;
    table::write: fn(&mut Vec<u8>, &[Binding]) -> io::Result<()>;
    table::write_row: fn(&mut Vec<u8>, &Binding) -> io::Result<()>;
    Difference::between: fn(&'static [Binding], &'static [Binding]) -> Difference<'static>;
    Difference::is_empty: fn(&Difference<'static>) -> bool;
    Findings::count: fn(&Findings) -> usize;
    Findings::first: fn(&Findings) -> &[Finding];
    Findings::report: fn(&Findings, &str, &str) -> String;
    Plan::new: fn(Vec<Prefix>, u32) -> Plan<'static>;
    Plan::make: fn(&Plan<'static>, &Subscribers) -> Result<Table>;
    Rfc8676::new: fn(&Device, &[Binding]) -> Result<Rfc8676>;
    Subscribers::read: fn(&Path) -> Result<Subscribers>;
    Subscribers::range: fn(&str, usize, Option<u8>) -> Result<Subscribers>;
    Table::read: fn(&Path) -> Result<Table>;
    Table::parse: fn(&str, Str) -> Result<Table>;
    Table::name: fn(&Table) -> &str;
    Table::faults: fn(&Table) -> &Findings;
    Table::warnings: fn(&Table) -> &Findings;
    Table::bindings: fn(&Table) -> Result<&[Binding]>;
}

fn unnamed_types(binding: Binding, changes: Changes, options: Options) {
    let _: String = binding.written_ipv6().to_string();
    let _: Vec<(&str, String)> = changes.describe().collect();
    let _: Vec<(Str, OptionValue)> = options.iter().collect();
}

fields! {
    Block { subscriber: Prefix, b4: Option<Ipv6Addr>, ipv4: Ipv4Addr, ports: Ports }
    BlockStatus { block: Block, mappings: u32, blocked: bool, recent_drops: Vec<Counter> }
    Config { history: Option<PathBuf>, retention: Retention, listen: Option<SocketAddr>, warnings: Vec<String> }
    Counter { name: String, meaning: Str, value: u64 }
    Device { name: String, ifindex: u32, up: bool, options: Options, rows: u32, dynamic_rows: u32,
        generation: u64, mappings: u32, blocks: u32, upstream: DirectionCounters,
        downstream: DirectionCounters, events: Vec<Counter> }
    Difference { removed: Vec<&Binding>, added: Vec<&Binding>, unchanged: usize }
    DirectionCounters { forwarded: Traffic, drops: Vec<Counter> }
    Event { time: SystemTime, ifindex: Option<u32>, device: Option<String>, generation: Option<u64>,
        change: Change }
    Finding { line: usize, message: String }
    Gap { from: Option<SystemTime>, until: Option<SystemTime>, cause: Cause }
    ListedPrefix { prefix: Prefix, usage: Option<PoolUsage> }
    Mapping { subscriber: Prefix, b4: Option<Ipv6Addr>, protocol: Protocol, ipv4: Ipv4Addr, port: u16,
        inside_ipv4: Ipv4Addr, inside_port: u16, kind: Str, idle_seconds: u32, peers: u32,
        lifetime_seconds: Option<u32> }
    Move { subscriber: Prefix, b4: Ipv6Addr, old_b4: Option<Ipv6Addr> }
    Plan { pool: Vec<Prefix>, ratio: u32, sets: Sets, system_ports: bool, existing: &[Binding], prune: bool }
    PoolUsage { draining: bool, blocks: u64, ports_lent: u64, ports: u64 }
    Refused { ipv4: Ipv4Addr, port: Option<u16>, protocol: u8, reason: String, age_seconds: u64 }
    RowCounters { upstream: Traffic, downstream: Traffic, drops: u64, recent_drops: Vec<Counter>,
        last_refused: Option<Refused> }
    RowStatus { counters: RowCounters, softwires: Vec<Ipv6Addr>, stateful: Vec<Protocol>, mappings: u32,
        blocked: bool }
    ServiceCount { device: String, service: Str, event: Str, count: u64 }
    Tenure { device: String, holding: Holding, from: SystemTime, until: SystemTime }
    Trace { direction: Str, verdict: Str, reason: Option<Str>, meaning: Option<Str>, subscriber: Option<Prefix>,
        row: Option<Binding>, b4: Option<Ipv6Addr>, aftr: Option<Ipv6Addr>, translated_ipv4: Option<Ipv4Addr>,
        translated_port: Option<u16>, reply: Option<Str>, fragmented: bool }
    Traffic { packets: u64, bytes: u64 }
    Warning { kind: Str, message: String }
}

fn variants(block: fn() -> Block, to: fn() -> Move, row: fn() -> Binding, text: fn() -> String) {
    use {Cause::*, Change::*, Error::*, PrefixList::*, Protocol::*};
    let _ = [NotRecorded, NotRecording, NotRunning, EventsLost, ChangedTooFast, WriteFailed, ReadFailed, ClockSet];
    let _ = [BlockAssigned(block()), BlockReleased(block()), B4Changed(to()), B4Refused(to()), RowAdded(row()),
        RowRemoved(row()), TableChanged, DeviceLeft, Missed];
    let _ = [Invalid(text()), Io { what: text(), source: io::Error::other("") }, NoSuchDevice(text()),
        WrongKind(text()), ModuleNotLoaded, NotPermitted, Error::Refused { errno: 0i32, message: text() },
        Interrupted, NotApplied(text()), Error::History(text()), Netlink(text())];
    let _ = [Holding::Row { binding: row(), b4: None::<Ipv6Addr> }, Holding::Block(block())];
    let _ = [Mode::Strict, Mode::Compat];
    let _ = [OptionValue::Address(Ipv6Addr::LOCALHOST), OptionValue::Number(0u32), OptionValue::Word("")];
    let _ = [Allowed, Blocked, Exempt, Pool, DynamicIpv6, DynamicIpv4];
    let _ = [Tcp, Udp, Icmp, Gre, Esp];
    let _ = [Sets::Ranges, Sets::Psids(0u8), Sets::Masks];
}

/// This one enum is exhaustive, so it cannot gain a variant.
fn answer(answer: Answer) -> Result<Vec<Tenure>, Gap> {
    match answer {
        Answer::Held(tenures) => Ok(tenures),
        Answer::Gap(gap) => Err(gap),
    }
}

trait Value: Clone + Debug + Eq + Send + Sync {}
impl<T: Clone + Debug + Eq + Send + Sync> Value for T {}

traits! {
    Value: Answer, Binding, Block, BlockStatus, Cause, Change, Counter, DirectionCounters, Event, Finding, Findings,
        Gap, Holding, ListedPrefix, Mapping, MappingFilter, Mode, Move, OptionValue, Options, PoolUsage, Ports,
        Prefix, PrefixList, Protocol, Refused, Reservation, RowCounters, RowStatus, Selector, ServiceCount, Sets,
        Tenure, Traffic, Warning;
    Clone: b4::Config, b4::Status, Device, Difference, Plan, ServiceCounters, Subscribers, Trace;
    Copy: Cause, MappingFilter, Mode, OptionValue, Packet, Ports, Prefix, PrefixList, Protocol, Reservation,
        Retention, Selector, Sets, Traffic;
    Debug: b4::Config, b4::Status, Config, Device, Difference, Packet, Plan, Retention, ServiceCounters,
        Subscribers, Table, Trace, Watch;
    Default: b4::Status, Difference, Findings, MappingFilter, Options, Retention, RowCounters, ServiceCounters,
        Trace, Traffic, Watch;
    Display: b4::Status, Mode, OptionValue, Ports, Prefix, Protocol, Reservation;
    FromStr: Ports, Prefix, Retention;
    Hash: Prefix;
    Ord: Prefix, Protocol;
    Send: Client, Config, Device, Error, History, Monitor, Recorder, ServiceCounters, Services, Table, Watch;
    Sync: Config, Device, Error, ServiceCounters, Table;
    Serialize: b4::Status, Binding, Block, BlockStatus, Change, Difference, DirectionCounters, Finding, Findings,
        Holding, ListedPrefix, Mapping, Mode, Move, OptionValue, Options, PoolUsage, Ports, Prefix, Protocol,
        Refused, Rfc8676, RowCounters, RowStatus, Trace, Traffic, Warning;
    serde::de::DeserializeOwned: b4::Status;
    std::error::Error: Error;
}
