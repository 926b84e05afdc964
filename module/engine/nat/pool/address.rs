// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The blocks of one address of the pool.

use crate::engine::collections::hash_table::HashTable;
use crate::engine::counters::Reason;
use crate::engine::ports::{Run, FIRST_USER_PORT, USER_PORTS};
use crate::engine::prefix::Prefix;
use crate::platform::random;

/// An address whose ports above the system ports are cut into blocks of one size.
#[derive(Default)]
pub struct PoolAddress {
    /// The size stays until the last block is back, so blocks never overlap when `block-size` changes.
    block_size: u32,
    /// The subscriber of each block that is lent, by the block's number.
    holders: HashTable<u32, Prefix>,
}

impl PoolAddress {
    pub fn new(block_size: u32) -> Self {
        let holders = HashTable::default();
        Self {
            block_size,
            holders,
        }
    }

    pub fn blocks_lent(&self) -> u32 {
        self.holders.count()
    }

    pub fn ports_lent(&self) -> u32 {
        self.blocks_lent().saturating_mul(self.block_size)
    }

    pub fn is_full(&self) -> bool {
        self.blocks_lent() >= self.capacity()
    }

    pub fn holder(&self, port: u16) -> Option<Prefix> {
        self.holders.get(&self.block_number(port)?).copied()
    }

    /// Lends the first free block after a random one.
    pub fn lend(&mut self, subscriber: Prefix) -> Result<Run, Reason> {
        let capacity = self.capacity();
        let start = (random() as u32)
            .checked_rem(capacity)
            .filter(|_| !self.is_full());
        let number = start
            .and_then(|start| {
                let mut numbers = (start..capacity).chain(0..start);
                numbers.find(|number| self.holders.position(number).is_none())
            })
            .ok_or(Reason::NoFreeBlock)?;
        self.holders.insert(number, subscriber)?;
        let first = FIRST_USER_PORT.wrapping_add(number.wrapping_mul(self.block_size) as u16);
        let last = first.wrapping_add(self.block_size.wrapping_sub(1) as u16);
        Ok(Run { first, last })
    }

    /// Frees a block, and returns its last holder.
    pub fn take_back(&mut self, ports: Run) -> Option<Prefix> {
        self.holders.remove(&self.block_number(ports.first)?)
    }

    fn capacity(&self) -> u32 {
        USER_PORTS.checked_div(self.block_size).unwrap_or(0)
    }

    fn block_number(&self, port: u16) -> Option<u32> {
        u32::from(port.checked_sub(FIRST_USER_PORT)?).checked_div(self.block_size)
    }
}
