// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A profile as text.

use std::fmt;

use sdaftr_engine::profiles::{self, ProfileName, MAX_NAME_LEN};
use serde::ser::SerializeStruct;

use super::options::NONE;
use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::words::named_values;

pub(crate) const OPTIONS: [&str; 6] = [
    "max-mappings",
    "max-blocks",
    "max-reservations",
    "rate-up",
    "rate-down",
    "dscp",
];

/// The units of `tc`, the largest first.
const UNITS: [(&str, u64); 4] = [
    ("gbit", 1_000_000_000),
    ("mbit", 1_000_000),
    ("kbit", 1000),
    ("bit", 1),
];

/// A tier of service: quotas, rates and a DSCP, under a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Profile(pub(crate) profiles::Profile);

impl Profile {
    /// Parses and checks a name and `OPTION VALUE` pairs.
    pub fn parse(name: &str, words: &[impl AsRef<str>]) -> Result<Self> {
        Self(profiles::Profile::named(parse_name(name)?)).with(words)
    }

    /// The profile with some options changed. The value `none` takes an option out.
    pub fn with(mut self, words: &[impl AsRef<str>]) -> Result<Self> {
        let [mappings, blocks, reservations, up, down, dscp] = named_values(words, OPTIONS)?;
        let own = &mut self.0;
        change(&mut own.max_mappings, mappings, |text| {
            parse_quota(OPTIONS[0], text)
        })?;
        change(&mut own.max_blocks, blocks, |text| {
            parse_quota(OPTIONS[1], text)
        })?;
        change(&mut own.max_reservations, reservations, |text| {
            parse_quota(OPTIONS[2], text)
        })?;
        change(&mut own.rate_up, up, |text| parse_rate(OPTIONS[3], text))?;
        change(&mut own.rate_down, down, |text| {
            parse_rate(OPTIONS[4], text)
        })?;
        change(&mut own.dscp, dscp, parse_dscp)?;
        own.check().map_err(|error| {
            Error::Invalid(match error {
                profiles::ProfileError::OutOfRange(option, min, max)
                    if option.starts_with("rate") =>
                {
                    format!(
                        "{option} must be from {} to {}",
                        written_rate(min),
                        written_rate(max)
                    )
                }
                error => error.to_string(),
            })
        })?;
        Ok(self)
    }

    /// The profile's name.
    pub fn name(&self) -> &str {
        std::str::from_utf8(self.0.name.bytes()).unwrap_or_default()
    }
}

/// The words that `profile add` takes.
impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (own, number) = (&self.0, |number: u32| number.to_string());
        let values = [
            own.max_mappings.map(number),
            own.max_blocks.map(number),
            own.max_reservations.map(number),
            own.rate_up.map(written_rate),
            own.rate_down.map(written_rate),
            own.dscp.map(|dscp| dscp.to_string()),
        ];
        f.write_str(self.name())?;
        (OPTIONS.iter().zip(values)).try_for_each(|(option, value)| {
            value.map_or(Ok(()), |value| write!(f, " {option} {value}"))
        })
    }
}

/// An object with a member for every option, null where not set. Rates are in bits a second.
impl serde::Serialize for Profile {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Profile", 7)?;
        fields.serialize_field("name", self.name())?;
        fields.serialize_field("max_mappings", &self.0.max_mappings)?;
        fields.serialize_field("max_blocks", &self.0.max_blocks)?;
        fields.serialize_field("max_reservations", &self.0.max_reservations)?;
        fields.serialize_field("rate_up", &self.0.rate_up)?;
        fields.serialize_field("rate_down", &self.0.rate_down)?;
        fields.serialize_field("dscp", &self.0.dscp)?;
        fields.end()
    }
}

pub(crate) fn parse_name(text: &str) -> Result<ProfileName> {
    ProfileName::new(text.as_bytes()).ok_or_else(|| {
        Error::Invalid(format!(
            "{} cannot name a profile. A name has up to {MAX_NAME_LEN} letters, digits, dots, - and _, \
             starts with a letter or a digit, and is not {NONE}",
            quoted(text)
        ))
    })
}

/// Parses a name, or `none` or nothing for no profile.
pub(crate) fn parse_choice(text: Option<&str>) -> Result<Option<ProfileName>> {
    text.filter(|text| !is_none(text))
        .map(parse_name)
        .transpose()
}

pub(crate) fn is_none(text: &str) -> bool {
    text.eq_ignore_ascii_case(NONE)
}

fn change<T>(
    option: &mut Option<T>,
    text: Option<&str>,
    parse: impl Fn(&str) -> Result<T>,
) -> Result<()> {
    if let Some(text) = text {
        *option = (!is_none(text)).then(|| parse(text)).transpose()?;
    }
    Ok(())
}

fn parse_quota(option: &str, text: &str) -> Result<u32> {
    (text.parse()).map_err(|_| {
        Error::Invalid(format!(
            "{option} is a number or {NONE}, and not {}",
            quoted(text)
        ))
    })
}

/// A bare number and `mbps` are refused, since `tc` and its users disagree on what those mean.
fn parse_rate(option: &str, text: &str) -> Result<u64> {
    let lower = text.to_ascii_lowercase();
    let rate = UNITS.iter().find_map(|&(unit, bits)| {
        let number = lower.strip_suffix(unit)?.trim_end();
        let is_plain = number
            .bytes()
            .all(|byte| byte.is_ascii_digit() || byte == b'.');
        let number: f64 = is_plain.then(|| number.parse().ok())??;
        Some((number * bits as f64).round() as u64)
    });
    rate.ok_or_else(|| {
        Error::Invalid(format!(
            "{option} is a number with kbit, mbit or gbit, such as 10mbit, or {NONE}; not {}",
            quoted(text)
        ))
    })
}

fn written_rate(rate: u64) -> String {
    let whole = UNITS.into_iter().find(|(_, bits)| rate % bits == 0);
    whole
        .map(|(unit, bits)| format!("{}{unit}", rate / bits))
        .unwrap_or_default()
}

/// Parses a number, or the name of a class (RFC 2474, 2597, 3246 and 8622).
fn parse_dscp(text: &str) -> Result<u8> {
    let dscp = match *text.to_ascii_lowercase().as_bytes() {
        [b'b', b'e'] => Some(0),
        [b'l', b'e'] => Some(1),
        [b'e', b'f'] => Some(46),
        [b'c', b's', class @ b'0'..=b'7'] => Some((class - b'0') << 3),
        [b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
            Some(((class - b'0') << 3) | ((drop - b'0') << 1))
        }
        _ => text.parse().ok(),
    };
    dscp.ok_or_else(|| {
        Error::Invalid(format!(
            "dscp is a number from 0 to 63, a class such as af21, cs1 or ef, or {NONE}; not {}",
            quoted(text)
        ))
    })
}
