// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sets of IPv4 addresses.

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;

use ipnet::Ipv4Subnets;

use super::{Prefix, Row};

/// A set of addresses, as sorted ranges of which no two touch.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ranges(Vec<(u32, u32)>);

impl Ranges {
    pub(crate) fn new(ranges: impl IntoIterator<Item = RangeInclusive<u32>>) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().map(RangeInclusive::into_inner).collect();
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let joins = next.0 <= kept.1.saturating_add(1);
            kept.1 = if joins { kept.1.max(next.1) } else { kept.1 };
            joins
        });
        Self(ranges)
    }

    pub(crate) fn of_prefixes<'a>(prefixes: impl IntoIterator<Item = &'a Prefix>) -> Self {
        Self::new(prefixes.into_iter().map(|prefix| prefix.bits.ipv4_range()))
    }

    pub(crate) fn of_rows(rows: &[Row]) -> Self {
        Self::new(
            rows.iter()
                .map(|row| row.fields.ipv4.to_bits())
                .map(|bits| bits..=bits),
        )
    }

    pub(crate) fn union(&self, other: &Self) -> Self {
        Self::new(
            self.0
                .iter()
                .chain(&other.0)
                .map(|&(first, last)| first..=last),
        )
    }

    pub(crate) fn without(&self, other: &Self) -> Self {
        let mut left = Vec::new();
        for &(first, last) in &self.0 {
            let mut next = Some(first);
            for &(cut_first, cut_last) in other.within(first, last) {
                left.extend(
                    next.filter(|&next| next < cut_first)
                        .map(|next| (next, cut_first - 1)),
                );
                next = cut_last.checked_add(1);
            }
            left.extend(next.filter(|&next| next <= last).map(|next| (next, last)));
        }
        Self(left)
    }

    /// The lowest address of the prefix that is in the set.
    pub(crate) fn first_in(&self, prefix: Prefix) -> Option<Ipv4Addr> {
        let (first, last) = prefix.bits.ipv4_range().into_inner();
        self.within(first, last)
            .first()
            .map(|range| range.0.max(first).into())
    }

    pub(crate) fn covers(&self, prefix: Prefix) -> bool {
        Self::of_prefixes([&prefix]).without(self).0.is_empty()
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = Ipv4Addr> + '_ {
        self.0
            .iter()
            .flat_map(|&(first, last)| first..=last)
            .map(Ipv4Addr::from)
    }

    /// The fewest prefixes that hold exactly the set.
    pub(crate) fn prefixes(&self) -> Vec<Prefix> {
        let nets = self
            .0
            .iter()
            .flat_map(|&(first, last)| Ipv4Subnets::new(first.into(), last.into(), 0));
        nets.map(|net| Prefix::new(net.addr().into(), net.prefix_len()))
            .collect()
    }

    /// The ranges that have any address from `first` to `last`.
    fn within(&self, first: u32, last: u32) -> &[(u32, u32)] {
        let later = &self.0[self.0.partition_point(|range| range.1 < first)..];
        &later[..later.partition_point(|range| range.0 <= last)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::BTreeSet;

    #[test]
    fn ranges_act_as_sets() {
        let mut rng = fastrand::Rng::with_seed(1);
        for base in [0, 1000, u32::MAX - 60].repeat(300) {
            let [a, b] = [(); 2].map(|()| {
                Ranges::new(
                    (0..5)
                        .map(|_| base + rng.u32(..=50))
                        .map(|first| first..=first + first % 11),
                )
            });
            let set = |ranges: &Ranges| ranges.addresses().collect::<BTreeSet<_>>();
            assert_eq!(set(&a.without(&b)), &set(&a) - &set(&b));
            assert_eq!(set(&a.union(&b)), &set(&a) | &set(&b));
            assert_eq!(Ranges::of_prefixes(&a.prefixes()), a);
        }
    }
}
