// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The operator's command.

mod apply;
mod format;
mod history;
mod link;
mod lists;
mod manual;
mod monitor;
mod nat;
mod output;
mod plan;
mod profile;
mod reserve;
mod serve;
mod shorthand;
mod state;
mod stats;
mod subscriber;
mod table;
mod top;
mod trace;
mod upgrade;
mod who;

use std::io;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use sdaftr::{Client, Device};

use output::{Failure, Outcome, Output};

/// Control the sdaftr Stateless DS-Lite AFTR
#[derive(Parser)]
#[command(
    version,
    after_help = "Commands can be abbreviated, and a device can be given as `dev NAME`: sdaftr l sh dev sd0\n\n\
        Exit status: 0 on success, 1 for bad usage or input, 2 when the kernel refuses."
)]
struct Arguments {
    /// Print JSON
    #[arg(short, long, global = true)]
    json: bool,

    /// Work in this network namespace, as named by `ip netns`
    #[arg(short, long, global = true)]
    netns: Option<String>,

    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Make, change, show and delete devices
    Link {
        #[command(subcommand)]
        command: Option<link::Command>,
    },
    /// Load, check, show, compare and plan whole tables
    #[command(subcommand)]
    Table(table::Command),
    /// Add, delete, show and block subscribers
    #[command(subcommand)]
    Subscriber(subscriber::Command),
    /// List the IPv6 prefixes whose B4s may use the pool
    #[command(subcommand)]
    Allow(lists::AllowCommand),
    /// Manage the IPv4 addresses for subscribers without a row
    #[command(subcommand)]
    Pool(lists::PoolCommand),
    /// Show and flush mappings, and see who is near a limit
    #[command(subcommand)]
    Nat(nat::Command),
    /// Set ports aside for subscribers' servers
    #[command(subcommand)]
    Reserve(reserve::Command),
    /// Print block assignments and changes of B4 addresses as they happen
    Monitor(monitor::Arguments),
    /// Name the subscriber who holds a port, or held it
    Who(who::Arguments),
    /// Show a device's counters
    Stats(stats::Arguments),
    /// Say what a device would do with a packet, and why
    Trace(trace::Arguments),
    /// Watch rates, drops and the busiest subscribers
    Top(top::Arguments),
    /// Set up devices, tables, addresses and routes from a file
    Apply(apply::Arguments),
    /// Apply a file, keep the history, and run the services that the file names
    Serve(serve::Arguments),
    /// Save the NAT's state in a file, and restore it
    #[command(subcommand)]
    State(state::Command),
    /// Show a pair of nodes, and declare a partner down
    #[command(subcommand)]
    Standby(state::StandbyCommand),
    /// Replace the module without a reboot, and keep the NAT's state
    Upgrade(upgrade::Arguments),
    /// List the API's changes, and copy old histories into the shared one
    #[command(subcommand)]
    History(history::Command),
    /// Manage tiers of service: quotas, rates and marking
    #[command(subcommand)]
    Profile(profile::Command),
    #[command(flatten)]
    Manual(manual::Command),
}

fn main() -> ExitCode {
    sdaftr_common::logging::init();
    let words = shorthand::expand(Arguments::command(), std::env::args_os().collect());
    let arguments = match words.and_then(Arguments::try_parse_from) {
        Ok(arguments) => arguments,
        Err(error) => {
            let _ = error.print();
            return ExitCode::from(u8::from(error.use_stderr()));
        }
    };
    let (message, status) = match run(arguments) {
        Ok(()) => return ExitCode::SUCCESS,
        // A closed pipe is no failure: the reader, such as `head`, has what it wanted.
        Err(Failure::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
            return ExitCode::SUCCESS
        }
        Err(Failure::Output(error)) => (format!("cannot write the output: {error}"), 1),
        Err(Failure::Command(error)) => (error.to_string(), error.exit_status()),
    };
    log::error!("sdaftr: {message}");
    ExitCode::from(status)
}

fn run(arguments: Arguments) -> Outcome {
    if let Some(name) = &arguments.netns {
        sdaftr::enter_netns(name)?;
    }
    let mut out = Output::new(arguments.json);
    match arguments.command.unwrap_or(Command::Link { command: None }) {
        Command::Link { command } => link::run(command.unwrap_or_default(), &mut out),
        Command::Table(command) => table::run(command, &mut out),
        Command::Subscriber(command) => subscriber::run(command, &mut out),
        Command::Allow(command) => lists::run_allow(command, &mut out),
        Command::Pool(command) => lists::run_pool(command, &mut out),
        Command::Nat(command) => nat::run(command, &mut out),
        Command::Reserve(command) => reserve::run(command, &mut out),
        Command::Monitor(arguments) => monitor::run(arguments, &mut out),
        Command::Who(arguments) => who::run(arguments, &mut out),
        Command::Stats(arguments) => stats::run(arguments, &mut out),
        Command::Trace(arguments) => trace::run(arguments, &mut out),
        Command::Top(arguments) => top::run(arguments, &mut out),
        Command::Apply(arguments) => apply::run(arguments, &mut out),
        Command::Serve(arguments) => serve::run(arguments),
        Command::State(command) => state::run(command, &mut out),
        Command::Standby(command) => state::run_standby(command, &mut out),
        Command::Upgrade(arguments) => upgrade::run(arguments),
        Command::History(command) => history::run(command, &mut out),
        Command::Profile(command) => profile::run(command, &mut out),
        Command::Manual(command) => manual::run(command),
    }?;
    Ok(out.flush()?)
}

/// Connects, and finds a device.
fn open(name: &str) -> sdaftr::Result<(Client, Device)> {
    let mut client = Client::connect()?;
    let device = client.device(name)?;
    Ok((client, device))
}

/// The named device, or else all.
fn devices(client: &mut Client, name: Option<&str>) -> sdaftr::Result<Vec<Device>> {
    match name {
        Some(name) => Ok(vec![client.device(name)?]),
        None => client.devices(),
    }
}
