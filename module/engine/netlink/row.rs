// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Rows on the wire.

use core::fmt;

use super::attr::{Attrs, Full, Indexed, ReadError, Writer};
use super::{Attr, RowAttr};
use crate::engine::ports::{Form, FormError, PortSet, Run};
use crate::engine::prefix::HOST_LEN;
use crate::engine::profiles::ProfileName;
use crate::engine::table::row::{Row, RowError, Selector};
use crate::engine::verdict::misses::Miss;

type RowAttrs<'a> = Indexed<'a, { RowAttr::ALL.len() + 1 }>;

/// Why attributes do not make a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// An attribute is missing or unreadable.
    Read(ReadError),
    /// The attributes give no port set, or more than one.
    NotOnePortSet,
    /// The port set is not valid.
    Ports(FormError),
    /// The row is not valid.
    Row(RowError),
}

impl From<ReadError> for Error {
    fn from(error: ReadError) -> Self {
        Self::Read(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Read(error) => error.fmt(f),
            Self::NotOnePortSet => {
                f.write_str("give one of all-ports, port-min, psid and port-mask")
            }
            Self::Ports(error) => error.fmt(f),
            Self::Row(error) => error.fmt(f),
        }
    }
}

/// Writes a row, and its label unless that is empty.
pub fn write(writer: &mut Writer<'_>, row: &Row, label: &[u8]) -> Result<(), Full> {
    let selector = Selector {
        prefix_len: Some(row.prefix_len).filter(|&len| len != HOST_LEN),
        ..row.into()
    };
    write_selector(writer, &selector)?;
    writer.put_some(RowAttr::Mode, row.mode)?;
    writer.put_some(RowAttr::Aftr, row.aftr)?;
    writer.put_some(RowAttr::Dynamic, row.is_dynamic.then_some(()))?;
    writer.put_some(RowAttr::Id, Some(label).filter(|label| !label.is_empty()))
}

/// Reads and checks a row, with its label and its profile.
pub fn read(attrs: Attrs<'_>) -> Result<(Row, &str, Option<ProfileName>), Error> {
    let attrs = &RowAttrs::new(attrs);
    let row = Row {
        b4: attrs.require(RowAttr::Ipv6)?,
        prefix_len: attrs.get(RowAttr::PrefixLen)?.unwrap_or(HOST_LEN),
        ipv4: attrs.require(RowAttr::Ipv4)?,
        ports: read_ports(attrs)?.ok_or(Error::NotOnePortSet)?,
        mode: attrs.get(RowAttr::Mode)?,
        aftr: attrs.get(RowAttr::Aftr)?,
        is_dynamic: attrs.has(RowAttr::Dynamic),
    };
    let label = attrs.get(RowAttr::Id)?.unwrap_or_default();
    row.check(label).map_err(Error::Row)?;
    Ok((row, label, attrs.get(RowAttr::Profile)?))
}

/// Writes a selector, which is a row with parts left out.
pub fn write_selector(writer: &mut Writer<'_>, selector: &Selector) -> Result<(), Full> {
    writer.put(RowAttr::Ipv6, selector.b4)?;
    writer.put_some(RowAttr::PrefixLen, selector.prefix_len)?;
    writer.put_some(RowAttr::Ipv4, selector.ipv4)?;
    selector
        .ports
        .map_or(Ok(()), |ports| write_ports(writer, ports))
}

/// Reads a selector.
pub fn read_selector(attrs: Attrs<'_>) -> Result<Selector, Error> {
    let attrs = &RowAttrs::new(attrs);
    Ok(Selector {
        b4: attrs.require(RowAttr::Ipv6)?,
        prefix_len: attrs.get(RowAttr::PrefixLen)?,
        ipv4: attrs.get(RowAttr::Ipv4)?,
        ports: read_ports(attrs)?,
    })
}

/// Writes what a packet wanted a row for.
pub fn write_miss(writer: &mut Writer<'_>, miss: Miss) -> Result<(), Full> {
    match miss {
        Miss::B4(b4) => writer.put(Attr::Ipv6, b4),
        Miss::Port(ipv4, port) => {
            writer.put(Attr::Ipv4, ipv4)?;
            writer.put(Attr::Port, port)
        }
    }
}

/// Reads what a packet wanted a row for.
pub fn read_miss(attrs: Attrs<'_>) -> Result<Miss, ReadError> {
    Ok(match attrs.get(Attr::Ipv6)? {
        Some(b4) => Miss::B4(b4),
        None => Miss::Port(attrs.require(Attr::Ipv4)?, attrs.require(Attr::Port)?),
    })
}

fn write_ports(writer: &mut Writer<'_>, ports: PortSet) -> Result<(), Full> {
    match ports.form() {
        Form::All => writer.put(RowAttr::AllPorts, ()),
        Form::Range(run) => {
            writer.put(RowAttr::PortMin, run.first)?;
            writer.put(RowAttr::PortMax, run.last)
        }
        Form::Psid {
            psid,
            length,
            offset,
        } => {
            writer.put(RowAttr::Psid, psid)?;
            writer.put(RowAttr::PsidLen, length)?;
            writer.put(RowAttr::PsidOffset, offset)
        }
        Form::Mask { mask, value } => {
            writer.put(RowAttr::PortMask, mask)?;
            writer.put(RowAttr::PortValue, value)
        }
    }
}

fn read_ports(attrs: &RowAttrs<'_>) -> Result<Option<PortSet>, Error> {
    use RowAttr::*;
    // Any attribute of a form stands for the form, so that none is silently ignored.
    let forms: [&[RowAttr]; 4] = [
        &[AllPorts],
        &[PortMin, PortMax],
        &[Psid, PsidLen, PsidOffset],
        &[PortMask, PortValue],
    ];
    let forms = forms
        .into_iter()
        .filter(|form| form.iter().any(|&attr| attrs.has(attr)));
    let mut forms = forms.filter_map(|form| form.first().copied());
    let Some(first) = forms.next() else {
        return Ok(None);
    };
    let form = match first {
        _ if forms.next().is_some() => return Err(Error::NotOnePortSet),
        PortMin => Form::Range(Run {
            first: attrs.require(PortMin)?,
            last: attrs.require(PortMax)?,
        }),
        Psid => Form::Psid {
            psid: attrs.require(Psid)?,
            length: attrs.require(PsidLen)?,
            offset: attrs.get(PsidOffset)?.unwrap_or(0),
        },
        PortMask => Form::Mask {
            mask: attrs.require(PortMask)?,
            value: attrs.require(PortValue)?,
        },
        _ => Form::All,
    };
    PortSet::new(form).map(Some).map_err(Error::Ports)
}
