// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The index from IPv4 address and port to row.
//!
//! A hash of the address picks a bucket, which is one block.

use core::net::Ipv4Addr;
use core::ops::ControlFlow;

use super::overlap::OverlapFinder;
use super::patch::Patch;
use super::port_block::{self, encode, groups_of, Member};
use super::row_predictor::RowPredictor;
use super::store::RowId;
use super::Error;
use crate::engine::collections::slices::{runs, runs_mut};
use crate::engine::collections::sort::sort_by_key;
use crate::engine::ports::Shape;
use crate::platform::{random, relax, NoMemory, RcuSlice, ReadGuard, Vec};

/// An address with more groups has its sets listed as ranges instead, which bounds a look-up.
const MAX_GROUPS: usize = 32;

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
    /// The predictions are made when the index is built. A later edit can only make them miss.
    predictor: RowPredictor,
}

impl PortIndex {
    /// An index of these members, and the number of their addresses.
    pub(super) fn build(members: &mut [Member]) -> Result<(Self, usize), Error> {
        sort_by_key(members, |member| u32::from(member.address));
        let addresses = count_addresses(members);
        let mut index = Self {
            buckets: Vec::from_fn(buckets_for(addresses, members.len()), RcuSlice::empty)?,
            multiplier: random() | 1,
            predictor: RowPredictor::new(buckets_for(addresses, members.len().saturating_mul(2)))?,
        };
        let mut patch = Patch::new();
        index.lay_out(members, &mut patch)?;
        patch.apply(&index.buckets);
        index.predictor.draw(members)?;
        Ok((index, addresses))
    }

    /// A row that may hold the port.
    #[inline(always)]
    pub(super) fn predict(&self, address: Ipv4Addr, port: u16) -> Option<RowId> {
        self.predictor.row(address, port)
    }

    /// Starts to bring the start of the address's block into the CPU's cache.
    #[inline(always)]
    pub(super) fn prefetch_block(&self, address: Ipv4Addr, guard: &ReadGuard) {
        self.buckets
            .get(self.bucket_of(address))
            .inspect(|bucket| bucket.prefetch(guard));
    }

    /// Starts to bring the entries that [`Self::find`] will read into the CPU's cache.
    #[inline(always)]
    pub(super) fn prefetch_entries(&self, address: Ipv4Addr, guard: &ReadGuard) {
        port_block::prefetch_entries(self.block_of(address, guard), address);
    }

    #[inline(never)]
    pub(super) fn find(&self, address: Ipv4Addr, port: u16, guard: &ReadGuard) -> Option<RowId> {
        port_block::find(self.block_of(address, guard), address, port)
    }

    #[inline(always)]
    pub(super) fn has_address(&self, address: Ipv4Addr, guard: &ReadGuard) -> bool {
        port_block::addresses(self.block_of(address, guard)).any(|own| own == address)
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
                port_block::addresses(block.get(guard)).map(move |address| Place {
                    bucket,
                    address: address.into(),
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
        for &bucket in runs(&touched, |a, b| a == b).filter_map(<[usize]>::first) {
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
        // The hash has two rounds, since one spreads consecutive addresses badly under some
        // multipliers.
        let mixed = u64::from(u32::from(address)).wrapping_mul(self.multiplier);
        let mixed = (mixed ^ (mixed >> 32)).wrapping_mul(self.multiplier);
        (mixed >> 32) as usize & self.buckets.len().wrapping_sub(1)
    }

    #[inline(always)]
    fn block_of<'a>(&'a self, address: Ipv4Addr, guard: &'a ReadGuard) -> &'a [u64] {
        let bucket = self.buckets.get(self.bucket_of(address));
        bucket.map_or(&[], |bucket| bucket.get(guard))
    }

    fn copy_members(&self, bucket: usize, members: &mut Vec<Member>) -> Result<(), NoMemory> {
        relax();
        match self.buckets.get(bucket) {
            Some(block) => members.extend(port_block::members(&block.to_vec()?)),
            None => Ok(()),
        }
    }

    /// Checks for overlaps, and makes the block of each bucket that has members.
    fn lay_out(&self, members: &mut [Member], patch: &mut Patch<u64>) -> Result<(), Error> {
        let bucket_of = |member: &Member| self.bucket_of(member.address);
        sort_by_key(members, bucket_of);
        let mut finder = OverlapFinder::new()?;
        for bucket in runs_mut(members, |a, b| bucket_of(a) == bucket_of(b)) {
            sort_by_key(bucket, |member| (member.group(), member.entry() as u32));
            let mut listed = Vec::with_capacity(bucket.len())?;
            for address in runs(bucket, |a, b| a.address == b.address) {
                check_disjoint(address, &mut finder)?;
                list_address(address, &mut listed)?;
            }
            patch.set(bucket.first().map_or(0, bucket_of), &encode(&listed)?)?;
        }
        Ok(())
    }
}

/// The number of buckets: one for each address, unless the addresses have so few rows that their
/// blocks would take more memory than the rows.
fn buckets_for(addresses: usize, rows: usize) -> usize {
    addresses.min(rows / 8).next_power_of_two()
}

/// The number of addresses among members that are sorted by address.
fn count_addresses(members: &[Member]) -> usize {
    runs(members, |a, b| a.address == b.address).count()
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
        let spans = member.shape.runs().map(Shape::Range);
        spans.map(move |shape| Member { shape, ..member })
    }))?;
    sort_by_key(&mut runs, |member| member.shape.first());
    listed.extend_from_slice(&runs)
}
