// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Talking to the kernel.

pub(crate) mod family;
pub(crate) mod listener;
pub(crate) mod netfilter;
pub(crate) mod placement;
pub(crate) mod route;
mod saved;
mod socket;
pub(crate) mod tunnel;
pub(crate) mod vrf;
