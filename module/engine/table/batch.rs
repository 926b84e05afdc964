// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Rows on their way into a table.

use super::row::Row;
use crate::engine::collections::sort::sort_by_key;
use crate::engine::profiles::{ProfileError, ProfileName};
use crate::platform::{prefetch, NoMemory, Vec};

/// How far ahead rows are fetched into the CPU's cache. That saves a quarter of the kernel's time for a
/// shuffled table.
const LOOK_AHEAD: usize = 16;

/// A list of rows, with their labels and the names of their profiles.
#[derive(Default)]
pub struct RowBatch {
    rows: Vec<(Row, u32)>,
    /// The labels, end to end. The number beside each row says where its label ends.
    labels: Vec<u8>,
    /// The different profiles that the rows name. They are looked up only when the rows enter a table.
    pub(super) profile_names: Vec<ProfileName>,
    /// Each row's place in `profile_names`, counted from 1. The list ends with the last row that has one.
    profile_places: Vec<u8>,
}

impl RowBatch {
    /// A batch with room for this many rows.
    pub fn with_capacity(rows: usize) -> Result<Self, NoMemory> {
        let rows = Vec::with_capacity(rows)?;
        Ok(Self {
            rows,
            ..Self::default()
        })
    }

    /// Appends a row that has passed [`Row::check`].
    pub fn push(&mut self, row: Row, label: &str) -> Result<(), NoMemory> {
        self.rows.reserve(1)?;
        self.labels.extend_from_slice(label.as_bytes())?;
        self.rows.push((row, self.labels.len() as u32))
    }

    /// Gives the row that was last appended a profile.
    pub fn name_profile(&mut self, name: ProfileName) -> Result<(), ProfileError> {
        let names = &mut self.profile_names;
        let place = names
            .iter()
            .position(|&known| known == name)
            .unwrap_or(names.len());
        let number = u8::try_from(place.wrapping_add(1)).map_err(|_| ProfileError::TooMany)?;
        if place == names.len() {
            names.push(name)?;
        }
        let without = self
            .count()
            .saturating_sub(self.profile_places.len())
            .saturating_sub(1);
        Ok(self
            .profile_places
            .extend((0..without).map(|_| 0).chain([number]))?)
    }

    /// The rows, each with the place of its profile in `profile_names`, counted from 1.
    pub(super) fn with_profiles(&self) -> impl Iterator<Item = (&Row, u8)> {
        let places = self.profile_places.iter().copied();
        self.rows().zip(places.chain(core::iter::repeat(0)))
    }

    /// The number of rows.
    pub fn count(&self) -> usize {
        self.rows.len()
    }

    /// The rows, in the order in which they came.
    pub fn rows(&self) -> impl Iterator<Item = &Row> + Clone {
        self.rows.iter().map(|(row, _)| row)
    }

    /// The rows and their labels, in the order in which they came.
    pub fn with_labels(&self) -> impl Iterator<Item = (&Row, &[u8])> {
        (0..self.count()).filter_map(|at| self.labelled(at))
    }

    /// The rows and their labels, by address and port. The row predictor needs them stored in this
    /// order.
    pub(super) fn in_order(&self) -> Result<impl Iterator<Item = (&Row, &[u8])>, NoMemory> {
        let keyed = self
            .rows()
            .zip(0u32..)
            .map(|(row, at)| (u32::from(row.ipv4), row.ports.shape().first(), at));
        let mut order = Vec::collect(keyed)?;
        sort_by_key(&mut order, |&(address, port, _)| {
            (u64::from(address) << 16) | u64::from(port)
        });
        Ok((0..order.len()).filter_map(move |rank| {
            if let Some(&(.., later)) = order.get(rank.wrapping_add(LOOK_AHEAD)) {
                let (before, row) = ((later as usize).wrapping_sub(1), later as usize);
                self.rows.get(before).inspect(|(_, end)| prefetch(end));
                self.rows.get(row).inspect(|(_, end)| prefetch(end));
            }
            self.labelled(order.get(rank)?.2 as usize)
        }))
    }

    fn labelled(&self, at: usize) -> Option<(&Row, &[u8])> {
        let (row, end) = self.rows.get(at)?;
        let start = self.rows.get(at.wrapping_sub(1)).map_or(0, |&(_, end)| end);
        Some((row, self.labels.get(start as usize..*end as usize)?))
    }
}
