// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Port sets as text, and as PSIDs.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

use sdaftr_engine::ports::{Form, PortSet, Run, Shape};

use crate::error::{quoted, Error};
use crate::plain::Plain;
use crate::words::trimmed;

/// A set of ports: `1000-1999`, `all`, `psid=52/8`, `psid=52/8/6` or `mask=0x4aa0/0x4220`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports(#[doc(hidden)] pub PortSet);

impl Ports {
    /// The lowest member.
    pub fn first(self) -> u16 {
        self.0.shape().first()
    }

    /// Whether the port is a member.
    pub fn contains(self, port: u16) -> bool {
        self.0.shape().contains(port)
    }
}

impl FromStr for Ports {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if let Some(run) = Plain::whole(text, Plain::run) {
            return Ok(Self(run.into()));
        }
        parse_form(&with_plain_dashes(trimmed(text)))
            .and_then(|form| PortSet::new(form).map_err(|error| error.to_string()))
            .map(Self)
            .map_err(|cause| Error::Invalid(format!("ports {}: {cause}", quoted(text))))
    }
}

impl fmt::Display for Ports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.form() {
            Form::All => f.write_str("all"),
            Form::Range(Run { first, last }) => write!(f, "{first}-{last}"),
            Form::Psid {
                psid,
                length,
                offset: 0,
            } => write!(f, "psid={psid}/{length}"),
            Form::Psid {
                psid,
                length,
                offset,
            } => write!(f, "psid={psid}/{length}/{offset}"),
            Form::Mask { mask, value } => write!(f, "mask={mask:#06x}/{value:#06x}"),
        }
    }
}

impl serde::Serialize for Ports {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// The PSID that has the same ports as a set, however the set is written. Every port makes `all`.
pub fn as_psid(ports: PortSet) -> Option<PortSet> {
    let shape = ports.shape();
    let (length, offset) = match (ports.form(), shape) {
        (Form::Psid { .. }, _) => return Some(ports),
        (_, Shape::Range(_)) => (16 - shape.size().trailing_zeros() as u8, 0),
        (_, Shape::Masked { mask, .. }) => (mask.count_ones() as u8, mask.leading_zeros() as u8),
    };
    let psid = (u32::from(shape.first()) >> (16 - length - offset)) & ((1 << length) - 1);
    let form = Form::Psid {
        psid: psid as u16,
        length,
        offset,
    };
    PortSet::new(form).ok().filter(|psid| psid.shape() == shape)
}

/// Puts back the hyphen that word processors and web pages replace between numbers.
fn with_plain_dashes(text: &str) -> Cow<'_, str> {
    let is_dash = |c| {
        matches!(
            c,
            '\u{2010}'..='\u{2015}' | '\u{2212}' | '\u{fe63}' | '\u{ff0d}'
        )
    };
    match text.is_ascii() {
        true => text.into(),
        false => text.replace(is_dash, "-").into(),
    }
}

fn parse_form(text: &str) -> Result<Form, String> {
    let split = |mark| {
        text.bytes()
            .position(|byte| byte == mark)
            .map(|at| (&text[..at], &text[at + 1..]))
    };
    if let Some((kind, numbers)) = split(b'=') {
        let mut numbers = numbers.split('/');
        let numbers = [(); 4].map(|()| numbers.next());
        if kind.trim().eq_ignore_ascii_case("psid") {
            return parse_psid(numbers);
        } else if kind.trim().eq_ignore_ascii_case("mask") {
            return parse_mask(numbers);
        }
    } else if let Some((first, last)) = split(b'-') {
        let (first, last) = (
            number(first, "a port", u16::MAX)?,
            number(last, "a port", u16::MAX)?,
        );
        return Ok(Form::Range(Run { first, last }));
    } else if text.eq_ignore_ascii_case("all") {
        return Ok(Form::All);
    } else if let Ok(port) = text.parse::<u16>() {
        // A lone number could be a port, a PSID, or a range that a spreadsheet took for a date.
        return Err(format!(
            "a lone number is ambiguous; for one port, write {port}-{port}"
        ));
    }
    Err("write FIRST-LAST, all, psid=PSID/LENGTH[/OFFSET] or mask=MASK/VALUE".into())
}

fn parse_psid(numbers: [Option<&str>; 4]) -> Result<Form, String> {
    let [Some(psid), Some(length), offset, None] = numbers else {
        return Err("write psid=PSID/LENGTH or psid=PSID/LENGTH/OFFSET".into());
    };
    Ok(Form::Psid {
        psid: number(psid, "a PSID", u16::MAX)?,
        length: number(length, "a PSID's length", 16)? as u8,
        offset: number(offset.unwrap_or("0"), "a PSID's offset", 16)? as u8,
    })
}

fn parse_mask(numbers: [Option<&str>; 4]) -> Result<Form, String> {
    let [Some(mask), Some(value), None, None] = numbers else {
        return Err("write mask=MASK/VALUE".into());
    };
    Ok(Form::Mask {
        mask: number(mask, "a mask", u16::MAX)?,
        value: number(value, "a mask's value", u16::MAX)?,
    })
}

/// Parses a decimal number, or a hexadecimal one after `0x`.
fn number(text: &str, what: &str, max: u16) -> Result<u16, String> {
    let text = trimmed(text);
    let (digits, radix) = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => (digits, 16),
        None => (text, 10),
    };
    let value = if radix == 10 {
        digits.parse()
    } else {
        u16::from_str_radix(digits, radix)
    };
    value
        .ok()
        .filter(|&value| value <= max && !digits.starts_with('+'))
        .ok_or_else(|| format!("{what} is a number from 0 to {max}, not {}", quoted(text)))
}
