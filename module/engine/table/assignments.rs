// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Gives rows their profiles.
//!
//! A profile is no part of a row's identity, so a row keeps its slot, its counters and its flows when only
//! its profile changes. All rows of a subscriber have the same one. The caller must hold the editor.

use super::{RowBatch, Table};
use crate::engine::collections::slices::runs;
use crate::engine::collections::sort::sort_by_key;
use crate::engine::prefix::Prefix;
use crate::engine::profiles::{ProfileError, ProfileId, Profiles};
use crate::platform::{relax, ReadGuard, Vec};

/// The profile of each row of a batch. Empty on a device without profiles, which thus spends no time here.
#[must_use]
pub struct Assignments(Vec<Option<ProfileId>>);

impl Assignments {
    /// Does all that can fail, before the rows enter the table. A row that names no profile takes the one
    /// that its subscriber has, unless the batch `replaces` the table.
    pub fn plan(
        table: &Table,
        profiles: &Profiles,
        batch: &RowBatch,
        replaces: bool,
    ) -> Result<Self, ProfileError> {
        let mut ids = Vec::default();
        for &name in batch.profile_names.iter() {
            ids.push(profiles.find(name)?)?;
        }
        if profiles.is_empty(&ReadGuard::new()) {
            return Ok(Self(Vec::default()));
        } else if !ids.is_empty() {
            check_agreement(batch)?;
        }
        let planned = batch.with_profiles().map(|(row, place)| {
            relax();
            let present = || {
                let guard = ReadGuard::new();
                let first = table.read(&guard).rows_of(row.subscriber(), None).next();
                first?.profile()
            };
            let named = ids.get(usize::from(place).wrapping_sub(1)).copied();
            named.or_else(|| (!replaces).then(present)?)
        });
        Ok(Self(Vec::collect(planned)?))
    }

    /// Assigns the profiles, now that the rows are in the table. Tells whether any row's has changed.
    pub fn apply(self, table: &Table, batch: &RowBatch) -> bool {
        let mut has_changed = false;
        for (row, &profile) in batch.rows().zip(self.0.iter()) {
            let guard = ReadGuard::new();
            let stored = table
                .read(&guard)
                .owner(row.ipv4, row.ports.shape().first());
            if let Some(stored) = stored.filter(|stored| stored.profile() != profile) {
                table.assign(stored.subscriber(), profile);
                has_changed = true;
            }
            drop(guard);
            relax();
        }
        has_changed
    }
}

impl Table {
    /// Gives all rows of a subscriber a profile, or none.
    pub fn assign(&self, subscriber: Prefix, profile: Option<ProfileId>) {
        let guard = ReadGuard::new();
        (self.read(&guard).rows_of(subscriber, None)).for_each(|row| row.set_profile(profile));
    }

    /// A subscriber who has this profile. This may sleep.
    pub fn user_of(&self, profile: ProfileId) -> Option<Prefix> {
        self.store.user_of(profile)
    }
}

fn check_agreement(batch: &RowBatch) -> Result<(), ProfileError> {
    let mut named = Vec::collect(
        batch
            .with_profiles()
            .map(|(row, place)| (row.subscriber(), place)),
    )?;
    sort_by_key(&mut named, |&(subscriber, _)| subscriber);
    let check = |rows: &[(Prefix, u8)]| match rows.split_first() {
        Some((first, others)) if others.iter().any(|other| other != first) => {
            Err(ProfileError::Mixed(first.0))
        }
        _ => {
            relax();
            Ok(())
        }
    };
    let mut subscribers = runs(&named, |a, b| a.0 == b.0);
    subscribers.try_for_each(check)
}
