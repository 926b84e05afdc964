// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The subscriber's end of the tunnel, which is all of `sdb4`. `docs/sdb4.md` describes it.

mod agent;
mod announcer;
mod config;
mod discovery;
mod exchange;
mod helper;
mod job;
mod lan;
mod lease;
mod netfilter;
mod plan;
mod ports;
mod provisioning;
mod records;
mod resolver;
mod rules;
mod status;
mod system;
mod underlay;
mod upnp;
mod wakers;

pub use agent::run;
pub use config::{Config, DEFAULT_PATH};
pub use status::Status;

fn log(message: impl std::fmt::Display) {
    use std::io::Write;
    let _ = writeln!(std::io::stderr(), "{message}");
}
