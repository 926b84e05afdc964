// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The pool: public addresses whose ports are lent, block by block, to subscribers without a row.
//!
//! [`Pool`] holds the operator's prefixes. Only an address of which a block is lent takes memory, in
//! a `PoolAddress` that has each [`Block`].
//!
//! A subscriber's first outbound packet borrows a block with [`Pool::lend`], and later ones may borrow
//! more on the same address with [`Pool::lend_on`]. A packet finds the block of its port with
//! [`Pool::block`], without a lock. A block that has been idle for `block-rest` returns with [`Pool::take_back`].
//! A node of a pair lends only its [`Share`] of the free blocks.

mod address;
mod block;
mod share;

use core::net::{Ipv4Addr, SocketAddrV4};
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::engine::collections::platform_ext::RcuBox;
use crate::engine::collections::prefix_set::PrefixSet;
use crate::engine::collections::radix::Radix;
use crate::engine::counters::Reason;
use crate::engine::nat::session::Seconds;
use crate::engine::ports::{Run, FIRST_USER_PORT, USER_PORTS};
use crate::engine::prefix::Prefix;
use crate::engine::settings::{Pair, Settings, MIN_BLOCK_SIZE};
use crate::platform::{random, relax, spread, InnerLockArray, NoMemory, ReadGuard};
use address::PoolAddress;

pub use block::Block;
pub use share::Share;

const LOCKS: usize = spread(256);

/// How many addresses one packet may try. The next packet starts somewhere else.
const MAX_TRIES: usize = 128;

/// How much of a prefix is lent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// The number of blocks.
    pub blocks: u64,
    /// The number of ports in those blocks.
    pub ports: u64,
}

/// The pool of one device.
pub struct Pool {
    /// The pool's prefixes, which do not overlap.
    pub(super) prefixes: PrefixSet,
    /// The prefixes that lend new blocks. The others are being drained.
    pub(super) open: PrefixSet,
    addresses: Radix<RcuBox<PoolAddress>>,
    /// Whoever lends or takes back a block holds the lock of its address.
    locks: InnerLockArray<()>,
    blocks: AtomicU32,
    /// When a search for a block last failed. For the rest of that second, searches are short.
    exhausted_at: AtomicU32,
    /// The number of the [`Share`] that holds while the device is one of a pair.
    share: AtomicU32,
}

impl Pool {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            prefixes: PrefixSet::default(),
            open: PrefixSet::default(),
            addresses: Radix::default(),
            locks: InnerLockArray::new(LOCKS, || ())?,
            blocks: AtomicU32::new(0),
            exhausted_at: AtomicU32::new(Seconds::MAX),
            share: AtomicU32::new(Share::Nothing.number()),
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

    /// The free blocks that this node may lend.
    pub fn share(&self, settings: &Settings) -> Share {
        match settings.pair {
            Pair::None => Share::All,
            _ => Share::from_number(self.share.load(Relaxed)).unwrap_or(Share::Nothing),
        }
    }

    /// Changes the share. Blocks are lent under their subscriber's lock, so a walk that begins after
    /// this call meets every block that the old share has lent.
    pub fn set_share(&self, share: Share) {
        self.share.store(share.number(), Relaxed);
    }

    /// The block that has this port, if that is lent.
    pub fn block<'a>(&'a self, end: SocketAddrV4, guard: &'a ReadGuard) -> Option<&'a Block> {
        self.address((*end.ip()).into(), guard)?
            .cell_of(end.port(), guard)?
            .value(guard)
    }

    /// Starts to bring the block that has this port into the CPU's cache.
    pub(super) fn prefetch_block(&self, end: SocketAddrV4, guard: &ReadGuard) {
        let address = self.address((*end.ip()).into(), guard);
        (address.and_then(|address| address.cell_of(end.port(), guard)))
            .inspect(|cell| cell.prefetch(guard));
    }

    /// How much of a prefix is lent. This may sleep.
    pub fn usage(&self, prefix: Prefix) -> Usage {
        let mut usage = Usage::default();
        for address in prefix.ipv4_range() {
            self.inspect(address, |address| {
                usage.blocks = usage.blocks.saturating_add(address.blocks_lent().into());
                usage.ports = usage.ports.saturating_add(address.ports_lent().into());
            });
            relax();
        }
        usage
    }

    /// Whether a block could be lent: of `address`, or without one of any that a packet would try.
    pub(super) fn has_room(
        &self,
        address: Option<Ipv4Addr>,
        settings: &Settings,
        guard: &ReadGuard,
    ) -> bool {
        let has_room = |address: u32| {
            let may_lend = |number| {
                self.share(settings)
                    .has(settings.pair, address.into(), number)
            };
            let mut numbers = 0..USER_PORTS.checked_div(settings.block_size).unwrap_or(0);
            let in_use = self.inspect(address, |address| address.has_room(may_lend, guard));
            in_use.unwrap_or_else(|| numbers.any(may_lend))
        };
        match address {
            Some(address) => has_room(address.into()),
            None => self
                .addresses_from_anywhere(guard)
                .take(MAX_TRIES)
                .any(has_room),
        }
    }

    /// Lends a block of one address.
    pub(super) fn lend_on(
        &self,
        address: Ipv4Addr,
        subscriber: Prefix,
        settings: &Settings,
        guard: &ReadGuard,
    ) -> Result<Run, Reason> {
        let share = self.share(settings);
        let may_lend = |number| share.has(settings.pair, address, number);
        self.lend_with(address, settings.block_size, guard, |blocks| {
            blocks.lend(subscriber, may_lend, guard)
        })
    }

    /// Whether a block is one that this node may lend, if it is free.
    pub(super) fn has_in_share(&self, address: Ipv4Addr, ports: Run, settings: &Settings) -> bool {
        let size = u32::from(ports.width()).saturating_add(1);
        let number = u32::from(ports.first.saturating_sub(FIRST_USER_PORT)).checked_div(size);
        number.is_some_and(|number| self.share(settings).has(settings.pair, address, number))
    }

    /// The ports of the block that would hold a public end, if this node may lend that block.
    pub(super) fn block_in_share(&self, end: SocketAddrV4, settings: &Settings) -> Option<Run> {
        let step =
            u32::from(end.port().checked_sub(FIRST_USER_PORT)?).checked_rem(settings.block_size)?;
        let first = end.port().checked_sub(step as u16)?;
        let last = first.checked_add(settings.block_size.checked_sub(1)? as u16)?;
        Some(Run { first, last }).filter(|&ports| self.has_in_share(*end.ip(), ports, settings))
    }

    /// Lends a block that the subscriber has had elsewhere, in whichever share it lies.
    pub(super) fn lend_exactly(
        &self,
        address: Ipv4Addr,
        ports: Run,
        subscriber: Prefix,
        guard: &ReadGuard,
    ) -> Result<Run, Reason> {
        let size = u32::from(ports.width()).saturating_add(1);
        (size >= MIN_BLOCK_SIZE)
            .then_some(())
            .ok_or(Reason::NoFreeBlock)?;
        self.lend_with(address, size, guard, |blocks| {
            blocks.lend_exactly(ports, subscriber, guard)
        })
    }

    /// Has `lend` pick among an address's blocks, which have `block_size` ports unless some are lent.
    fn lend_with(
        &self,
        address: Ipv4Addr,
        block_size: u32,
        guard: &ReadGuard,
        lend: impl FnOnce(&PoolAddress) -> Result<Run, Reason>,
    ) -> Result<Run, Reason> {
        let key = u32::from(address);
        let lent = self.locks.with(key as usize % LOCKS, |()| {
            // Checked under the lock, so that no block is lent after a drain has found none here.
            if !self.is_open(address, guard) {
                return Err(Reason::NoFreeBlock);
            }
            let cell = self.addresses.get_or_add(key, guard)?;
            if let Some(in_use) = cell.value(guard) {
                return lend(in_use);
            }
            let unused = PoolAddress::new(block_size)?;
            let ports = lend(&unused)?;
            cell.put(unused)?;
            Ok(ports)
        });
        let ports = lent.ok_or(Reason::NoFreeBlock)??;
        self.blocks.fetch_add(1, Relaxed);
        Ok(ports)
    }

    /// Lends a block of any address.
    pub(super) fn lend(
        &self,
        subscriber: Prefix,
        settings: &Settings,
        now: Seconds,
        guard: &ReadGuard,
    ) -> Result<(Ipv4Addr, Run), Reason> {
        let tries = match self.exhausted_at.load(Relaxed) == now {
            true => 2,
            false => MAX_TRIES,
        };
        // The search starts at the emptier of two addresses, which leaves subscribers room to grow.
        let one = self.addresses_from_anywhere(guard);
        let other = self.addresses_from_anywhere(guard);
        let load = |first: Option<u32>| self.inspect(first?, PoolAddress::ports_lent);
        let is_emptier = load(other.clone().next()) < load(one.clone().next());
        let addresses = if is_emptier { other } else { one };
        for address in addresses.take(tries).map(Ipv4Addr::from) {
            match self.lend_on(address, subscriber, settings, guard) {
                Err(Reason::NoFreeBlock) => {}
                lent => return lent.map(|ports| (address, ports)),
            }
        }
        self.exhausted_at.store(now, Relaxed);
        Err(Reason::NoFreeBlock)
    }

    /// Makes a block free again.
    pub(super) fn take_back(&self, address: Ipv4Addr, ports: Run, guard: &ReadGuard) {
        let key = u32::from(address);
        self.locks.with(key as usize % LOCKS, |()| {
            let cell = self.addresses.get(key, guard)?;
            let in_use = cell.value(guard)?;
            in_use.take_back(ports, guard)?;
            if in_use.blocks_lent() == 0 {
                cell.clear();
            }
            Some(self.blocks.fetch_sub(1, Relaxed))
        });
    }

    fn address<'a>(&'a self, address: u32, guard: &'a ReadGuard) -> Option<&'a PoolAddress> {
        self.addresses.get(address, guard)?.value(guard)
    }

    /// Runs `f` under the lock of an address, if any block of that address is lent.
    fn inspect<R>(&self, address: u32, f: impl FnOnce(&PoolAddress) -> R) -> Option<R> {
        self.locks.with(address as usize % LOCKS, |()| {
            self.address(address, &ReadGuard::new()).map(f)
        })?
    }

    /// Each open address once, starting at a random one.
    ///
    /// The addresses are counted off, since a chain of iterators would take a kilobyte of the stack.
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

    /// The address at this place among all addresses of the open prefixes.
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

/// The number of addresses in an IPv4 prefix.
fn size(prefix: Prefix) -> u32 {
    prefix.ipv4_range().size_hint().0 as u32
}
