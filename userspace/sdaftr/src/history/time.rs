// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Times and durations as text.

use std::str::FromStr;
use std::time::SystemTime;

use jiff::civil::{Date, DateTime};
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{Span, Timestamp, ZonedDateTime};

use super::Micros;
use sdaftr_common::error::{quoted, Error, Result};

/// How long the history remembers what has ended. The default is two years.
#[derive(Clone, Copy, Debug)]
pub struct Retention(Option<Span>);

impl Default for Retention {
    fn default() -> Self {
        Self(Some(Span::new().years(2)))
    }
}

/// Parses a retention such as `18 months`, `400 days` or `forever`.
impl FromStr for Retention {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // "6m" would be minutes, and wipe out what was meant to stay for months.
        let is_vague = text.trim_end().strip_suffix(['m', 'M']).is_some();
        match text.parse::<Span>() {
            _ if text == "forever" => Ok(Self(None)),
            Ok(span) if span.is_positive() && !is_vague => Ok(Self(Some(span))),
            _ => Err(Error::Invalid(format!(
                "retention is a number and its unit, as in \"400 days\" or \"6 months\", or \"forever\"; not {}",
                quoted(text)
            ))),
        }
    }
}

impl Retention {
    /// The duration as the shared history has it. `None` is for ever.
    pub(crate) fn to_iso_8601(self) -> Option<String> {
        self.0.map(|span| span.to_string())
    }

    pub(super) fn from_iso_8601(text: &str) -> Option<Self> {
        let span = text.parse().ok().filter(|span: &Span| span.is_positive());
        span.map(|span| Self(Some(span)))
    }

    pub(super) fn cutoff(&self, now: Micros) -> Option<Micros> {
        let cutoff = Timestamp::from_microsecond(now)
            .ok()?
            .to_zoned_datetime(TimeZone::UTC)
            .checked_sub(self.0?);
        cutoff
            .ok()
            .map(|cutoff| cutoff.timestamp().as_microsecond())
    }
}

/// Parses a time that names its zone, and refuses one that could mean two moments.
pub fn parse_time(text: &str) -> Result<SystemTime> {
    let time = parse(text.trim()).and_then(|time| match time < Timestamp::UNIX_EPOCH {
        true => Err("it is before 1970. Write the year with four digits".into()),
        false => SystemTime::try_from(time).map_err(|error| error.to_string()),
    });
    time.map_err(|cause| Error::Invalid(format!("time {}: {cause}", quoted(text))))
}

/// A time in UTC, to the microsecond, as RFC 3339 has it.
pub fn format_time(time: SystemTime) -> String {
    format!("{:.6}", Timestamp::try_from(time).unwrap_or_default())
}

/// `strptime` would drop the fraction.
fn since_1970(seconds: &str) -> Option<Timestamp> {
    let is_number = seconds
        .chars()
        .all(|letter| letter.is_ascii_digit() || letter == '.');
    let elapsed: Span = format!("PT{seconds}S").parse().ok().filter(|_| is_number)?;
    Timestamp::UNIX_EPOCH.checked_add(elapsed).ok()
}

fn parse(text: &str) -> Result<Timestamp, String> {
    const EXAMPLE: &str = "as in 2026-03-01T12:00:00Z, \"2026-03-01 13:00 +01:00\" or \"2026-03-01 13:00 Europe/Berlin\"";
    if let Some(seconds) = text.strip_prefix('@') {
        return since_1970(seconds).ok_or("@ is followed by seconds since 1970".into());
    }
    let (local, zone) = match text.strip_suffix(']') {
        Some(bracketed) => bracketed.split_once('['),
        None => text.rsplit_once(' '),
    }
    .unwrap_or((text, ""));
    if zone.starts_with(['+', '-']) || zone == "Z" {
        // The formats of mail headers, and of web servers' logs.
        let known = ["%a, %d %b %Y %T %z", "%d/%b/%Y:%T %z"]
            .iter()
            .find_map(|form| Timestamp::strptime(form, text).ok());
        return known
            .or(format!("{local}{zone}").parse().ok())
            .ok_or(format!("write it {EXAMPLE}"));
    }
    if !zone.starts_with(char::is_alphabetic) {
        return text.parse().map_err(|_| match text.parse::<Date>() {
            Ok(_) => format!("it needs a time of day and a zone, {EXAMPLE}"),
            Err(_) => format!("write it {EXAMPLE}"),
        });
    } else if text.ends_with(']') && local.parse::<Timestamp>().is_ok() {
        return text
            .parse::<ZonedDateTime>()
            .map(|time| time.timestamp())
            .map_err(|error| error.to_string());
    }
    let is_bare =
        local.contains(':') && !local.contains(['+', 'Z', 'z']) && local.matches('-').count() == 2;
    let local: DateTime = local
        .parse()
        .ok()
        .filter(|_| is_bare)
        .ok_or(format!("write it {EXAMPLE}"))?;
    let rules = match zone.to_ascii_uppercase().as_str() {
        "UTC" | "GMT" => TimeZone::UTC,
        _ if zone.contains('/') => {
            TimeZone::get(zone).map_err(|_| format!("no zone is named {}", quoted(zone)))?
        }
        _ => {
            return Err(format!(
                "an abbreviation can stand for several offsets. Write it {EXAMPLE}"
            ))
        }
    };
    let time = rules.to_ambiguous_timestamp(local);
    match time.offset() {
        AmbiguousOffset::Fold { before, after } => {
            Err(format!("it is ambiguous, since clocks there showed it twice. Write {before} or {after} for the zone"))
        }
        AmbiguousOffset::Gap { .. } => Err("clocks there skipped it".into()),
        AmbiguousOffset::Unambiguous { .. } => time.unambiguous().map_err(|error| error.to_string()),
    }
}
