// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The index from IPv4 address and port to row.
//!
//! A hash of the address picks a bucket. A bucket is one block of words: two for each group,
//! then one for each entry. A group holds the rows of one address that can be told apart by
//! `port & mask`, sorted by that value. All the ranges of an address form one group, and so do
//! all its sets of one mask, so an address usually has a single group.

use core::net::Ipv4Addr;
use core::ops::ControlFlow;

use super::patch::Patch;
use super::store::RowId;
use super::Error;
use crate::engine::overlap::OverlapFinder;
use crate::engine::ports::{Run, Shape};
use crate::engine::sort::sort_by_key;
use crate::platform::{random, relax, NoMemory, RcuSlice, ReadGuard, Vec};

/// An address with more groups is listed run by run instead, which bounds a lookup.
const MAX_GROUPS: usize = 32;

/// The mask of the group of ranges. A comb cannot have it, since it would be one port.
const SPAN_MASK: u16 = u16::MAX;

/// Ports of a row, as the index holds them.
#[derive(Clone, Copy)]
pub(super) struct Member {
    pub(super) address: Ipv4Addr,
    pub(super) shape: Shape,
    pub(super) id: RowId,
}

impl Member {
    /// Equal for the members of one group.
    fn group(&self) -> u64 {
        let (mask, floor) = match self.shape {
            Shape::Span(_) => (SPAN_MASK, 0),
            Shape::Comb { mask, floor, .. } => (mask, floor),
        };
        pack(self.address.into(), mask, floor)
    }

    fn entry(&self) -> u64 {
        match self.shape {
            Shape::Span(run) => pack(self.id.0, run.first, run.last),
            Shape::Comb { value, .. } => pack(self.id.0, value, value),
        }
    }
}

fn pack(high: u32, middle: u16, low: u16) -> u64 {
    (u64::from(high) << 32) | (u64::from(middle) << 16) | u64::from(low)
}

fn unpack(word: u64) -> (u32, u16, u16) {
    ((word >> 32) as u32, (word >> 16) as u16, word as u16)
}

struct Group<'a> {
    address: Ipv4Addr,
    mask: u16,
    floor: u16,
    entries: &'a [u64],
}

impl<'a> Group<'a> {
    fn all_in(block: &'a [u64]) -> impl Iterator<Item = Self> {
        let bounds = |word: u64| (word >> 32) as usize..(word as u32) as usize;
        // The first group's entries start where the groups end.
        let end = block.get(1).map_or(0, |&word| bounds(word).start);
        let headers = block.get(..end).unwrap_or_default().chunks_exact(2);
        headers.filter_map(move |header| {
            let &[group, entries] = header.first_chunk()?;
            let (address, mask, floor) = unpack(group);
            Some(Self {
                address: address.into(),
                mask,
                floor,
                entries: block.get(bounds(entries))?,
            })
        })
    }

    fn find(&self, port: u16) -> Option<RowId> {
        let key = port & self.mask;
        let position = self.entries.partition_point(|&entry| unpack(entry).2 < key);
        let (id, first, _) = unpack(*self.entries.get(position)?);
        (first <= key && port >= self.floor).then_some(RowId(id))
    }

    fn members(self) -> impl Iterator<Item = Member> + 'a {
        self.entries.iter().map(move |&entry| {
            let (id, first, last) = unpack(entry);
            let shape = match self.mask {
                SPAN_MASK => Shape::Span(Run { first, last }),
                mask => Shape::Comb {
                    mask,
                    floor: self.floor,
                    value: first,
                },
            };
            Member {
                address: self.address,
                shape,
                id: RowId(id),
            }
        })
    }
}

/// A position in a listing of the addresses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    bucket: u32,
    address: u32,
}

/// A prepared change, and what it does to the number of addresses.
pub(super) struct PortPatch {
    blocks: Patch<u64>,
    pub(super) added_addresses: isize,
}

pub(super) struct PortIndex {
    buckets: Vec<RcuSlice<u64>>,
    multiplier: u64,
}

impl PortIndex {
    /// An index of these members, and the number of their addresses.
    pub(super) fn build(members: &mut [Member]) -> Result<(Self, usize), Error> {
        sort_by_key(members, |member| u32::from(member.address));
        let addresses = count_addresses(members);
        let index = Self {
            buckets: Vec::from_fn(buckets_for(addresses, members.len()), RcuSlice::empty)?,
            multiplier: random() | 1,
        };
        let mut patch = Patch::new();
        index.lay_out(members, &mut patch)?;
        patch.apply(&index.buckets);
        Ok((index, addresses))
    }

    pub(super) fn find(&self, address: Ipv4Addr, port: u16, guard: &ReadGuard) -> Option<RowId> {
        self.groups(address, guard)
            .find_map(|group| group.find(port))
    }

    pub(super) fn has_address(&self, address: Ipv4Addr, guard: &ReadGuard) -> bool {
        self.groups(address, guard).next().is_some()
    }

    pub(super) fn addresses_from<'a>(
        &'a self,
        start: Place,
        guard: &'a ReadGuard,
    ) -> impl Iterator<Item = (Place, Ipv4Addr)> + 'a {
        let buckets = self
            .buckets
            .get(start.bucket as usize..)
            .unwrap_or_default();
        let places = buckets
            .iter()
            .zip(start.bucket..)
            .flat_map(|(block, bucket)| {
                Group::all_in(block.get(guard)).map(move |group| Place {
                    bucket,
                    address: group.address.into(),
                })
            });
        // The groups of an address are next to each other.
        let mut previous = None;
        places
            .filter(move |&place| place >= start && previous.replace(place) != Some(place))
            .map(|place| (place, place.address.into()))
    }

    /// Whether edits have added so many addresses that lookups would gain from more buckets.
    pub(super) fn is_crowded(&self, addresses: usize, rows: usize) -> bool {
        buckets_for(addresses, rows) / 2 > self.buckets.len()
    }

    /// The same members, in the right number of buckets.
    pub(super) fn resized(&self) -> Result<Self, Error> {
        let mut members = Vec::default();
        for bucket in 0..self.buckets.len() {
            self.copy_members(bucket, &mut members)?;
        }
        Ok(Self::build(&mut members)?.0)
    }

    /// Prepares an edit. `removed` is sorted by row.
    pub(super) fn prepare(&self, added: &[Member], removed: &[Member]) -> Result<PortPatch, Error> {
        let changed = added.iter().chain(removed);
        let mut touched = Vec::collect(changed.map(|member| self.bucket_of(member.address)))?;
        sort_by_key(&mut touched, |&bucket| bucket);

        let mut blocks = Patch::new();
        let mut before = Vec::default();
        let is_kept = |old: &&Member| removed.binary_search_by_key(&old.id, |m| m.id).is_err();
        for &bucket in touched.chunk_by(|a, b| a == b).filter_map(<[usize]>::first) {
            self.copy_members(bucket, &mut before)?;
        }
        let mut after = Vec::collect(before.iter().filter(is_kept).chain(added).copied())?;
        self.lay_out(&mut after, &mut blocks)?;
        for &bucket in touched.iter() {
            let filled = after.binary_search_by_key(&bucket, |m| self.bucket_of(m.address));
            if filled.is_err() {
                blocks.set(bucket, &[])?;
            }
        }
        let added_addresses = count_addresses(&after).wrapping_sub(count_addresses(&before));
        Ok(PortPatch {
            blocks,
            added_addresses: added_addresses as isize,
        })
    }

    pub(super) fn apply(&self, patch: PortPatch) {
        patch.blocks.apply(&self.buckets);
    }

    fn bucket_of(&self, address: Ipv4Addr) -> usize {
        // Two rounds, since one spreads consecutive addresses badly under some multipliers.
        let mixed = u64::from(u32::from(address)).wrapping_mul(self.multiplier);
        let mixed = (mixed ^ (mixed >> 32)).wrapping_mul(self.multiplier);
        (mixed >> 32) as usize & self.buckets.len().wrapping_sub(1)
    }

    fn groups<'a>(
        &'a self,
        address: Ipv4Addr,
        guard: &'a ReadGuard,
    ) -> impl Iterator<Item = Group<'a>> {
        let bucket = self.buckets.get(self.bucket_of(address));
        Group::all_in(bucket.map_or(&[], |bucket| bucket.get(guard)))
            .filter(move |group| group.address == address)
    }

    fn copy_members(&self, bucket: usize, members: &mut Vec<Member>) -> Result<(), NoMemory> {
        relax();
        match self.buckets.get(bucket) {
            Some(block) => members.extend(Group::all_in(&block.to_vec()?).flat_map(Group::members)),
            None => Ok(()),
        }
    }

    /// Checks for overlaps, and makes the block of each bucket that has members.
    fn lay_out(&self, members: &mut [Member], patch: &mut Patch<u64>) -> Result<(), Error> {
        let bucket_of = |member: &Member| self.bucket_of(member.address);
        sort_by_key(members, bucket_of);
        let mut finder = OverlapFinder::new()?;
        for bucket in members.chunk_by_mut(|a, b| bucket_of(a) == bucket_of(b)) {
            sort_by_key(bucket, |member| (member.group(), member.entry() as u32));
            let mut listed = Vec::with_capacity(bucket.len())?;
            for address in bucket.chunk_by(|a, b| a.address == b.address) {
                check_disjoint(address, &mut finder)?;
                list_address(address, &mut listed)?;
            }
            patch.set(bucket.first().map_or(0, bucket_of), &encode(&listed)?)?;
        }
        Ok(())
    }
}

/// A bucket for each address, unless addresses have so few rows that blocks would cost more
/// memory than rows.
fn buckets_for(addresses: usize, rows: usize) -> usize {
    addresses.min(rows / 8).next_power_of_two()
}

/// The members of each address must be next to each other.
fn count_addresses(members: &[Member]) -> usize {
    members.chunk_by(|a, b| a.address == b.address).count()
}

fn groups_of(members: &[Member]) -> impl Iterator<Item = &[Member]> {
    members.chunk_by(|a, b| a.group() == b.group())
}

fn check_disjoint(members: &[Member], finder: &mut OverlapFinder) -> Result<(), Error> {
    let shapes = members.iter().map(|member| member.shape);
    let found = finder.find(shapes, |_, port| ControlFlow::Break(port));
    match (found, members.first()) {
        (ControlFlow::Break(port), Some(member)) => Err(Error::Overlap(member.address, port)),
        _ => Ok(()),
    }
}

fn list_address(members: &[Member], listed: &mut Vec<Member>) -> Result<(), NoMemory> {
    if groups_of(members).count() <= MAX_GROUPS {
        return listed.extend_from_slice(members);
    }
    let mut runs = Vec::collect(members.iter().flat_map(|&member| {
        let spans = member.shape.runs().map(Shape::Span);
        spans.map(move |shape| Member { shape, ..member })
    }))?;
    sort_by_key(&mut runs, |member| member.shape.first());
    listed.extend_from_slice(&runs)
}

fn encode(members: &[Member]) -> Result<Vec<u64>, NoMemory> {
    let mut start = groups_of(members).count().saturating_mul(2);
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
