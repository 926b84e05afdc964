// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Gathers the packets of a driver's poll, so that their rows and mappings can be fetched together.
//!
//! A batch is handled when it is full, or else after the poll. A packet that comes outside
//! a poll has no others to wait for, and is handled at once.

use core::net::{Ipv6Addr, SocketAddrV4};

use super::Path;
use crate::engine::counters::{Direction, Reason};
use crate::engine::nat::{prefetch_mappings, MappingPrefetch};
use crate::engine::packet::{peek_at_protocol, peek_at_subscriber, Protocol};
use crate::engine::table::Lookup;
use crate::platform::{relax, this_cpu, NoMemory, Vec};
use crate::sys::napi;
use crate::sys::sched::SoftirqsOff;
use crate::sys::skb::{Held, SkBuff};
use crate::sys::try_lock::{Guard, TryLock};

/// As many packets as a driver delivers in one poll.
const MAX_PACKETS: usize = 64;

/// What is known of a packet that waits in a batch. The implementing type decides how the batch is
/// handled.
pub(super) trait Queued: Sized + 'static {
    /// What one CPU remembers from one batch of such packets to the next.
    type Cache: Default;

    /// Empties the cache.
    fn forget(_: &mut Self::Cache) {}

    /// Fetches what the packets of a batch will need, besides their rows.
    fn prefetch<'a>(_: &Path<'_>, _: impl Iterator<Item = &'a Self>) {}

    /// Handles the packets of a batch, in their order.
    fn handle_all(
        path: &Path<'_>,
        cache: &mut Self::Cache,
        packets: impl Iterator<Item = (SkBuff, Self, Lookup)>,
    );
}

/// What the unchecked headers of a packet say of its subscriber.
#[derive(Clone, Copy)]
pub(super) struct Peek {
    /// The subscriber's address and port, if the packet looks like plain TCP or UDP.
    end: Option<SocketAddrV4>,
    protocol: Protocol,
    /// The tunnel's source, for an upstream packet.
    b4: Option<Ipv6Addr>,
}

impl Peek {
    /// Looks at the IPv4 packet that starts with `head`, and that has come from `b4`.
    #[inline(always)]
    pub(super) fn upstream(head: &[u8], b4: Ipv6Addr) -> Self {
        Self {
            end: peek_at_subscriber(head, Direction::Upstream),
            protocol: peek_at_protocol(head),
            b4: Some(b4),
        }
    }

    /// Looks at the IPv4 packet that starts with `head`.
    #[inline(always)]
    pub(super) fn downstream(head: &[u8]) -> Self {
        Self {
            end: peek_at_subscriber(head, Direction::Downstream),
            protocol: peek_at_protocol(head),
            b4: None,
        }
    }
}

/// Packets in their order of arrival.
pub(super) struct Batch<W: Queued> {
    pub(super) cache: W::Cache,
    packets: Vec<Option<(Held, W)>>,
    lookups: Vec<Lookup>,
    /// Used only while the NAT is, and reset with each flush.
    mappings: Vec<MappingPrefetch>,
    may_have_mappings: bool,
    len: usize,
}

impl<W: Queued> Batch<W> {
    fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            packets: Vec::from_fn(MAX_PACKETS, || None)?,
            lookups: Vec::from_fn(MAX_PACKETS, Lookup::default)?,
            mappings: Vec::from_fn(MAX_PACKETS, MappingPrefetch::default)?,
            may_have_mappings: false,
            len: 0,
            cache: W::Cache::default(),
        })
    }

    /// Whether the next packet starts a batch.
    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Adds a packet.
    #[inline(always)]
    pub(super) fn add(&mut self, path: &Path<'_>, cpu: usize, skb: SkBuff, queued: W, peek: Peek) {
        if self.is_empty() {
            self.may_have_mappings = path.aftr.nat.is_in_use();
        }
        if self.may_have_mappings {
            if let Some((mapping, end)) = self.mappings.get_mut(self.len).zip(peek.end) {
                *mapping = MappingPrefetch::new(&path.aftr.nat, peek.b4, peek.protocol, end);
            }
        }
        // A batch is never left full, so there is a place.
        if let (Some(packet), Some(lookup)) = (
            self.packets.get_mut(self.len),
            self.lookups.get_mut(self.len),
        ) {
            (*packet, *lookup) = (Some((skb.hold(), queued)), Lookup::new(peek.end));
            self.len = self.len.wrapping_add(1);
        }
        match self.len {
            1 if napi::is_polling() && path.device.poll_soon(cpu) => {}
            1 | MAX_PACKETS => self.flush(path),
            // The batch's first packet has scheduled the poller already.
            _ => {}
        }
    }

    #[inline(never)]
    fn flush(&mut self, path: &Path<'_>) {
        let len = core::mem::take(&mut self.len);
        W::prefetch(
            path,
            self.packets
                .iter()
                .take(len)
                .flatten()
                .map(|(_, queued)| queued),
        );
        let lookups = self.lookups.get_mut(..len).unwrap_or_default();
        match self
            .mappings
            .get_mut(..len)
            .filter(|_| self.may_have_mappings)
        {
            Some(mappings) => prefetch_mappings(&path.context(), path.direction, mappings, lookups),
            None => path.table.look_up(lookups),
        }
        let packets = self
            .packets
            .iter_mut()
            .zip(lookups)
            .filter_map(|(packet, lookup)| {
                let (held, queued) = packet.take()?;
                Some((held.resume(path.device), queued, *lookup))
            });
        match path.device.is_running() {
            true => W::handle_all(path, &mut self.cache, packets),
            false => packets.for_each(|(skb, ..)| path.discard(skb, Reason::DeviceDown, None)),
        }
    }

    fn clear(&mut self) {
        self.len = 0;
        self.packets.fill_with(|| None);
        W::forget(&mut self.cache);
    }
}

/// One CPU's batches for one direction.
///
/// The general path's batch and the fast path's share a lock. So a packet that the fast path gives
/// back finds the lock held, and the general path handles it at once, before the next packet of its
/// flow.
pub(super) struct CpuBatches<General: Queued, Fast: Queued>(TryLock<Batches<General, Fast>>);

pub(super) struct Batches<General: Queued, Fast: Queued> {
    pub(super) general: Batch<General>,
    pub(super) fast: Batch<Fast>,
}

/// The running CPU's batches.
pub(super) struct LockedBatches<'a, General: Queued, Fast: Queued> {
    pub(super) batches: Guard<'a, Batches<General, Fast>>,
    pub(super) cpu: usize,
    /// Keeps out the poller, which would spin if it interrupted the lock's holder. This field is
    /// dropped last.
    _softirqs_off: Option<SoftirqsOff>,
}

impl<General: Queued, Fast: Queued> CpuBatches<General, Fast> {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self(TryLock::new(Batches {
            general: Batch::new()?,
            fast: Batch::new()?,
        })))
    }

    /// Locks the running CPU's batches. `None` says that they are being handled further up the
    /// stack.
    #[inline(always)]
    pub(super) fn enter<'a>(
        per_cpu: &'a [Self],
        path: &Path<'_>,
    ) -> Option<LockedBatches<'a, General, Fast>> {
        let _softirqs_off =
            (!path.device.has_softirqs_off() && !napi::is_polling()).then(SoftirqsOff::new);
        let cpu = this_cpu();
        Some(LockedBatches {
            batches: per_cpu.get(cpu)?.0.try_lock()?,
            cpu,
            _softirqs_off,
        })
    }

    /// Handles all waiting packets, unless somebody else has the batches.
    pub(super) fn flush(&self, path: &Path<'_>) -> bool {
        let Some(mut batches) = self.0.try_lock() else {
            return false;
        };
        if !batches.general.is_empty() {
            batches.general.flush(path);
        }
        if !batches.fast.is_empty() {
            batches.fast.flush(path);
        }
        true
    }

    /// Drops all waiting packets, and empties the caches. This may sleep.
    pub(super) fn clear(&self) {
        wait_for(&self.0, |batches| {
            batches.general.clear();
            batches.fast.clear();
        });
    }

    /// Runs `f` on the fast path's cache. This may sleep.
    pub(super) fn with_fast_cache<R>(&self, f: impl FnOnce(&mut Fast::Cache) -> R) -> R {
        wait_for(&self.0, |batches| f(&mut batches.fast.cache))
    }
}

/// Runs `f`, which must not sleep, under a lock of the packet path. This may sleep.
pub(super) fn wait_for<T, R>(lock: &TryLock<T>, f: impl FnOnce(&mut T) -> R) -> R {
    loop {
        let softirqs_off = SoftirqsOff::new();
        if let Some(mut value) = lock.try_lock() {
            return f(&mut value);
        }
        drop(softirqs_off);
        relax();
    }
}
