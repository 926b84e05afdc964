// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The binding table of RFC 8676's `ietf-softwire-br`. It is read from JSON (RFC 7951) or XML, and
//! written as JSON.

mod read;
mod write;

pub(super) use read::Reader;
pub use write::Rfc8676;
