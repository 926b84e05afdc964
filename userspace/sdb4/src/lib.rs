// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The subscriber's end of the tunnel, which is all of `sdb4`. `docs/sdb4.md` describes it.

mod agent;
mod config;
mod event_sources;
mod job;
mod lan;
mod plan;
mod ports;
mod provisioning;
mod records;
mod status;
mod system;
mod underlay;
mod upnp;

pub use agent::run;
pub use config::{Config, DEFAULT_PATH};
pub use status::Status;

fn log(message: impl std::fmt::Display) {
    use std::io::Write;
    let _ = writeln!(std::io::stderr(), "{message}");
}
