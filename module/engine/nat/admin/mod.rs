// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Part of the NAT.

pub(super) mod listing;
pub(super) mod lists;
pub(super) mod reservation;
pub(super) mod walk;
