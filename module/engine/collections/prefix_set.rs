// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Lists of prefixes that the packet path reads without a lock.

use core::net::{Ipv4Addr, Ipv6Addr};

use crate::engine::prefix::{bits_of, Bits, Prefix};
use crate::platform::{Block, NoMemory, RcuSlice, ReadGuard, Vec};

#[derive(Clone, Copy)]
struct Member {
    prefix: Prefix,
    /// The highest address in this member or any before it, since members may nest.
    reach: Bits,
}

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
        self.prepare(prefix, is_member).map(Change::apply)
    }

    /// The part of [`Self::set`] that can fail.
    pub fn prepare(&self, prefix: Prefix, is_member: bool) -> Result<Change<'_>, NoMemory> {
        let old = self.0.to_vec()?;
        let old = old.iter().map(|member| member.prefix);
        let new = (old.clone().filter(|&other| other < prefix))
            .chain(is_member.then_some(prefix))
            .chain(old.filter(|&other| other > prefix));
        let members = Vec::collect(new.scan(Bits::default(), |reach, prefix| {
            *reach = prefix.last().max(*reach);
            let reach = *reach;
            Some(Member { prefix, reach })
        }))?;
        Ok(Change(self, Block::new(&members)?))
    }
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
