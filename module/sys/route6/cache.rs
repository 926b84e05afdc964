// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The routes that each CPU has lately used, by prefix.
//!
//! A cache by destination would always miss among millions of B4s, but most of those lie in a
//! few prefixes.

use core::mem::size_of;
use core::net::Ipv6Addr;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicI32, Ordering};

use kernel::alloc::AllocError;

use super::extent;
use crate::sys::bindings as c;
use crate::sys::net::{Device, Net};

const ENTRIES: usize = 8;

/// Only one miss in so many adds an entry, so that a table of many small routes pays little.
const MISSES_PER_FILL: u32 = 32;

static LINK_CHANGES: AtomicI32 = AtomicI32::new(0);

/// Empties all caches. A loss of carrier can change look-ups, and not the tables' generation.
pub(in crate::sys) fn note_link_change() {
    LINK_CHANGES.fetch_add(1, Ordering::Release);
}

/// A number that grows whenever a look-up may have another result.
///
/// Nothing signals a router that stops answering, or a changed sysctl, so it also grows at least
/// once a second.
#[inline(always)]
pub(super) fn generation(net: &Net) -> i32 {
    // SAFETY: The namespace is valid.
    let (tables, now) = unsafe { (c::rt_genid_ipv6(net.as_raw()), c::jiffies()) };
    tables
        .wrapping_add(LINK_CHANGES.load(Ordering::Relaxed))
        .wrapping_add((now >> c::HZ.ilog2()) as i32)
}

struct Entry {
    /// The prefix and its mask, in memory order.
    bits: [u64; 2],
    mask: [u64; 2],
    dst: Option<NonNull<c::dst_entry>>,
    cookie: u32,
}

/// One CPU's routes. All zeros is a valid value.
///
/// # Invariants
///
/// Each entry with a route owns a reference to it.
struct Recent {
    generation: i32,
    misses: u32,
    entries: [Entry; ENTRIES],
}

impl Entry {
    /// An empty entry holds every address. Those come last, since they are filled in order.
    fn holds(&self, [a, b]: [u64; 2]) -> bool {
        a & self.mask[0] == self.bits[0] && b & self.mask[1] == self.bits[1]
    }

    fn clear(&mut self) {
        (self.bits, self.mask) = Default::default();
        if let Some(dst) = self.dst.take() {
            // SAFETY: By the invariant of `Recent`, the reference is ours.
            unsafe { c::dst_release(dst.as_ptr()) };
        }
    }
}

impl Recent {
    fn clear(&mut self) {
        self.entries.iter_mut().for_each(Entry::clear);
        self.misses = 0;
    }
}

fn words(bytes: [u8; 16]) -> [u64; 2] {
    let bits = u128::from_ne_bytes(bytes);
    [bits as u64, (bits >> 64) as u64]
}

/// A device's recent routes.
///
/// # Invariants
///
/// The pointer is a per-CPU allocation of a [`Recent`], which this value owns.
pub(in crate::sys) struct Cache(NonNull<u64>);

impl Cache {
    pub(in crate::sys) fn new() -> Result<Self, AllocError> {
        // SAFETY: Has no preconditions. The memory is zeroed.
        let recent = unsafe { c::alloc_percpu_u64(size_of::<Recent>().div_ceil(size_of::<u64>())) };
        NonNull::new(recent).map(Self).ok_or(AllocError)
    }

    /// The route to a destination, which lasts for the read-side section.
    ///
    /// # Safety
    ///
    /// Softirqs must be off.
    #[inline(always)]
    pub(super) unsafe fn get(
        &self,
        destination: Ipv6Addr,
        generation: i32,
    ) -> Option<NonNull<c::dst_entry>> {
        // SAFETY: By the invariant, and with softirqs off nobody else uses this CPU's copy.
        let recent = unsafe { &*c::this_cpu_ptr(self.0.as_ptr()).cast::<Recent>() };
        let address = words(destination.octets());
        let entry = recent.entries.iter().find(|entry| entry.holds(address))?;
        let dst = entry.dst.filter(|_| recent.generation == generation)?;
        // SAFETY: By the invariant of `Recent`. If the entry is cleared, the route is freed only
        // after a grace period.
        NonNull::new(unsafe { c::dst_check(dst.as_ptr(), entry.cookie) })
    }

    /// May remember the result of a look-up that began in this generation.
    ///
    /// # Safety
    ///
    /// As for [`Cache::get`], and `dst` must be the route to `destination`, with a reference.
    pub(super) unsafe fn offer(
        &self,
        destination: Ipv6Addr,
        generation: i32,
        dst: NonNull<c::dst_entry>,
        device: &Device<'_>,
    ) {
        // SAFETY: As in `get`. Nothing here transmits, so no other borrow can start.
        let recent = unsafe { &mut *c::this_cpu_ptr(self.0.as_ptr()).cast::<Recent>() };
        if recent.generation != generation {
            recent.clear();
            recent.generation = generation;
        }
        let turn = recent.misses;
        recent.misses = turn.wrapping_add(1);
        // SAFETY: By the function's contract.
        let len = (turn % MISSES_PER_FILL == 0)
            .then(|| unsafe { extent::of(dst.as_ptr(), destination, device) });
        let Some(len) = len.flatten() else {
            return;
        };
        let byte_mask = |index: usize| {
            !u8::MAX
                .checked_shr(len.saturating_sub((index as u32).wrapping_mul(8)))
                .unwrap_or(0)
        };
        let (mask, [a, b]) = (
            words(core::array::from_fn(byte_mask)),
            words(destination.octets()),
        );

        // The first entry that holds the destination hides any other, and is stale or empty.
        let place = recent.entries.iter().position(|entry| entry.holds([a, b]));
        let place = place.unwrap_or((turn / MISSES_PER_FILL) as usize % ENTRIES);
        let Some(entry) = recent.entries.get_mut(place) else {
            return;
        };
        entry.clear();
        // INVARIANT: This takes a reference for the entry.
        // SAFETY: By the function's contract.
        let cookie = unsafe {
            c::dst_hold(dst.as_ptr());
            c::rt6_get_cookie(dst.as_ptr())
        };
        *entry = Entry {
            bits: [a & mask[0], b & mask[1]],
            mask,
            dst: Some(dst),
            cookie,
        };
    }

    /// Lets go of all routes, as a device must before it leaves their namespace.
    ///
    /// # Safety
    ///
    /// Nobody may be using the cache.
    pub(in crate::sys) unsafe fn clear(&self) {
        for cpu in crate::sys::percpu::possible_cpus() {
            // SAFETY: By the invariant and the function's contract.
            unsafe { (*c::per_cpu_ptr(self.0.as_ptr(), cpu).cast::<Recent>()).clear() };
        }
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        // SAFETY: `&mut self` excludes all users, and by the invariant the allocation is ours.
        unsafe {
            self.clear();
            c::free_percpu(self.0.as_ptr());
        }
    }
}
