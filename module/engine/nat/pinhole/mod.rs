// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Part of the NAT.

pub(super) mod control;
pub(super) mod gre_esp;
