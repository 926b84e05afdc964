// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Addresses, ports and times, in the forms that reports and spreadsheets give them.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::SystemTime;

use super::DateOrder;
use crate::history::parse_time;
use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::values::{parse_end, parse_port};

/// A cell without what keeps a spreadsheet from converting it: an apostrophe, or `="..."`.
pub(super) fn unwrapped(cell: &str) -> &str {
    let in_formula = cell
        .strip_prefix("=\"")
        .and_then(|rest| rest.strip_suffix('"'));
    let in_quotes = || cell.strip_prefix('"')?.strip_suffix('"');
    in_formula
        .or_else(in_quotes)
        .unwrap_or(cell)
        .trim_start_matches('\'')
        .trim()
}

/// An address, with any port. Reports write `192.0.2[.]1` to keep it from becoming a link.
pub(super) fn address(cell: &str) -> Result<(Ipv4Addr, Option<u16>)> {
    parse_end(
        unwrapped(cell)
            .replace("[.]", ".")
            .trim_start_matches("::ffff:"),
    )
}

pub(super) fn end(address_cell: &str, port_cell: &str) -> Result<SocketAddrV4> {
    let (ipv4, attached) = address(address_cell)?;
    // A column with an empty cell becomes one of fractions in some tools.
    let port =
        Some(port_cell.strip_suffix(".0").unwrap_or(port_cell)).filter(|port| !port.is_empty());
    match (attached, port.map(parse_port).transpose()?) {
        (Some(one), Some(other)) if one != other => Err(Error::Invalid(format!(
            "the port is both {one} and {other}"
        ))),
        (Some(port), _) | (_, Some(port)) => Ok(SocketAddrV4::new(ipv4, port)),
        (None, None) => Err(Error::Invalid(
            "there is no port, and an address alone has many subscribers".into(),
        )),
    }
}

/// Whether a cell could be a date, a time of day or a zone. Such a cell must not be passed over.
pub(super) fn may_be_of_a_time(cell: &str) -> bool {
    let cell = cell.trim_matches(['(', ')', '[', ']']);
    let upper = cell.to_ascii_uppercase();
    let looks_like_one = cell == upper
        || ["AM", "PM"].contains(&upper.as_str())
        || (cell.len() <= 4 && (upper.ends_with("ST") || upper.ends_with("DT")));
    let is_abbreviation = looks_like_one
        && (2..=5).contains(&cell.len())
        && cell.bytes().all(|byte| byte.is_ascii_alphabetic());
    cell.trim_start_matches(['@', '+', '-'])
        .starts_with(|letter: char| letter.is_ascii_digit())
        || parse_time(cell).is_ok()
        || is_zone_name(cell)
        || is_zone_name(&upper)
        || (is_abbreviation && !["TCP", "UDP", "ICMP"].contains(&cell))
}

/// Whether a zone's name is one of those for UTC.
pub(super) fn is_utc(zone: &str) -> bool {
    let zone = iso_zone(&zone.to_ascii_uppercase());
    ["UTC", "GMT", "Z", "ETC/UTC", "+00:00", "+0000"].contains(&zone.as_str())
}

fn is_zone_name(word: &str) -> bool {
    word == "Z"
        || word.starts_with("UTC")
        || word.starts_with("GMT")
        || jiff::tz::TimeZone::get(word).is_ok()
}

/// Reads a time. `zone` is that of a time that names none.
pub(super) fn time(text: &str, zone: Option<&str>, order: Option<DateOrder>) -> Result<SystemTime> {
    let fault = |cause: &str| Error::Invalid(format!("time {}: {cause}", quoted(text)));
    let text = text.trim();
    if let Ok(time) = parse_time(text) {
        return Ok(time);
    } else if text.is_empty() {
        return Err(Error::Invalid("there is no time".into()));
    } else if text
        .bytes()
        .all(|byte| byte.is_ascii_digit() || b".,".contains(&byte))
        && text.matches('.').count() < 2
    {
        return since_1970(text)
            .ok_or_else(|| fault("this number is no time. Format the column as a date and time"));
    }
    let Some(Written {
        date,
        clock,
        half,
        zone: own,
    }) = Written::split(text)
    else {
        return parse_time(text);
    };
    let date = iso_date(date, order).map_err(fault)?;
    let clock = iso_clock(clock, half).ok_or_else(|| fault("its time of day cannot be read"))?;
    let zone = own.as_deref().or(zone);
    let zone =
        zone.ok_or_else(|| fault("it names no zone. Give that with --zone, such as --zone UTC"))?;
    parse_time(&format!("{date} {clock} {}", iso_zone(zone)))
}

/// Seconds or milliseconds since 1970, from 2001 on.
fn since_1970(number: &str) -> Option<SystemTime> {
    let seconds = match number.split('.').next()?.len() {
        10 => number.into(),
        13 if !number.contains('.') => format!("{}.{}", &number[..10], &number[10..]),
        _ => return None,
    };
    parse_time(&format!("@{seconds}")).ok()
}

/// The parts of a time as a spreadsheet shows it.
struct Written<'a> {
    date: &'a str,
    clock: &'a str,
    /// Whether the time is after noon, if it has AM or PM.
    half: Option<bool>,
    zone: Option<String>,
}

impl<'a> Written<'a> {
    fn split(text: &'a str) -> Option<Self> {
        let (date, rest) =
            text.split_once(|letter: char| letter == 'T' || letter.is_whitespace())?;
        let rest = rest.trim_start();
        let len = rest.find(|letter: char| !letter.is_ascii_digit() && !":.,".contains(letter));
        let (clock, rest) = rest.split_at(len.unwrap_or(rest.len()));
        let mut words = rest.split_whitespace().peekable();
        let half = words.next_if(|word| {
            ["am", "pm"]
                .iter()
                .any(|half| word.eq_ignore_ascii_case(half))
        });
        let zone = words.collect::<Vec<_>>().join(" ");
        date.starts_with(|letter: char| letter.is_ascii_digit())
            .then(|| Self {
                date: date.trim_end_matches(','),
                clock,
                half: half.map(|half| half.eq_ignore_ascii_case("pm")),
                zone: Some(zone).filter(|zone| !zone.is_empty()),
            })
    }
}

fn iso_date(date: &str, order: Option<DateOrder>) -> std::result::Result<String, &'static str> {
    const UNREADABLE: &str = "its date cannot be read. Write it as 2026-03-01";
    let parts: Vec<_> = date.split(['-', '/', '.']).collect();
    let numbers = parts.iter().map(|part| part.parse::<u16>().ok());
    let Some(&[first, second, third]) = numbers.collect::<Option<Vec<_>>>().as_deref() else {
        return Err(UNREADABLE);
    };
    let (year, month, day) =
        match (parts[0].len(), parts[2].len()) {
            (4, _) => (first, second, third),
            (_, 4) => {
                let evident = match () {
                    () if date.contains('.') || first > 12 || first == second => {
                        Some(DateOrder::DayFirst)
                    }
                    () => (second > 12).then_some(DateOrder::MonthFirst),
                };
                match order.or(evident) {
                    Some(DateOrder::DayFirst) => (third, second, first),
                    Some(DateOrder::MonthFirst) => (third, first, second),
                    None => return Err(
                        "either number could be the day. Say which with --dates dmy or --dates mdy",
                    ),
                }
            }
            _ => return Err("its year needs four digits"),
        };
    Ok(format!("{year:04}-{month:02}-{day:02}"))
}

fn iso_clock(clock: &str, is_after_noon: Option<bool>) -> Option<String> {
    let (hour, rest) = clock.split_once(':')?;
    let hour = match (hour.parse::<u8>().ok()?, is_after_noon) {
        (hour, None) => hour,
        (hour @ 1..=12, Some(is_after_noon)) => hour % 12 + 12 * u8::from(is_after_noon),
        _ => return None,
    };
    Some(format!("{hour:02}:{}", rest.replace(',', ".")))
}

/// Turns `UTC+1` into `+01:00`.
fn iso_zone(zone: &str) -> String {
    let zone = zone.trim_matches(['(', ')']);
    let offset =
        (zone.strip_prefix("UTC").or(zone.strip_prefix("GMT"))).map_or(zone, str::trim_start);
    let Some((sign @ ("+" | "-"), digits)) = offset.split_at_checked(1) else {
        return zone.into();
    };
    match digits.split_once(':') {
        Some((hours, minutes)) => format!("{sign}{hours:0>2}:{minutes}"),
        None if digits.len() <= 2 => format!("{sign}{digits:0>2}:00"),
        None => offset.into(),
    }
}
