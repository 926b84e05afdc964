// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The layout of one bucket of the port index. "Block" here means an array of 64-bit words, and not
//! a block of ports from the pool.
//!
//! A block starts with two header words for each group. The entries follow, one word for each
//! [`Member`]: its row's id, and the first and last value of `port & mask` that it holds.
//!
//! A group holds the rows of one address that can be told apart by `port & mask`, sorted by that
//! value. All the ranges of an address form one group, and so do all its sets of one mask, so an
//! address usually has a single group.

use core::net::Ipv4Addr;

use super::store::RowId;
use crate::engine::collections::slices::runs;
use crate::engine::ports::{Run, Shape};
use crate::platform::{prefetch, NoMemory, Vec};

const HEADER_WORDS: usize = 2;

/// The mask that marks the group of ranges. No masked set has it, since such a set would be one
/// port, and so a range.
const RANGE_MASK: u16 = u16::MAX;

/// A row's address and ports, as the index holds them.
#[derive(Clone, Copy)]
pub(super) struct Member {
    pub(super) address: Ipv4Addr,
    pub(super) shape: Shape,
    pub(super) id: RowId,
}

impl Member {
    /// A number that is equal for the members of one group.
    pub(super) fn group(&self) -> u64 {
        let (mask, floor) = match self.shape {
            Shape::Range(_) => (RANGE_MASK, 0),
            Shape::Masked { mask, floor, .. } => (mask, floor),
        };
        pack(self.address.into(), mask, floor)
    }

    /// The bits of a port that tell the members of its group apart.
    pub(super) fn mask(&self) -> u16 {
        unpack(self.group()).1
    }

    /// The lowest value that the bits of [`Self::mask`] have among this member's ports.
    pub(super) fn key(&self) -> u16 {
        unpack(self.entry()).1
    }

    /// The highest value that the bits of [`Self::mask`] have among this member's ports.
    pub(super) fn last_key(&self) -> u16 {
        unpack(self.entry()).2
    }

    pub(super) fn entry(&self) -> u64 {
        match self.shape {
            Shape::Range(run) => pack(self.id.0, run.first, run.last),
            Shape::Masked { value, .. } => pack(self.id.0, value, value),
        }
    }
}

fn pack(high: u32, middle: u16, low: u16) -> u64 {
    (u64::from(high) << 32) | (u64::from(middle) << 16) | u64::from(low)
}

fn unpack(word: u64) -> (u32, u16, u16) {
    ((word >> 32) as u32, (word >> 16) as u16, word as u16)
}

fn bounds(word: u64) -> core::ops::Range<usize> {
    (word >> 32) as usize..(word as u32) as usize
}

/// The two words of each group: what tells it from the others, and where its entries lie.
#[inline(always)]
fn headers(block: &[u64]) -> impl Iterator<Item = &[u64; HEADER_WORDS]> {
    // The first group's entries start where the groups end.
    let end = block.get(1).map_or(0, |&word| bounds(word).start);
    let mut rest = block.get(..end).unwrap_or_default();
    core::iter::from_fn(move || {
        let (header, after) = rest.split_first_chunk()?;
        rest = after;
        Some(header)
    })
}

/// The address of each group.
#[inline(always)]
pub(super) fn addresses(block: &[u64]) -> impl Iterator<Item = Ipv4Addr> + '_ {
    headers(block).map(|header| unpack(header[0]).0.into())
}

/// The row that holds a port.
pub(super) fn find(block: &[u64], address: Ipv4Addr, port: u16) -> Option<RowId> {
    for &[group, entries] in headers(block) {
        let (own, mask, floor) = unpack(group);
        if own != u32::from(address) || port < floor {
            continue;
        }
        if let Some(id) = search(block.get(bounds(entries))?, port & mask) {
            return Some(id);
        }
    }
    None
}

/// Starts to bring the entries of an address's first group into the CPU's cache. Of a long group,
/// only the entries that a binary search reads first are fetched.
#[inline(always)]
pub(super) fn prefetch_entries(block: &[u64], address: Ipv4Addr) {
    const WORDS_PER_LINE: usize = 8;
    const MAX_LINES: usize = 8;
    let group = headers(block).find(|header| unpack(header[0]).0 == u32::from(address));
    let mut entries = group
        .and_then(|header| block.get(bounds(header[1])))
        .unwrap_or_default();
    let step = (entries.len() / MAX_LINES).max(WORDS_PER_LINE);
    while let Some(entry) = entries.first() {
        prefetch(entry);
        entries = entries.get(step..).unwrap_or_default();
    }
}

fn search(entries: &[u64], key: u16) -> Option<RowId> {
    let position = entries.partition_point(|&entry| unpack(entry).2 < key);
    let (id, first, _) = unpack(*entries.get(position)?);
    (first <= key).then_some(RowId(id))
}

/// The members that a block lists.
pub(super) fn members(block: &[u64]) -> impl Iterator<Item = Member> + '_ {
    headers(block).flat_map(|&[group, entries]| {
        let (address, mask, floor) = unpack(group);
        block
            .get(bounds(entries))
            .unwrap_or_default()
            .iter()
            .map(move |&entry| {
                let (id, first, last) = unpack(entry);
                let shape = match mask {
                    RANGE_MASK => Shape::Range(Run { first, last }),
                    _ => Shape::Masked {
                        mask,
                        floor,
                        value: first,
                    },
                };
                Member {
                    address: address.into(),
                    shape,
                    id: RowId(id),
                }
            })
    })
}

/// Cuts members that are sorted by group into their groups.
pub(super) fn groups_of(members: &[Member]) -> impl Iterator<Item = &[Member]> {
    runs(members, |a, b| a.group() == b.group())
}

/// The block for members that are sorted by group and entry.
pub(super) fn encode(members: &[Member]) -> Result<Vec<u64>, NoMemory> {
    let mut start = groups_of(members).count().saturating_mul(HEADER_WORDS);
    let mut block = Vec::with_capacity(start.saturating_add(members.len()))?;
    for group in groups_of(members) {
        let end = start.saturating_add(group.len());
        block.push(group.first().map_or(0, Member::group))?;
        block.push(((start as u64) << 32) | end as u64)?;
        start = end;
    }
    block.extend(members.iter().map(Member::entry))?;
    Ok(block)
}
