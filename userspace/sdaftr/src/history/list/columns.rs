// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the cells with the address, the port and the time. Where there is a doubt, nothing is guessed,
//! since a wrong column would name an innocent subscriber.

use std::net::SocketAddrV4;
use std::time::SystemTime;

use super::{cells, ListHints};
use sdaftr_common::error::{quoted, Error, Result};

/// Words in the headers of the other end of a connection.
const FAR_END: [&str; 8] = [
    "dst", "dest", "target", "victim", "attacked", "server", "sinkhole", "ziel",
];

/// Words in the headers of the subscriber's end.
const NEAR_END: [&str; 7] = [
    "src", "source", "public", "client", "offend", "attack", "quell",
];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Address,
    Port,
    Date,
    Time,
    Zone,
}

/// The places of the cells that a header names.
pub(super) struct Columns {
    address: usize,
    port: Option<usize>,
    /// The cells that together give the time, in order.
    time: Vec<usize>,
    zone: Option<usize>,
    /// Whether the time's header says that it is in UTC.
    is_utc: bool,
    count: usize,
}

/// The words of a header, in lower case. `srcPort` has two.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    for (letter, before) in name.chars().zip([' '].into_iter().chain(name.chars())) {
        spaced.extend((letter.is_uppercase() && before.is_lowercase()).then_some(' '));
        spaced.extend(letter.to_lowercase());
    }
    let words = spaced.split(|letter: char| !letter.is_alphanumeric());
    words
        .filter(|word| !word.is_empty())
        .map(String::from)
        .collect()
}

fn mentions(name: &str, parts: &[&str]) -> bool {
    words(name)
        .iter()
        .any(|word| parts.iter().any(|part| word.starts_with(part)))
}

fn role(name: &str) -> Option<Role> {
    let words = words(name);
    let bare = |word: &'_ String| {
        NEAR_END
            .iter()
            .find_map(|end| word.strip_prefix(end))
            .unwrap_or(word)
            .to_owned()
    };
    let has = |wanted: &[&str]| {
        words
            .iter()
            .map(bare)
            .any(|word| wanted.contains(&word.as_str()))
    };
    Some(
        if mentions(name, &FAR_END) || has(&["mail", "email", "mac", "ipv6"]) {
            return None;
        } else if has(&["zone", "timezone", "tz", "zeitzone"]) {
            Role::Zone
        } else if has(&["ip", "ipv4", "ipaddress", "address", "addr", "adresse"])
            || matches!(&words[..], [word] if bare(word).is_empty())
        {
            Role::Address
        } else if has(&["port", "sport", "spt"]) {
            Role::Port
        } else if has(&[
            "time",
            "timestamp",
            "datetime",
            "when",
            "seen",
            "ts",
            "zeit",
            "uhrzeit",
            "zeitstempel",
        ]) {
            Role::Time
        } else if has(&["date", "day", "datum"]) {
            Role::Date
        } else {
            return None;
        },
    )
}

pub(super) fn has_address(cells: &[String]) -> bool {
    cells.iter().any(|cell| cells::address(cell).is_ok())
}

pub(super) fn is_header(cells: &[String], hints: &ListHints) -> bool {
    match hints.columns.first() {
        Some(first) => cells.iter().any(|cell| cell.eq_ignore_ascii_case(first)),
        None => cells.iter().filter(|cell| role(cell).is_some()).count() >= 2,
    }
}

impl Columns {
    pub(super) fn named(header: &[String], hints: &ListHints) -> Result<Self> {
        const REMEDY: &str = "Name the columns, as in --columns \"IP,Port,Time\"";
        let with_role = |wanted: Role| {
            let mut places: Vec<_> = (0..header.len())
                .filter(|&at| role(&header[at]) == Some(wanted))
                .collect();
            if places.iter().any(|&at| mentions(&header[at], &NEAR_END)) {
                places.retain(|&at| mentions(&header[at], &NEAR_END));
            }
            match places[..] {
                [first, second, ..] => Err(Error::Invalid(format!(
                    "either {} or {} could be meant. {REMEDY}",
                    quoted(&header[first]),
                    quoted(&header[second])
                ))),
                _ => Ok(places.pop()),
            }
        };
        let place_of = |name: &String| {
            let place = header
                .iter()
                .position(|cell| cell.eq_ignore_ascii_case(name));
            place.ok_or_else(|| Error::Invalid(format!("no column is named {}", quoted(name))))
        };
        let lacks = |what: &str| {
            Error::Invalid(format!(
                "no column's name says that it has the {what}. {REMEDY}"
            ))
        };
        let (address, port, time) = match hints
            .columns
            .iter()
            .map(place_of)
            .collect::<Result<Vec<_>>>()?[..]
        {
            [] => (
                with_role(Role::Address)?.ok_or_else(|| lacks("address"))?,
                with_role(Role::Port)?,
                [with_role(Role::Date)?, with_role(Role::Time)?]
                    .into_iter()
                    .flatten()
                    .collect(),
            ),
            [address, time] => (address, None, vec![time]),
            [address, port, ref time @ ..] => (address, Some(port), time.to_vec()),
            [_] => return Err(lacks("time")),
        };
        Ok(Self {
            address,
            port,
            zone: with_role(Role::Zone)?.filter(|zone| !time.contains(zone)),
            is_utc: time.iter().any(|&at| says_utc(&header[at])),
            count: header.len(),
            time: Some(time)
                .filter(|time| !time.is_empty())
                .ok_or_else(|| lacks("time"))?,
        })
    }

    pub(super) fn read(
        &self,
        cells: &[String],
        hints: &ListHints,
    ) -> Result<(SocketAddrV4, SystemTime)> {
        if cells.iter().skip(self.count).any(|cell| !cell.is_empty()) {
            return Err(Error::Invalid(
                "the line has more cells than the header".into(),
            ));
        }
        let cell = |at: usize| cells.get(at).map_or("", |cell| cells::unwrapped(cell));
        let end = cells::end(cell(self.address), self.port.map_or("", cell))?;
        let time: Vec<_> = self.time.iter().map(|&at| cell(at)).collect();
        let named = self.zone.map(cell).filter(|zone| !zone.is_empty());
        if let Some(other) = named.filter(|&zone| self.is_utc && !cells::is_utc(zone)) {
            return Err(Error::Invalid(format!(
                "the header says UTC, and the line says {}",
                quoted(other)
            )));
        }
        let zone = named
            .or(self.is_utc.then_some("UTC"))
            .or(hints.zone.as_deref());
        Ok((end, cells::time(&time.join(" "), zone, hints.date_order)?))
    }
}

/// `UTC+1` is another zone.
fn says_utc(name: &str) -> bool {
    mentions(name, &["utc", "gmt"]) && !name.contains(|letter: char| letter.is_ascii_digit())
}

/// Reads a line of a list without a header, by what its cells look like.
pub(super) fn read_unnamed(
    cells: &[String],
    hints: &ListHints,
) -> Result<(SocketAddrV4, SystemTime)> {
    let cells = cells.iter().map(|cell| cells::unwrapped(cell));
    let (addresses, others): (Vec<_>, Vec<_>) =
        cells.partition(|cell| cells::address(cell).is_ok());
    let (ports, others): (Vec<_>, Vec<_>) = others
        .into_iter()
        .partition(|cell| cell.parse::<u16>().is_ok());
    let fault = |cause: &str| {
        Err(Error::Invalid(format!(
            "the line has {cause}. Give the list a header"
        )))
    };
    let end = match (&addresses[..], &ports[..]) {
        ([], _) => return Err(Error::Invalid("the line has no IPv4 address".into())),
        ([address], []) => cells::end(address, "")?,
        ([address], [port]) => cells::end(address, port)?,
        ([_], _) => return fault("several numbers that could be the port"),
        _ => return fault("several addresses"),
    };
    let time: Vec<_> = others
        .into_iter()
        .filter(|cell| cells::may_be_of_a_time(cell))
        .collect();
    Ok((
        end,
        cells::time(&time.join(" "), hints.zone.as_deref(), hints.date_order)?,
    ))
}
