// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Predicts a port's row without reading the index.
//!
//! Each miss of the CPU's cache costs as much as a quarter of a packet's time. Loading a table
//! stores the rows of an address side by side, in the order of their ports.
//!
//! If the port sets of those rows are all of one size, then the row's
//! number is thus a linear function of the port, and a [`Line`] of twelve bytes leads to the row at
//! once. Unequal ranges take a [`RangePredictor`]. The caller checks the prediction against the row
//! itself.

use core::net::Ipv4Addr;

use super::port_block::{groups_of, Member};
use super::range_predictor::{RangePredictor, MAX_RANGES};
use super::store::RowId;
use crate::engine::ports::Shape;
use crate::platform::{relax, NoMemory, Vec};

/// With fewer ranges, a range predictor would cost too many bytes for each row.
const MIN_RANGES: usize = 8;

/// The fractional bits of a slope.
const FRACTION: u32 = 31;

/// A table for [`gather`], by four bits of a mask and four bits of a port. The low half of an entry
/// has the port's bits under the mask, moved together, and the high half has their number.
static GATHERED_NIBBLES: [u8; 256] = {
    let (mut table, mut index) = ([0; 256], 0);
    // A wrong index would stop the compiler.
    #[allow(clippy::indexing_slicing)]
    while index < table.len() {
        let (mut bits, mut count, mut place) = (0, 0, 0);
        while place < 4 {
            if (index >> (4 + place)) & 1 != 0 {
                bits |= ((index >> place) & 1) << count;
                count += 1;
            }
            place += 1;
        }
        table[index] = ((count << 4) | bits) as u8;
        index += 1;
    }
    table
};

/// The port's bits under the mask, moved together, so that the sets of any mask are evenly spaced.
#[inline(always)]
fn gather(port: u16, mask: u16) -> u16 {
    if mask.leading_ones().wrapping_add(mask.trailing_zeros()) == u16::BITS {
        return port & mask;
    }
    [12, 8, 4, 0].iter().fold(0, |gathered: u16, shift| {
        let index = (((mask >> shift) & 0xf) << 4) | ((port >> shift) & 0xf);
        let nibble = GATHERED_NIBBLES
            .get(usize::from(index))
            .copied()
            .unwrap_or(0);
        gathered.wrapping_shl((nibble >> 4).into()) | u16::from(nibble & 0xf)
    })
}

/// The row's number, as a linear function of the port's bits under `mask`.
///
/// A mask of 0 says that there is no such function. `slope` is then one more than the number of the
/// address's range predictor, or 0 if it has none.
#[derive(Clone, Copy, Default)]
struct Line {
    first_row: u32,
    slope: u32,
    first_key: u16,
    mask: u16,
}

impl Line {
    /// The line through the two middle members of a group, if it predicts most of the group's rows.
    fn through(group: &[Member]) -> Option<Self> {
        let (middle, first) = (group.len() / 2, group.first()?);
        let (anchor, before) = (group.get(middle)?, group.get(middle.saturating_sub(1))?);
        let key_of = |member: &Member| gather(member.key(), member.mask());
        let spacing = key_of(anchor).wrapping_sub(key_of(before));
        let line = Self {
            first_row: anchor.id.0.wrapping_sub(middle as u32),
            slope: (1u32 << FRACTION)
                .checked_div(spacing.into())
                .map_or(0, |slope| slope.saturating_add(1)),
            first_key: key_of(first),
            mask: first.mask(),
        };
        let is_met = |member: &&Member| {
            [member.key(), member.last_key()].map(|key| line.at(key)) == [member.id; 2]
        };
        (group.iter().filter(is_met).count() > middle).then_some(line)
    }

    #[inline(always)]
    fn at(self, port: u16) -> RowId {
        let distance = u64::from(gather(port, self.mask).wrapping_sub(self.first_key));
        let steps = distance.wrapping_mul(self.slope.into()) >> FRACTION;
        RowId(self.first_row.wrapping_add(steps as u32))
    }
}

/// The lines, indexed by an address's low bits. Addresses with the same low bits share a line, and
/// so do the groups of one address. The last one drawn wins, and the others need the index.
pub(super) struct RowPredictor {
    lines: Vec<Line>,
    range_predictors: Vec<RangePredictor>,
}

impl RowPredictor {
    /// Room for the lines of this many addresses.
    pub(super) fn new(addresses: usize) -> Result<Self, NoMemory> {
        Ok(Self {
            lines: Vec::from_fn(addresses.next_power_of_two(), Line::default)?,
            range_predictors: Vec::default(),
        })
    }

    /// Fits the lines to members that are sorted by group and entry.
    pub(super) fn draw(&mut self, members: &[Member]) -> Result<(), NoMemory> {
        for group in groups_of(members) {
            let place = group
                .first()
                .map_or(0, |member| self.place_of(member.address));
            let line = match Line::through(group) {
                None => self.add_range_predictor(group)?,
                line => line,
            };
            if let (Some(place), Some(line)) = (self.lines.get_mut(place), line) {
                *place = line;
            }
            relax();
        }
        Ok(())
    }

    /// Adds a range predictor for a group of ranges whose rows lie side by side, and returns the
    /// line that refers to it.
    fn add_range_predictor(&mut self, group: &[Member]) -> Result<Option<Line>, NoMemory> {
        let ranges = group.iter().filter_map(|member| match member.shape {
            Shape::Range(run) => Some(run),
            Shape::Masked { .. } => None,
        });
        let first_row = group.first().map_or(0, |member| member.id.0);
        let is_in_order = group
            .iter()
            .zip(first_row..)
            .all(|(member, id)| member.id.0 == id);
        if !is_in_order || !(MIN_RANGES..=MAX_RANGES).contains(&ranges.clone().count()) {
            return Ok(None);
        }
        self.range_predictors.push(RangePredictor::of(ranges))?;
        Ok(Some(Line {
            first_row,
            slope: self.range_predictors.len() as u32,
            ..Line::default()
        }))
    }

    #[inline(always)]
    pub(super) fn row(&self, address: Ipv4Addr, port: u16) -> Option<RowId> {
        let line = self.lines.get(self.place_of(address))?;
        if line.mask != 0 {
            return Some(line.at(port));
        }
        let predictor = self
            .range_predictors
            .get(line.slope.wrapping_sub(1) as usize)?;
        Some(RowId(
            line.first_row.wrapping_add(predictor.range_number(port)),
        ))
    }

    fn place_of(&self, address: Ipv4Addr) -> usize {
        u32::from(address) as usize & self.lines.len().wrapping_sub(1)
    }
}
