// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Part of the NAT.

pub(super) mod flow;
pub(super) mod lease;
pub(super) mod mappings;
pub(super) mod port_sets;
pub(super) mod softwires;
pub(super) mod spis;
pub(super) mod tcp;
