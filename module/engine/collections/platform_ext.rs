// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Conveniences on top of the platform's types.

use crate::platform::{prefetch, Arc, NoMemory, RcuArc, RcuArray, RcuSlice, ReadGuard, Vec};

impl<T> Vec<T> {
    /// A vector of `len` items.
    pub fn from_fn(len: usize, make: impl FnMut() -> T) -> Result<Self, NoMemory> {
        Self::collect(core::iter::repeat_with(make).take(len))
    }

    /// A vector of these items.
    pub fn collect(items: impl Iterator<Item = T>) -> Result<Self, NoMemory> {
        let mut vec = Self::default();
        vec.extend(items).map(|()| vec)
    }

    /// Appends items.
    pub fn extend(&mut self, mut items: impl Iterator<Item = T>) -> Result<(), NoMemory> {
        self.reserve(items.size_hint().0)?;
        items.try_for_each(|item| self.push(item))
    }

    /// Appends copies of items.
    pub fn extend_from_slice(&mut self, items: &[T]) -> Result<(), NoMemory>
    where
        T: Copy,
    {
        self.extend(items.iter().copied())
    }
}

impl<T: Copy + Send + Sync> RcuSlice<T> {
    /// A copy of the items, for a caller that may sleep.
    pub fn to_vec(&self) -> Result<Vec<T>, NoMemory> {
        loop {
            let room = self.get(&ReadGuard::new()).len();
            let mut copy = Vec::with_capacity(room)?;
            let guard = ReadGuard::new();
            let items = self.get(&guard);
            if items.len() <= room {
                return copy.extend_from_slice(items).map(|()| copy);
            }
        }
    }
}

impl<T: Send + Sync> RcuArc<T> {
    /// The cell's value, which `make` supplies if the cell is empty. Only the cell's one writer may
    /// call this.
    pub fn hold_or_insert(
        &self,
        make: impl FnOnce() -> Result<Arc<T>, NoMemory>,
    ) -> Result<Arc<T>, NoMemory> {
        if let Some(value) = self.hold() {
            return Ok(value);
        }
        let value = make()?;
        self.replace(Some(value.clone()));
        Ok(value)
    }
}

/// A cell for one value, which the packet path fills and clears, and which readers reach without a lock.
pub struct RcuBox<T>(RcuArray<Option<T>, 1>);

impl<T> Default for RcuBox<T> {
    fn default() -> Self {
        Self(RcuArray::default())
    }
}

impl<T: Send + Sync + 'static> RcuBox<T> {
    /// The value.
    pub fn value<'a>(&'a self, guard: &'a ReadGuard) -> Option<&'a T> {
        self.0.get(guard)?[0].as_ref()
    }

    /// Starts to bring the value into the CPU's cache.
    pub fn prefetch(&self, guard: &ReadGuard) {
        self.0.get(guard).map(prefetch);
    }

    /// Gives an empty cell this value. This never sleeps.
    pub fn put(&self, value: T) -> Result<(), NoMemory> {
        let mut value = Some(value);
        self.0.fill(|| value.take()).map(drop)
    }

    /// Empties the cell, without waiting for its readers.
    pub fn clear(&self) {
        self.0.clear();
    }
}
