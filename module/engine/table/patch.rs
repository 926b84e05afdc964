// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Changes to an index, prepared so that applying them cannot fail.

use crate::platform::{relax, Block, NoMemory, RcuSlice, Vec};

/// New contents for some of an index's blocks.
pub(super) struct Patch<T: Copy + Send + Sync>(Vec<(usize, Block<T>)>);

impl<T: Copy + Send + Sync> Patch<T> {
    pub(super) fn new() -> Self {
        Self(Vec::default())
    }

    pub(super) fn set(&mut self, position: usize, contents: &[T]) -> Result<(), NoMemory> {
        relax();
        self.0.push((position, Block::new(contents)?))
    }

    pub(super) fn apply(self, blocks: &[RcuSlice<T>]) {
        for (position, block) in self.0 {
            if let Some(slot) = blocks.get(position) {
                slot.replace(block);
            }
            relax();
        }
    }
}
