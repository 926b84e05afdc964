// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One profile, and its name.

use core::fmt;

use super::ProfileError;
use crate::engine::collections::fields::{Decoder, Encoder, Field};
use crate::engine::counters::Direction;
use crate::engine::settings::{Settings, MAX_BLOCKS, MAX_MAPPINGS, MAX_RESERVATIONS};

/// The most bytes in a profile's name.
pub const MAX_NAME_LEN: usize = 32;

/// The lowest rate, in bits a second. At it, a full-sized packet takes over a second.
const MIN_RATE: u64 = 8_000;

/// The highest rate. Above it, the policer's nanoseconds would be too coarse for small packets.
const MAX_RATE: u64 = 100_000_000_000;

const MAX_DSCP: u8 = 63;

/// A profile's name, padded with zeros.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProfileName([u8; MAX_NAME_LEN]);

impl ProfileName {
    /// Checks a name. It starts with a letter or a digit, goes on with those and `-_.`, and is not `none`.
    pub fn new(text: &[u8]) -> Option<Self> {
        let is_allowed =
            |&byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.');
        let is_valid = text.len() <= MAX_NAME_LEN
            && text.first().is_some_and(u8::is_ascii_alphanumeric)
            && text.iter().all(is_allowed)
            && !text.eq_ignore_ascii_case(b"none");
        let mut bytes = [0; MAX_NAME_LEN];
        (bytes.iter_mut().zip(text)).for_each(|(to, &from)| *to = from);
        is_valid.then_some(Self(bytes))
    }

    /// The name's bytes.
    pub fn bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

impl fmt::Display for ProfileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(core::str::from_utf8(self.bytes()).unwrap_or_default())
    }
}

impl fmt::Debug for ProfileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Field for ProfileName {
    fn write(&self, out: &mut Encoder<'_>) -> Option<()> {
        self.0.write(out)
    }

    fn read(input: &mut Decoder<'_>) -> Option<Self> {
        Self::new(Self(Field::read(input)?).bytes())
    }
}

/// A tier of service. A quota that it leaves out is the device's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Profile {
    /// The name.
    pub name: ProfileName,
    /// The most mappings of one subscriber for each protocol.
    pub max_mappings: Option<u32>,
    /// The most blocks of one subscriber.
    pub max_blocks: Option<u32>,
    /// The most reservations of one subscriber.
    pub max_reservations: Option<u32>,
    /// The bits of IPv4 a second that a subscriber may send.
    pub rate_up: Option<u64>,
    /// The bits of IPv4 a second that a subscriber may receive.
    pub rate_down: Option<u64>,
    /// The DSCP with which a subscriber's packets leave the AFTR.
    pub dscp: Option<u8>,
}

impl Profile {
    /// A profile that changes nothing.
    pub fn named(name: ProfileName) -> Self {
        Self {
            name,
            max_mappings: None,
            max_blocks: None,
            max_reservations: None,
            rate_up: None,
            rate_down: None,
            dscp: None,
        }
    }

    /// Checks every option.
    pub fn check(&self) -> Result<(), ProfileError> {
        let wide = |number: Option<u32>| number.map(u64::from);
        let rules = [
            (
                "max-mappings",
                wide(self.max_mappings),
                1,
                MAX_MAPPINGS.into(),
            ),
            ("max-blocks", wide(self.max_blocks), 1, MAX_BLOCKS.into()),
            (
                "max-reservations",
                wide(self.max_reservations),
                0,
                MAX_RESERVATIONS.into(),
            ),
            ("rate-up", self.rate_up, MIN_RATE, MAX_RATE),
            ("rate-down", self.rate_down, MIN_RATE, MAX_RATE),
            ("dscp", self.dscp.map(u64::from), 0, MAX_DSCP.into()),
        ];
        rules
            .iter()
            .try_for_each(|&(option, value, min, max)| match value {
                Some(value) if !(min..=max).contains(&value) => {
                    Err(ProfileError::OutOfRange(option, min, max))
                }
                _ => Ok(()),
            })
    }

    pub(super) fn rate(&self, direction: Direction) -> Option<u64> {
        match direction {
            Direction::Upstream => self.rate_up,
            Direction::Downstream => self.rate_down,
        }
    }
}

/// The quotas that hold for one subscriber.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quotas {
    /// The most mappings for each protocol.
    pub mappings: u32,
    /// The most blocks.
    pub blocks: u32,
    /// The most reservations.
    pub reservations: u32,
}

impl Quotas {
    /// The quotas of a profile, and for the rest those of the device.
    #[inline(always)]
    pub fn of(profile: Option<&Profile>, settings: &Settings) -> Self {
        let own = |quota: fn(&Profile) -> Option<u32>| profile.and_then(quota);
        Self {
            mappings: own(|profile| profile.max_mappings).unwrap_or(settings.max_mappings),
            blocks: own(|profile| profile.max_blocks).unwrap_or(settings.max_blocks),
            reservations: own(|profile| profile.max_reservations)
                .unwrap_or(settings.max_reservations),
        }
    }
}
