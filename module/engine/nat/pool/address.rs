// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The blocks of one address of the pool.

use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::block::Block;
use crate::engine::collections::platform_ext::RcuBox;
use crate::engine::counters::Reason;
use crate::engine::ports::{Run, FIRST_USER_PORT, USER_PORTS};
use crate::engine::prefix::Prefix;
use crate::platform::{random, AtomicVec, NoMemory, RcuArray, ReadGuard};

/// The blocks of an address at the default `block-size`. Their cells take a kilobyte.
const GROUP_BLOCKS: usize = 126;

/// An address whose ports above the system ports are cut into blocks of one size. Readers take no lock,
/// and writers hold the address's.
pub struct PoolAddress {
    /// The size stays until the last block is back, so blocks never overlap when `block-size` changes.
    block_size: u32,
    blocks_lent: AtomicU32,
    /// The blocks that are lent, by their numbers. A group is allocated when its first block is lent.
    groups: AtomicVec<RcuArray<RcuBox<Block>, GROUP_BLOCKS>>,
}

impl PoolAddress {
    pub fn new(block_size: u32) -> Result<Self, NoMemory> {
        let mut address = Self {
            block_size,
            blocks_lent: AtomicU32::new(0),
            groups: AtomicVec::default(),
        };
        for _ in (0..address.capacity()).step_by(GROUP_BLOCKS) {
            address.groups.push(RcuArray::default())?;
        }
        Ok(address)
    }

    pub fn blocks_lent(&self) -> u32 {
        self.blocks_lent.load(Relaxed)
    }

    pub fn ports_lent(&self) -> u32 {
        self.blocks_lent().saturating_mul(self.block_size)
    }

    /// Whether `may_lend` picks any of the free blocks, by their numbers.
    pub fn has_room(&self, may_lend: impl Fn(u32) -> bool, guard: &ReadGuard) -> bool {
        self.first_free(0, may_lend, guard).is_some()
    }

    /// The cell for the block that has this port.
    pub fn cell_of<'a>(&'a self, port: u16, guard: &'a ReadGuard) -> Option<&'a RcuBox<Block>> {
        self.cell(self.block_number(port)?, guard)
    }

    /// Lends the first free block after a random one, among those whose numbers `may_lend` picks.
    pub fn lend(
        &self,
        subscriber: Prefix,
        may_lend: impl Fn(u32) -> bool,
        guard: &ReadGuard,
    ) -> Result<Run, Reason> {
        let start = (random() as u32).checked_rem(self.capacity());
        let number = start
            .and_then(|start| self.first_free(start, may_lend, guard))
            .ok_or(Reason::NoFreeBlock)?;
        let ports = self.ports_of(number);

        let group = self.groups.get(number as usize / GROUP_BLOCKS);
        if let Some(group) = group.filter(|group| group.get(guard).is_none()) {
            group.fill(RcuBox::default)?;
        }
        let cell = self.cell(number, guard).ok_or(NoMemory)?;
        cell.put(Block::new(subscriber, ports)?)?;
        self.blocks_lent.fetch_add(1, Relaxed);
        Ok(ports)
    }

    /// Lends these ports, if they are one of the address's blocks, and free.
    pub fn lend_exactly(
        &self,
        ports: Run,
        subscriber: Prefix,
        guard: &ReadGuard,
    ) -> Result<Run, Reason> {
        self.lend(subscriber, |number| self.ports_of(number) == ports, guard)
    }

    /// Frees a block. `None` says that it was not lent.
    pub fn take_back(&self, ports: Run, guard: &ReadGuard) -> Option<()> {
        let cell = self.cell_of(ports.first, guard)?;
        cell.value(guard)?;
        cell.clear();
        self.blocks_lent.fetch_sub(1, Relaxed);
        Some(())
    }

    fn first_free(
        &self,
        start: u32,
        picks: impl Fn(u32) -> bool,
        guard: &ReadGuard,
    ) -> Option<u32> {
        let capacity = self.capacity();
        let is_free = |number: u32| {
            let cell = self.cell(number, guard);
            cell.and_then(|cell| cell.value(guard)).is_none()
        };
        (self.blocks_lent() < capacity).then_some(())?;
        ((start..capacity).chain(0..start)).find(|&number| picks(number) && is_free(number))
    }

    fn ports_of(&self, number: u32) -> Run {
        let first = FIRST_USER_PORT.wrapping_add(number.wrapping_mul(self.block_size) as u16);
        let last = first.wrapping_add(self.block_size.wrapping_sub(1) as u16);
        Run { first, last }
    }

    fn cell<'a>(&'a self, number: u32, guard: &'a ReadGuard) -> Option<&'a RcuBox<Block>> {
        let group = self.groups.get(number as usize / GROUP_BLOCKS)?;
        group.get(guard)?.get(number as usize % GROUP_BLOCKS)
    }

    fn capacity(&self) -> u32 {
        USER_PORTS.checked_div(self.block_size).unwrap_or(0)
    }

    fn block_number(&self, port: u16) -> Option<u32> {
        u32::from(port.checked_sub(FIRST_USER_PORT)?).checked_div(self.block_size)
    }
}
