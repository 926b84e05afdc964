// SPDX-License-Identifier: GPL-2.0 OR MIT

//! RCU without unsafe code: a cell keeps every value that it ever had, until it is dropped.

use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::OnceLock;

use super::memory::{allocate, Arc, NoMemory};

thread_local! {
    static GUARDS: Cell<usize> = const { Cell::new(0) };
}

/// Keeps what was read from cells alive. Its holder must not sleep.
pub struct ReadGuard(PhantomData<*const ()>);

impl ReadGuard {
    /// Starts a read-side section.
    #[expect(clippy::new_without_default, reason = "it takes a lock")]
    pub fn new() -> Self {
        GUARDS.set(GUARDS.get() + 1);
        Self(PhantomData)
    }

    pub(super) fn is_held() -> bool {
        GUARDS.get() > 0
    }
}

impl Drop for ReadGuard {
    fn drop(&mut self) {
        GUARDS.set(GUARDS.get() - 1);
    }
}

/// Passes when the readers that were active at its start have finished.
///
/// The host does not track readers, so its tests never read and remove at the same time.
pub struct GracePeriod(Cell<bool>);

impl GracePeriod {
    /// Starts one.
    pub fn start() -> Self {
        Self(Cell::new(false))
    }

    /// False at first and then true, so that tests meet both.
    pub fn has_passed(&self) -> bool {
        self.0.replace(true)
    }
}

struct History<T> {
    value: T,
    next: OnceLock<Box<History<T>>>,
}

impl<T> History<T> {
    fn new(value: T) -> Self {
        let next = OnceLock::new();
        Self { value, next }
    }

    fn latest(&self) -> &Self {
        let mut latest = self;
        while let Some(next) = latest.next.get() {
            latest = next;
        }
        latest
    }

    fn push(&self, value: T) {
        self.latest()
            .next
            .get_or_init(|| Box::new(Self::new(value)));
    }
}

impl<T> Drop for History<T> {
    fn drop(&mut self) {
        // A loop, since the chain can be longer than the stack is deep.
        let mut next = self.next.take();
        while let Some(mut history) = next {
            next = history.next.take();
        }
    }
}

/// A value that was taken out of a cell. In the kernel, dropping it waits for its readers.
pub struct Retired<T>(PhantomData<T>);

impl<T> Drop for Retired<T> {
    fn drop(&mut self) {
        debug_assert!(
            !ReadGuard::is_held(),
            "the kernel would wait for itself here"
        );
    }
}

/// A shared value that readers get without a lock.
pub struct RcuArc<T>(History<Option<Arc<T>>>);

impl<T> RcuArc<T> {
    /// A cell without a value.
    pub fn empty() -> Self {
        Self(History::new(None))
    }

    /// The value.
    pub fn get<'a>(&'a self, _: &'a ReadGuard) -> Option<&'a T> {
        self.0.latest().value.as_deref()
    }

    /// The value, for a caller that may sleep.
    pub fn hold(&self) -> Option<Arc<T>> {
        self.0.latest().value.clone()
    }

    /// Publishes another value.
    pub fn replace(&self, value: Option<Arc<T>>) -> Option<Retired<T>> {
        let old = self.hold();
        self.0.push(value);
        old.map(|_| Retired(PhantomData))
    }
}

/// The next contents of an [`RcuSlice`].
pub struct Block<T>(Box<[T]>);

impl<T: Copy> Block<T> {
    /// Copies the items.
    pub fn new(items: &[T]) -> Result<Self, NoMemory> {
        allocate().map(|()| Self(items.into()))
    }
}

/// A slice that readers get without a lock, and that is replaced without waiting for them.
pub struct RcuSlice<T>(History<Box<[T]>>);

impl<T: Copy> RcuSlice<T> {
    /// A cell without items.
    pub fn empty() -> Self {
        Self(History::new(Box::default()))
    }

    /// The items.
    pub fn get<'a>(&'a self, _: &'a ReadGuard) -> &'a [T] {
        &self.0.latest().value
    }

    /// Stands for the kernel's hint to the CPU's cache.
    pub fn prefetch(&self, _: &ReadGuard) {}

    /// Publishes other items.
    pub fn replace(&self, block: Block<T>) {
        self.0.push(block.0);
    }
}
