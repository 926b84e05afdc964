// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The quotas that a new mapping must pass, and the choice of its outside port.
//!
//! The first packet of a flow passes [`quotas::check_new_mapping`]. [`port::choose`] then finds an
//! [`Allocation`], which changes nothing, and [`port::allocate`] carries it out, if need be with a new
//! block of the pool. Within one port set, `picker` picks the port. If there is no room, a TCP flow may
//! still get the port of closed connections from [`port::choose_closed`].
//!
//! PCP and the ALGs may want several ports side by side. They describe those in a [`PortRequest`], and
//! go through [`port_runs`].

mod picker;
pub mod port;
pub mod port_runs;
pub mod quotas;

pub use port::Allocation;
pub use port_runs::PortRequest;
