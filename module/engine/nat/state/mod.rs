// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Part of the NAT.

pub(super) mod b4_cache;
pub(super) mod context;
pub(super) mod epochs;
pub(super) mod notice;
pub(super) mod subscriber;
