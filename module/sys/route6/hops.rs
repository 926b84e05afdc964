// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Keeps routes for a cache, which refers to them by [`Hop`].

use core::ptr::{self, NonNull};
use core::sync::atomic::{AtomicPtr, AtomicU32, Ordering};

use kernel::alloc::AllocError;
use kernel::prelude::*;

use super::Route;
use crate::sys::net::{Device, Net};
use crate::sys::{bindings as c, percpu};

const HOPS_PER_CPU: usize = 128;

static LINK_CHANGES: AtomicU32 = AtomicU32::new(0);

/// Starts a new generation. A loss of carrier can change look-ups, and none of the kernel's counts.
pub(in crate::sys) fn note_link_change() {
    LINK_CHANGES.fetch_add(1, Ordering::Release);
}

/// A number that grows whenever a look-up may have another result.
///
/// Nothing signals a router that answers again, or a changed sysctl, so the number also grows at
/// least once a second.
#[inline(always)]
pub fn generation(net: &Net) -> u32 {
    // SAFETY: The namespace is valid, and has IPv6.
    let (tables, now) = unsafe { (c::rt6_changes(net.as_raw()), c::jiffies()) };
    tables
        .wrapping_add(LINK_CHANGES.load(Ordering::Relaxed))
        .wrapping_add(now >> c::HZ.ilog2())
}

/// Stands for a route that a device keeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Hop {
    slot: u32,
    cookie: u32,
}

impl Hop {
    /// A small number in which the hops of one CPU differ.
    #[inline(always)]
    pub fn number(self) -> usize {
        self.slot as usize % HOPS_PER_CPU
    }
}

/// The routes that a device keeps.
///
/// # Invariants
///
/// Each slot is null, or owns a reference to a per-CPU IPv6 route of the device's namespace.
pub(in crate::sys) struct Hops(KVVec<AtomicPtr<c::dst_entry>>);

impl Hops {
    pub(in crate::sys) fn new() -> Result<Self, AllocError> {
        let len = percpu::cpus().saturating_mul(HOPS_PER_CPU);
        let mut slots = KVVec::with_capacity(len, GFP_KERNEL_ACCOUNT)?;
        (0..len)
            .try_for_each(|_| slots.push(AtomicPtr::new(ptr::null_mut()), GFP_KERNEL_ACCOUNT))?;
        Ok(Self(slots))
    }

    /// Lets go of all routes, as a device must before it leaves their namespace.
    pub(in crate::sys) fn clear(&self) {
        self.0.iter().for_each(Self::empty);
    }

    fn of_cpu(
        &self,
        cpu: usize,
    ) -> impl Iterator<Item = (usize, &AtomicPtr<c::dst_entry>)> + Clone {
        self.0
            .iter()
            .enumerate()
            .skip(cpu.saturating_mul(HOPS_PER_CPU))
            .take(HOPS_PER_CPU)
    }

    fn empty(slot: &AtomicPtr<c::dst_entry>) {
        if !slot.load(Ordering::Relaxed).is_null() {
            // SAFETY: By the invariant, the swap gives us a reference or null, which the call accepts.
            unsafe { c::dst_release(slot.swap(ptr::null_mut(), Ordering::Acquire)) }
        }
    }
}

/// Lets go of the routes that a device keeps for one CPU. Their hops may come to stand for others.
pub fn forget_hops(device: &Device<'_>, cpu: usize) {
    device
        .per_cpu
        .hops
        .of_cpu(cpu)
        .for_each(|(_, slot)| Hops::empty(slot));
}

impl<'a> Route<'a> {
    /// Has the device keep the route for a CPU. That needs room, a running device, and a route that is
    /// not made for one destination.
    pub fn keep(&self, cpu: usize) -> Option<Hop> {
        let dst = self.dst.as_ptr();
        // SAFETY: By the invariant of `Route`. An IPsec bundle lacks `RTF_PCPU`.
        let is_shared = unsafe { c::rt6_flags(dst) } & c::RTF_PCPU != 0;
        (is_shared && self.is_counted && self.from.is_running()).then_some(())?;
        let mut slots = self.from.per_cpu.hops.of_cpu(cpu);
        let (slot, _) = slots.find(|(_, slot)| {
            let known = slot.load(Ordering::Relaxed);
            if known.is_null() {
                // INVARIANT: This takes a reference for the slot.
                // SAFETY: We hold a reference. By the invariant of `Hops`, the swap gives us one or null.
                unsafe {
                    c::dst_hold(dst);
                    c::dst_release(slot.swap(dst, Ordering::AcqRel));
                }
            }
            known.is_null() || known == dst
        })?;
        // SAFETY: By the invariant of `Route`.
        let cookie = unsafe { c::rt6_get_cookie(dst) };
        Some(Hop {
            slot: slot as u32,
            cookie,
        })
    }

    /// The route that a hop stands for, unless the kernel has withdrawn it.
    #[inline(always)]
    pub fn of_hop(from: &'a Device<'a>, hop: Hop) -> Option<Self> {
        let dst = NonNull::new(
            from.per_cpu
                .hops
                .0
                .get(hop.slot as usize)?
                .load(Ordering::Acquire),
        )?;
        // SAFETY: By the invariant of `Hops`. If the slot is emptied, the route is freed only after the
        // read-side section that the device proves.
        unsafe {
            let dst = NonNull::new(c::dst_check(dst.as_ptr(), hop.cookie))?;
            Some(Self::new(from, dst, false))
        }
    }
}
