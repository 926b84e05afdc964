// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `sdb4`: the subscriber's end of the tunnel. `docs/sdb4.md` describes it for users.
//!
//! The `agent` runs one round after each event. `underlay` reads the system's interfaces, and
//! `provisioning` learns the AFTR and the public address from the `config` and from DHCP. `ports` learns
//! the port set from the AFTR itself. All that becomes a `plan`, which `system` puts into the kernel as
//! a tunnel, routes and nftables rules. `lan` runs the helpers for DNS and port mapping, `ftp` makes
//! active FTP work in a port set, and `status` tells the user.
//! Whatever waits for the network is a `job`, with a thread of its own.
//!
//! This crate is internal to sdaftr. Programs use `sdaftr::b4`, which re-exports its items.

mod agent;
mod config;
mod event_sources;
#[cfg(test)]
mod fixtures;
mod ftp;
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
