// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Part of the NAT.

pub(super) mod create;
pub mod inbound;
pub(super) mod outbound;
