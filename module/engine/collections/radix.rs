// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A sparse array with 32-bit keys, which the packet path reads and extends without a lock.

use crate::platform::{relax, NoMemory, RcuArray, ReadGuard};

/// Each level of the tree takes one byte of the key.
type Node<T> = RcuArray<T, 256>;

#[derive(Default)]
struct Leaf<T: Send + Sync + 'static>(Node<T>);

impl<T: Send + Sync + 'static> Drop for Leaf<T> {
    fn drop(&mut self) {
        // A tree can hold millions of allocations. An empty leaf must not sleep: the packet path drops
        // those when another CPU has added their node first.
        let is_filled = self.0.get(&ReadGuard::new()).is_some();
        if is_filled {
            relax();
        }
    }
}

/// Cells by key. A cell stays until the tree is dropped, which may sleep.
#[derive(Default)]
pub struct Radix<T: Send + Sync + 'static>(Node<Node<Node<Leaf<T>>>>);

impl<T: Default + Send + Sync + 'static> Radix<T> {
    /// The cell of a key, unless no key near it has ever had one.
    pub fn get<'a>(&'a self, key: u32, guard: &'a ReadGuard) -> Option<&'a T> {
        let [a, b, c, d] = key.to_be_bytes();
        let leaf = child(child(child(&self.0, a, guard)?, b, guard)?, c, guard)?;
        child(&leaf.0, d, guard)
    }

    /// The cell of a key. This never sleeps.
    pub fn get_or_add<'a>(&'a self, key: u32, guard: &'a ReadGuard) -> Result<&'a T, NoMemory> {
        let [a, b, c, d] = key.to_be_bytes();
        let second = child_or_add(child_or_add(&self.0, a, guard)?, b, guard)?;
        child_or_add(&child_or_add(second, c, guard)?.0, d, guard)
    }
}

fn child<'a, T: Send + Sync + 'static>(
    node: &'a Node<T>,
    byte: u8,
    guard: &'a ReadGuard,
) -> Option<&'a T> {
    node.get(guard)?.get(usize::from(byte))
}

fn child_or_add<'a, T: Default + Send + Sync + 'static>(
    node: &'a Node<T>,
    byte: u8,
    guard: &'a ReadGuard,
) -> Result<&'a T, NoMemory> {
    if node.get(guard).is_none() {
        node.fill(T::default)?;
    }
    child(node, byte, guard).ok_or(NoMemory)
}
