// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Lists of prefixes that the packet path reads without a lock.

use core::net::{Ipv4Addr, Ipv6Addr};
use core::num::NonZeroU8;

use crate::engine::prefix::{bits_of, Bits, Prefix};
use crate::platform::{Block, NoMemory, RcuSlice, ReadGuard, Vec};

#[derive(Clone, Copy)]
struct Member {
    prefix: Prefix,
    /// The highest address in this member or any before it, since members may nest.
    reach: Bits,
    /// The position of the longest member that holds this one. Out of range if there is none.
    parent: u32,
    tag: Tag,
}

/// A number that a list's user keeps with a member.
pub type Tag = Option<NonZeroU8>;

/// A sorted list of prefixes. Each change copies the list, and only one writer may change it at a
/// time.
pub struct PrefixSet(RcuSlice<Member>);

impl Default for PrefixSet {
    fn default() -> Self {
        Self(RcuSlice::empty())
    }
}

impl PrefixSet {
    /// Whether any prefix holds the address.
    #[inline(always)]
    pub fn contains(&self, address: Ipv6Addr, guard: &ReadGuard) -> bool {
        let members = self.0.get(guard);
        !members.is_empty() && covers(members, bits_of(address))
    }

    /// Whether any prefix holds the IPv4 address.
    #[inline(always)]
    pub fn contains_ipv4(&self, address: Ipv4Addr, guard: &ReadGuard) -> bool {
        self.contains(address.to_ipv6_mapped(), guard)
    }

    /// Whether the list has exactly this prefix.
    pub fn has(&self, prefix: Prefix, guard: &ReadGuard) -> bool {
        self.iter_from(prefix, guard).next() == Some(prefix)
    }

    /// The tag of the longest member that holds all of a prefix, or else of the first member inside it.
    pub fn tag_for(&self, prefix: Prefix, guard: &ReadGuard) -> Tag {
        let members = self.0.get(guard);
        let after = members.partition_point(|member| member.prefix <= prefix);
        let holder = members.get(holder_among(members, after, prefix));
        let inner = || {
            members
                .get(after)
                .filter(|inner| inner.prefix.overlaps(prefix))
        };
        holder.or_else(inner)?.tag
    }

    /// The first member that has this tag.
    pub fn first_with(&self, tag: Tag, guard: &ReadGuard) -> Option<Prefix> {
        let found = self.0.get(guard).iter().find(|member| member.tag == tag);
        found.map(|member| member.prefix)
    }

    /// The prefixes, in order.
    pub fn iter<'a>(
        &'a self,
        guard: &'a ReadGuard,
    ) -> impl ExactSizeIterator<Item = Prefix> + Clone + 'a {
        self.iter_from(Prefix::default(), guard)
    }

    /// The prefixes from `start` on.
    pub fn iter_from<'a>(
        &'a self,
        start: Prefix,
        guard: &'a ReadGuard,
    ) -> impl ExactSizeIterator<Item = Prefix> + Clone + 'a {
        let members = self.0.get(guard);
        let skipped = members.partition_point(|member| member.prefix < start);
        let rest = members.get(skipped..).unwrap_or_default();
        rest.iter().map(|member| member.prefix)
    }

    /// Adds a prefix, or removes it.
    pub fn set(&self, prefix: Prefix, is_member: bool) -> Result<(), NoMemory> {
        self.prepare(prefix, is_member.then_some(None))
            .map(Change::apply)
    }

    /// The part of [`Self::set`] that can fail. A prefix that is to be a member has a tag.
    pub fn prepare(&self, prefix: Prefix, member: Option<Tag>) -> Result<Change<'_>, NoMemory> {
        let old = self.0.to_vec()?;
        let mut members = Vec::with_capacity(old.len().saturating_add(1))?;
        let old = old.iter().map(|member| (member.prefix, member.tag));
        let new = (old.clone().filter(|&(other, _)| other < prefix))
            .chain(member.map(|tag| (prefix, tag)))
            .chain(old.filter(|&(other, _)| other > prefix));
        let mut reach = Bits::default();
        for (prefix, tag) in new {
            reach = prefix.last().max(reach);
            let parent = holder_among(&members, members.len(), prefix) as u32;
            members.push(Member {
                prefix,
                reach,
                parent,
                tag,
            })?;
        }
        Ok(Change(self, Block::new(&members)?))
    }
}

/// The position of the longest of the first `count` members that holds a prefix, which sorts after them.
/// Any such member also holds the last of them.
fn holder_among(members: &[Member], count: usize, prefix: Prefix) -> usize {
    let mut position = count.wrapping_sub(1);
    while let Some(other) = members
        .get(position)
        .filter(|other| !other.prefix.overlaps(prefix))
    {
        position = other.parent as usize;
    }
    position
}

/// A list, and the prepared contents that will replace its present ones.
#[must_use]
pub struct Change<'a>(&'a PrefixSet, Block<Member>);

impl Change<'_> {
    /// Publishes the new contents.
    pub fn apply(self) {
        let Self(PrefixSet(members), new) = self;
        members.replace(new);
    }
}

#[inline(never)]
fn covers(members: &[Member], address: Bits) -> bool {
    let after = members.partition_point(|member| member.prefix.first() <= address);
    let before = members.get(after.wrapping_sub(1));
    before.is_some_and(|member| address <= member.reach)
}
