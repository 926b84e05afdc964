// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Periodic work.
//!
//! C header: `include/linux/workqueue.h`

use core::mem::offset_of;

use kernel::prelude::*;
use kernel::sync::Arc;
use kernel::time::msecs_to_jiffies;
use kernel::types::Opaque;

use super::bindings as c;

/// Something that has work to do from time to time.
pub trait Tick: Send + Sync + 'static {
    /// The pause between two calls, in milliseconds.
    const PAUSE: u32;

    /// Does the work. It may sleep, but must not take RTNL, under which it can be stopped.
    fn tick(&self);
}

struct Inner<T> {
    work: Opaque<c::delayed_work>,
    subject: Arc<T>,
}

/// Calls [`Tick::tick`] until it is dropped.
///
/// # Invariants
///
/// The work is initialised, with [`run`] as its function.
pub struct Ticker<T: Tick>(Pin<KBox<Inner<T>>>);

impl<T: Tick> Ticker<T> {
    /// Starts the calls.
    pub fn start(subject: Arc<T>) -> Result<Self> {
        let work = Opaque::uninit();
        let inner = KBox::pin(Inner { work, subject }, GFP_KERNEL_ACCOUNT)?;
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
    let offset = offset_of!(Inner<T>, work) + offset_of!(c::delayed_work, work);
    // SAFETY: By the function's contract, and dropping the ticker waits for this call.
    let inner = unsafe { &*work.byte_sub(offset).cast::<Inner<T>>() };
    inner.subject.tick();
    // SAFETY: By the invariant of `Ticker`.
    unsafe { c::queue_unbound_work(inner.work.get(), msecs_to_jiffies(T::PAUSE)) };
}
