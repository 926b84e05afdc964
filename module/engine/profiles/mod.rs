// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tiers of service (draft-penno-softwire-sdnat, section 3.7).
//!
//! A [`Profile`] is a plain value with a name. A device keeps its profiles in [`Profiles`], and a row, a
//! block or an allowed prefix refers to one by its [`ProfileId`]. So a change of a profile reaches all its
//! subscribers at once. The `policer` enforces the rates.

mod policer;
mod profile;

use core::fmt;
use core::num::NonZeroU8;

use crate::engine::collections::rate_limit::Instant;
use crate::engine::counters::Direction;
use crate::engine::prefix::Prefix;
use crate::platform::{new_arc, Block, NoMemory, RcuArc, RcuSlice, ReadGuard};
use policer::Policer;

pub use profile::{Profile, ProfileName, Quotas, MAX_NAME_LEN};

/// The most profiles of a device.
pub const MAX_PROFILES: usize = u8::MAX as usize;

/// A profile's place in its device, counted from 1.
pub type ProfileId = NonZeroU8;

/// Why a command about profiles was refused. Nothing has changed then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProfileError {
    /// The device has no profile of this name.
    Unknown(ProfileName),
    /// The device has a profile of this name already.
    Exists(ProfileName),
    /// The profile cannot go, since this subscriber or allowed prefix has it.
    InUse(Prefix),
    /// The rows of this subscriber name different profiles.
    Mixed(Prefix),
    /// There would be more than [`MAX_PROFILES`].
    TooMany,
    /// The option of this name lies outside these bounds.
    OutOfRange(&'static str, u64, u64),
    /// An allocation failed.
    NoMemory,
}

impl From<NoMemory> for ProfileError {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

impl fmt::Display for ProfileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unknown(name) => write!(f, "there is no profile {name}"),
            Self::Exists(name) => write!(f, "there is a profile {name} already"),
            Self::InUse(user) => write!(f, "the profile is in use by {user}"),
            Self::Mixed(prefix) => write!(f, "the rows of {prefix} differ in profile"),
            Self::TooMany => write!(f, "a device has at most {MAX_PROFILES} profiles"),
            Self::OutOfRange(option, min, max) => write!(f, "{option} must be from {min} to {max}"),
            Self::NoMemory => f.write_str("out of kernel memory; nothing was changed"),
        }
    }
}

/// The profiles of one device. Readers take no lock. A writer must hold the table's editor.
pub struct Profiles {
    /// Each profile at its place. The list never ends with a free place.
    places: RcuSlice<Option<Profile>>,
    /// Allocated when a profile first has a rate.
    policer: RcuArc<Policer>,
}

impl Default for Profiles {
    fn default() -> Self {
        Self {
            places: RcuSlice::empty(),
            policer: RcuArc::empty(),
        }
    }
}

impl Profiles {
    /// Whether the device has no profile.
    pub fn is_empty(&self, guard: &ReadGuard) -> bool {
        self.places.get(guard).is_empty()
    }

    /// The profile at a place.
    pub fn get<'a>(&'a self, id: ProfileId, guard: &'a ReadGuard) -> Option<&'a Profile> {
        (self.places.get(guard).get(index_of(id))?).as_ref()
    }

    /// Each profile and its place, in the order of the places.
    pub fn iter<'a>(
        &'a self,
        guard: &'a ReadGuard,
    ) -> impl Iterator<Item = (ProfileId, &'a Profile)> {
        let numbered = self.places.get(guard).iter().zip(1..=u8::MAX);
        numbered.filter_map(|(place, number)| ProfileId::new(number).zip(place.as_ref()))
    }

    /// The place of the profile with this name.
    pub fn find(&self, name: ProfileName) -> Result<ProfileId, ProfileError> {
        let guard = ReadGuard::new();
        let found = self.iter(&guard).find(|(_, profile)| profile.name == name);
        found.map(|(id, _)| id).ok_or(ProfileError::Unknown(name))
    }

    /// The place of the profile with this name, if there is a name.
    pub fn id_of(&self, name: Option<ProfileName>) -> Result<Option<ProfileId>, ProfileError> {
        name.map(|name| self.find(name)).transpose()
    }

    /// The name of the profile at a place, if there is a place.
    pub fn name_of(&self, id: Option<ProfileId>, guard: &ReadGuard) -> Option<ProfileName> {
        self.get(id?, guard).map(|profile| profile.name)
    }

    /// Adds a profile.
    pub fn add(&self, profile: &Profile) -> Result<(), ProfileError> {
        if self.find(profile.name).is_ok() {
            return Err(ProfileError::Exists(profile.name));
        }
        let mut ids = (1..=u8::MAX).filter_map(ProfileId::new);
        let free = ids.find(|&id| self.get(id, &ReadGuard::new()).is_none());
        self.put(free.ok_or(ProfileError::TooMany)?, Some(profile))
    }

    /// Replaces the profile at a place. `None` frees the place, to which nothing may refer then.
    pub fn put(&self, id: ProfileId, profile: Option<&Profile>) -> Result<(), ProfileError> {
        profile.map_or(Ok(()), Profile::check)?;
        if profile.is_some_and(|profile| profile.rate_up.or(profile.rate_down).is_some()) {
            self.policer.hold_or_insert(|| new_arc(Policer::new()?))?;
        }
        let mut places = self.places.to_vec()?;
        while places.len() <= index_of(id) {
            places.push(None)?;
        }
        *places.get_mut(index_of(id)).ok_or(NoMemory)? = profile.copied();
        let last = places.iter().rposition(Option::is_some);
        let used = last.and_then(|last| places.get(..=last));
        self.places.replace(Block::new(used.unwrap_or_default())?);
        Ok(())
    }

    /// Whether so many bytes of a subscriber fit in the rate of its profile now. If so, they are counted.
    pub fn allow(
        &self,
        (subscriber, id): (Prefix, ProfileId),
        (direction, bytes): (Direction, u64),
        now: Instant,
        guard: &ReadGuard,
    ) -> bool {
        let rate = self
            .get(id, guard)
            .and_then(|profile| profile.rate(direction));
        (rate.zip(self.policer.get(guard))).map_or(true, |(rate, policer)| {
            policer.allow((subscriber, direction), rate, bytes, now)
        })
    }
}

fn index_of(id: ProfileId) -> usize {
    usize::from(id.get()).wrapping_sub(1)
}
