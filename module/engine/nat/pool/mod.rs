// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The addresses whose ports are lent, block by block, to subscribers without a row.

use core::net::{Ipv4Addr, SocketAddrV4};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::engine::collections::hash_table::HashTable;
use crate::engine::collections::prefix_set::PrefixSet;
use crate::engine::counters::Reason;
use crate::engine::nat::allocate::picker::FIRST_USER_PORT;
use crate::engine::nat::Seconds;
use crate::engine::ports::Run;
use crate::engine::prefix::Prefix;
use crate::platform::{random, relax, spread, InnerLockArray, NoMemory, ReadGuard};

/// The ports of an address that can be lent.
pub const PORTS_PER_ADDRESS: u32 = (1 << 16) - FIRST_USER_PORT as u32;

const LOCKS: usize = spread(256);

/// How many addresses one packet may try. The next packet starts somewhere else.
const MAX_TRIES: usize = 128;

/// An address of which blocks are lent.
#[derive(Default)]
struct Lender {
    /// Fixed until the last block is back, so that blocks never overlap.
    block_size: u32,
    /// By the number of the block.
    holders: HashTable<u32, Prefix>,
}

impl Lender {
    fn capacity(&self) -> u32 {
        PORTS_PER_ADDRESS.checked_div(self.block_size).unwrap_or(0)
    }

    fn number_of(&self, port: u16) -> Option<u32> {
        u32::from(port.checked_sub(FIRST_USER_PORT)?).checked_div(self.block_size)
    }

    fn ports_lent(&self) -> u32 {
        self.holders.count().saturating_mul(self.block_size)
    }

    fn lend(&mut self, subscriber: Prefix) -> Result<Run, Reason> {
        let capacity = self.capacity();
        let start = (random() as u32).checked_rem(capacity);
        let start = start.filter(|_| self.holders.count() < capacity);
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
}

/// How much of a prefix is lent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Blocks.
    pub blocks: u64,
    /// Their ports.
    pub ports: u64,
}

/// The pool.
pub struct Pool {
    /// Its prefixes, which do not overlap.
    pub(crate) prefixes: PrefixSet,
    /// Those that are not being drained.
    pub(crate) open: PrefixSet,
    lenders: InnerLockArray<HashTable<u32, Lender>>,
    blocks: AtomicU32,
    /// When a search last failed. For the rest of that second, searches are short.
    exhausted_at: AtomicU32,
}

impl Pool {
    pub(crate) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            prefixes: PrefixSet::default(),
            open: PrefixSet::default(),
            lenders: InnerLockArray::new(LOCKS, HashTable::default)?,
            blocks: AtomicU32::new(0),
            exhausted_at: AtomicU32::new(Seconds::MAX),
        })
    }

    /// Whether the address belongs to the pool.
    pub fn contains(&self, address: Ipv4Addr, guard: &ReadGuard) -> bool {
        self.prefixes.contains_ipv4(address, guard)
    }

    /// Whether new flows may use the address.
    pub fn is_open(&self, address: Ipv4Addr, guard: &ReadGuard) -> bool {
        self.open.contains_ipv4(address, guard)
    }

    /// The number of blocks that are lent.
    pub fn blocks(&self) -> u32 {
        self.blocks.load(Relaxed)
    }

    /// The subscriber who has this port.
    pub fn holder(&self, end: SocketAddrV4) -> Option<Prefix> {
        self.inspect((*end.ip()).into(), |lender| {
            lender.holders.get(&lender.number_of(end.port())?).copied()
        })?
    }

    /// How much of a prefix is lent. This may sleep.
    pub fn usage(&self, prefix: Prefix) -> Usage {
        let mut usage = Usage::default();
        for address in prefix.ipv4_range() {
            self.inspect(address, |lender| {
                usage.blocks = usage.blocks.saturating_add(lender.holders.count().into());
                usage.ports = usage.ports.saturating_add(lender.ports_lent().into());
            });
            relax();
        }
        usage
    }

    /// Whether a block could be lent: of this address, or of one among those that a packet tries.
    pub(crate) fn has_room(&self, address: Option<Ipv4Addr>, guard: &ReadGuard) -> bool {
        let is_full = |lender: &Lender| lender.holders.count() >= lender.capacity();
        let has_room = |address| self.inspect(address, is_full) != Some(true);
        match address {
            Some(address) => has_room(address.into()),
            None => self
                .addresses_from_anywhere(guard)
                .take(MAX_TRIES)
                .any(has_room),
        }
    }

    /// Lends a block of one address.
    pub(crate) fn lend_on(
        &self,
        address: Ipv4Addr,
        subscriber: Prefix,
        block_size: u32,
        guard: &ReadGuard,
    ) -> Result<Run, Reason> {
        let key = u32::from(address);
        let lent = self.lenders.with(key as usize % LOCKS, |lenders| {
            // Under the lock, so that a drain which has counted no blocks here stays right.
            if !self.is_open(address, guard) {
                return Err(Reason::NoFreeBlock);
            }
            if let Some(lender) = lenders.get_mut(&key) {
                return lender.lend(subscriber);
            }
            let holders = HashTable::default();
            let mut lender = Lender {
                block_size,
                holders,
            };
            let ports = lender.lend(subscriber)?;
            lenders.insert(key, lender)?;
            Ok(ports)
        });
        let ports = lent.ok_or(Reason::NoFreeBlock)??;
        self.blocks.fetch_add(1, Relaxed);
        Ok(ports)
    }

    /// Lends a block of any address.
    pub(crate) fn lend(
        &self,
        subscriber: Prefix,
        block_size: u32,
        now: Seconds,
        guard: &ReadGuard,
    ) -> Result<(Ipv4Addr, Run), Reason> {
        let tries = if self.exhausted_at.load(Relaxed) == now {
            2
        } else {
            MAX_TRIES
        };
        // The emptier of two, so that subscribers find room to grow on their addresses.
        let one = self.addresses_from_anywhere(guard);
        let other = self.addresses_from_anywhere(guard);
        let load = |first: Option<u32>| self.inspect(first?, Lender::ports_lent);
        let is_emptier = load(other.clone().next()) < load(one.clone().next());
        let addresses = if is_emptier { other } else { one };
        for address in addresses.take(tries).map(Ipv4Addr::from) {
            match self.lend_on(address, subscriber, block_size, guard) {
                Err(Reason::NoFreeBlock) => {}
                lent => return lent.map(|ports| (address, ports)),
            }
        }
        self.exhausted_at.store(now, Relaxed);
        Err(Reason::NoFreeBlock)
    }

    pub(crate) fn take_back(&self, address: Ipv4Addr, ports: Run) {
        let key = u32::from(address);
        self.lenders.with(key as usize % LOCKS, |lenders| {
            let lender = lenders.get_mut(&key)?;
            lender.holders.remove(&lender.number_of(ports.first)?)?;
            if lender.holders.count() == 0 {
                lenders.remove(&key);
            }
            Some(self.blocks.fetch_sub(1, Relaxed))
        });
    }

    fn inspect<R>(&self, address: u32, f: impl FnOnce(&Lender) -> R) -> Option<R> {
        self.lenders.with(address as usize % LOCKS, |lenders| {
            lenders.get(&address).map(f)
        })?
    }

    /// Each open address once, starting at a random one.
    ///
    /// A chain of iterators over the prefixes would take a kilobyte of the stack.
    fn addresses_from_anywhere<'a>(
        &'a self,
        guard: &'a ReadGuard,
    ) -> impl Iterator<Item = u32> + Clone + 'a {
        let total = self.open.iter(guard).map(size).fold(0, u32::saturating_add);
        let start = (random() as u32).checked_rem(total).unwrap_or(0);
        (0..total).map_while(move |step| {
            self.open_address(start.wrapping_add(step).checked_rem(total)?, guard)
        })
    }

    /// The address at this place among those of the open prefixes.
    fn open_address(&self, mut place: u32, guard: &ReadGuard) -> Option<u32> {
        for prefix in self.open.iter(guard) {
            match place.checked_sub(size(prefix)) {
                Some(beyond) => place = beyond,
                None => return Some(prefix.ipv4_range().start().wrapping_add(place)),
            }
        }
        None
    }
}

fn size(prefix: Prefix) -> u32 {
    prefix.ipv4_range().size_hint().0 as u32
}
