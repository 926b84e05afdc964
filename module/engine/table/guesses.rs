// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Guesses a port's row without reading the index.
//!
//! Each miss of the CPU's cache costs as much as a quarter of a packet. A load stores the rows of
//! an address next to each other, in the order of their ports, so if their sets are of one size a
//! few bytes for each address lead to the row at once. The row itself tells whether it is the one.

use core::net::Ipv4Addr;

use super::port_block::{groups_of, Member};
use super::store::RowId;
use crate::platform::{relax, NoMemory, Vec};

/// The fractional bits of a slope.
const FRACTION: u32 = 31;

/// Rows as a straight line over `port & mask`. A mask of 0 stands for no line.
#[derive(Clone, Copy, Default)]
struct Line {
    first_row: u32,
    slope: u32,
    first_key: u16,
    mask: u16,
}

impl Line {
    /// The line through the middle of a group, if it meets most of its rows.
    fn through(group: &[Member]) -> Option<Self> {
        let (middle, first) = (group.len() / 2, group.first()?);
        let (anchor, before) = (group.get(middle)?, group.get(middle.saturating_sub(1))?);
        let spacing = anchor.key().wrapping_sub(before.key());
        let line = Self {
            first_row: anchor.id.0.wrapping_sub(middle as u32),
            slope: (1u32 << FRACTION)
                .checked_div(spacing.into())
                .map_or(0, |slope| slope.saturating_add(1)),
            first_key: first.key(),
            mask: first.mask(),
        };
        let met = group
            .iter()
            .filter(|member| line.at(member.key()) == member.id);
        (met.count() > middle).then_some(line)
    }

    #[inline(always)]
    fn at(self, port: u16) -> RowId {
        let distance = u64::from((port & self.mask).wrapping_sub(self.first_key));
        let steps = distance.wrapping_mul(self.slope.into()) >> FRACTION;
        RowId(self.first_row.wrapping_add(steps as u32))
    }
}

/// Lines by the low bits of their address, in which those of one prefix never collide.
pub(super) struct Guesses(Vec<Line>);

impl Guesses {
    /// Room for the lines of this many addresses.
    pub(super) fn new(addresses: usize) -> Result<Self, NoMemory> {
        Vec::from_fn(addresses.next_power_of_two(), Line::default).map(Self)
    }

    /// Draws the lines for members that are sorted by group and entry.
    pub(super) fn draw(&mut self, members: &[Member]) {
        for group in groups_of(members) {
            let place = group
                .first()
                .map_or(0, |member| self.place_of(member.address));
            if let (Some(place), Some(line)) = (self.0.get_mut(place), Line::through(group)) {
                *place = line;
            }
            relax();
        }
    }

    #[inline(always)]
    pub(super) fn row(&self, address: Ipv4Addr, port: u16) -> Option<RowId> {
        let line = self.0.get(self.place_of(address))?;
        (line.mask != 0).then(|| line.at(port))
    }

    fn place_of(&self, address: Ipv4Addr) -> usize {
        u32::from(address) as usize & self.0.len().wrapping_sub(1)
    }
}
