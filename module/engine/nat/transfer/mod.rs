// SPDX-License-Identifier: GPL-2.0 OR MIT

//! State that leaves the module and comes back: through a file, or from the other node of a pair.
//!
//! State travels in *pieces*. A piece is about one subscriber, and can be imported by itself. It is a
//! series of [`record`]s: first a header with the subscriber's softwires and blocks, then some of its
//! mappings and their sessions. `export` writes the next piece of a walk, and `import` merges one into
//! the device, as far as the present table and pool allow. `merge` decides between two versions of a
//! mapping, and `blocks` between two holders of a block.

mod blocks;
mod export;
mod import;
mod merge;
pub mod record;
mod tally;

pub use export::Scope;
pub(super) use export::{Export, NoRoom};
pub use import::{import, Sender};
pub use tally::{Count, Tally};

/// The most bytes in a piece.
pub const MAX_PIECE_LEN: usize = 16_384;
