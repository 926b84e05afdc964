// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Gathers the packets of a driver's poll, so that their rows can be fetched together.
//!
//! A batch is handled when it is full, or else after the poll. A packet that comes outside
//! a poll has no others to wait for, and is handled at once.

use core::net::SocketAddrV4;

use super::Path;
use crate::engine::counters::Reason;
use crate::engine::table::Lookup;
use crate::platform::{relax, this_cpu, NoMemory, Vec};
use crate::sys::napi;
use crate::sys::sched::SoftirqsOff;
use crate::sys::skb::{Held, SkBuff};
use crate::sys::try_lock::{Guard, TryLock};

/// As many packets as a driver delivers in one poll.
const MAX_PACKETS: usize = 64;

/// What is known of a packet that waits in a batch. The type decides how the batch is handled.
pub(super) trait Waiting: Sized + 'static {
    /// What one CPU remembers about such packets.
    type Memory: Default;

    /// Empties the memory.
    fn forget(_: &mut Self::Memory) {}

    /// Fetches what the packets of a batch will need, besides their rows.
    fn look_ahead<'a>(_: &Path<'_>, _: impl Iterator<Item = &'a Self>) {}

    /// Handles the packets of a batch, in their order.
    fn handle_all(
        path: &Path<'_>,
        memory: &mut Self::Memory,
        packets: impl Iterator<Item = (SkBuff, Self, Lookup)>,
    );
}

/// Packets in their order of arrival.
pub(super) struct Batch<W: Waiting> {
    pub(super) memory: W::Memory,
    packets: Vec<Option<(Held, W)>>,
    lookups: Vec<Lookup>,
    len: usize,
}

impl<W: Waiting> Batch<W> {
    fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            packets: Vec::from_fn(MAX_PACKETS, || None)?,
            lookups: Vec::from_fn(MAX_PACKETS, Lookup::default)?,
            len: 0,
            memory: W::Memory::default(),
        })
    }

    /// Whether the next packet starts a batch.
    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Adds a packet whose subscriber may have the address and port `end`.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        path: &Path<'_>,
        cpu: usize,
        skb: SkBuff,
        waiting: W,
        end: Option<SocketAddrV4>,
    ) {
        // A batch is never left full, so there is a place.
        if let (Some(packet), Some(lookup)) = (
            self.packets.get_mut(self.len),
            self.lookups.get_mut(self.len),
        ) {
            (*packet, *lookup) = (Some((skb.hold(), waiting)), Lookup::new(end));
            self.len = self.len.wrapping_add(1);
        }
        match self.len {
            1 if napi::is_polling() && path.device.poll_soon(cpu) => {}
            1 | MAX_PACKETS => self.flush(path),
            // The first packet has asked for the poller.
            _ => {}
        }
    }

    #[inline(never)]
    fn flush(&mut self, path: &Path<'_>) {
        let len = core::mem::take(&mut self.len);
        W::look_ahead(
            path,
            self.packets
                .iter()
                .take(len)
                .flatten()
                .map(|(_, waiting)| waiting),
        );
        let lookups = self.lookups.get_mut(..len).unwrap_or_default();
        path.table.look_up(lookups);
        let packets = self
            .packets
            .iter_mut()
            .zip(lookups)
            .filter_map(|(packet, lookup)| {
                let (held, waiting) = packet.take()?;
                Some((held.resume(path.device), waiting, *lookup))
            });
        match path.device.is_running() {
            true => W::handle_all(path, &mut self.memory, packets),
            false => packets.for_each(|(skb, ..)| path.discard(skb, Reason::DeviceDown, None)),
        }
    }

    fn clear(&mut self) {
        self.len = 0;
        self.packets.fill_with(|| None);
        W::forget(&mut self.memory);
    }
}

/// One CPU's batches for one direction.
///
/// The two batches share a lock. So a packet that the fast path gives back finds the lock held, and is
/// handled by the general path at once, before the next of its flow.
pub(super) struct Lane<General: Waiting, Fast: Waiting>(TryLock<Batches<General, Fast>>);

pub(super) struct Batches<General: Waiting, Fast: Waiting> {
    pub(super) general: Batch<General>,
    pub(super) fast: Batch<Fast>,
}

/// The running CPU's batches.
pub(super) struct Entered<'a, General: Waiting, Fast: Waiting> {
    pub(super) batches: Guard<'a, Batches<General, Fast>>,
    pub(super) cpu: usize,
    /// The poller would spin if it interrupted the lock's holder. This field is dropped last.
    _softirqs_off: Option<SoftirqsOff>,
}

impl<General: Waiting, Fast: Waiting> Lane<General, Fast> {
    pub(super) fn new() -> Result<Self, NoMemory> {
        Ok(Self(TryLock::new(Batches {
            general: Batch::new()?,
            fast: Batch::new()?,
        })))
    }

    /// Takes the running CPU's batches, unless those are being handled.
    #[inline(always)]
    pub(super) fn enter<'a>(
        lanes: &'a [Self],
        path: &Path<'_>,
    ) -> Option<Entered<'a, General, Fast>> {
        let _softirqs_off =
            (!path.device.has_softirqs_off() && !napi::is_polling()).then(SoftirqsOff::new);
        let cpu = this_cpu();
        Some(Entered {
            batches: lanes.get(cpu)?.0.try_lock()?,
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

    /// Drops all waiting packets, and what is remembered. This may sleep.
    pub(super) fn clear(&self) {
        wait_for(&self.0, |batches| {
            batches.general.clear();
            batches.fast.clear();
        });
    }

    /// Runs `f` on what the fast path remembers. This may sleep.
    pub(super) fn with_fast_memory<R>(&self, f: impl FnOnce(&mut Fast::Memory) -> R) -> R {
        wait_for(&self.0, |batches| f(&mut batches.fast.memory))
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
