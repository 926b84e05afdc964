// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The mappings that ALGs open.
//!
//! An ALG (application-level gateway) reads a *control connection*, such as FTP's, in which the
//! subscriber's host names a port. It opens a *pinhole* for that port: a mapping with a lease that
//! only the connection's server may use. The parsers and the editing are in `engine::alg`, which knows
//! nothing of the NAT.
//!
//! The datapath gives each segment of a control connection to a [`ControlConnection`]. That runs the
//! parser under the subscriber's lock, and carries out what the parser asks for through `open`.
//! GRE and ESP have no ports, and come as a [`GreEspPacket`].

mod control;
mod gre_esp;
mod open;

pub use control::ControlConnection;
pub use gre_esp::GreEspPacket;
