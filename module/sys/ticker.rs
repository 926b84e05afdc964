// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Periodic work.
//!
//! C header: `include/linux/workqueue.h`

use core::cell::UnsafeCell;
use core::mem::offset_of;

use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::time::msecs_to_jiffies;
use kernel::types::Opaque;

use super::bindings as c;
use super::net::Origin;

/// A device that has work to do from time to time.
pub trait Tick: Send + Sync + 'static {
    /// The pause between two calls, in milliseconds.
    const PAUSE: u32;

    /// What one call leaves for the next.
    type Memory: Default + Send;

    /// Does some of the work, and tells whether the next call is to come without a pause. It may sleep,
    /// but must be short and must not take RTNL, since stopping the ticker waits for it under RTNL.
    fn tick(&self, origin: Origin<'_>, memory: &mut Self::Memory) -> bool;
}

struct Inner<T: Tick> {
    work: Opaque<c::delayed_work>,
    subject: Arc<T>,
    origin: Origin<'static>,
    memory: UnsafeCell<T::Memory>,
}

/// Calls [`Tick::tick`] until it is dropped.
///
/// # Invariants
///
/// The work is initialised, with [`run`] as its function. Only that uses `origin` and `memory`.
pub(super) struct Ticker<T: Tick>(Pin<KBox<Inner<T>>>);

impl<T: Tick> Ticker<T> {
    /// Starts the calls.
    ///
    /// # Safety
    ///
    /// `dev` must be valid, and the ticker must be dropped before `dev` leaves its namespace.
    pub(super) unsafe fn start(subject: Arc<T>, dev: *mut c::net_device) -> Result<Self> {
        let inner = Inner {
            work: Opaque::uninit(),
            subject,
            // SAFETY: By the function's contract, and a namespace outlives its devices.
            origin: unsafe { Origin::of(dev) },
            memory: UnsafeCell::default(),
        };
        let inner = KBox::pin(inner, GFP_KERNEL_ACCOUNT)?;
        // SAFETY: The work is pinned, and `drop` cancels it before it is freed.
        unsafe {
            c::init_delayed_work(inner.work.get(), Some(run::<T>));
            c::queue_unbound_work(inner.work.get(), msecs_to_jiffies(T::PAUSE));
        }
        // INVARIANT: Just initialised.
        Ok(Self(inner))
    }
}

impl<T: Tick> Drop for Ticker<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The call also stops work that queues itself again.
        unsafe { c::cancel_delayed_work_sync(self.0.work.get()) };
    }
}

/// # Safety
///
/// Only a workqueue may call this, with the work of a [`Ticker`].
unsafe extern "C" fn run<T: Tick>(work: *mut c::work_struct) {
    let offset = offset_of!(Inner<T>, work).wrapping_add(offset_of!(c::delayed_work, work));
    // SAFETY: By the function's contract, and dropping the ticker waits for this call.
    let inner = unsafe { &*work.byte_sub(offset).cast::<Inner<T>>() };
    // SAFETY: By the invariant of `Ticker`, and one work never runs twice at once.
    let memory = unsafe { &mut *inner.memory.get() };
    let pause = match inner.subject.tick(inner.origin, memory) {
        true => 0,
        false => msecs_to_jiffies(T::PAUSE),
    };
    // SAFETY: By the invariant of `Ticker`.
    unsafe { c::queue_unbound_work(inner.work.get(), pause) };
}
