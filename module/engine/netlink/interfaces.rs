// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The options that name interfaces, on the wire. Their attributes lie among those of the other
//! options.

use super::attr::{Attrs, Bytes, Full, ReadError, Writer};
use super::{InterfaceListAttr, SettingsAttr};
use crate::engine::settings::interfaces::{Interfaces, Name, Names};

/// Writes all three options.
pub fn write(writer: &mut Writer<'_>, interfaces: &Interfaces) -> Result<(), Full> {
    write_names(writer, SettingsAttr::FastAccess, &interfaces.fast_access)?;
    write_names(
        writer,
        SettingsAttr::FastInternet,
        &interfaces.fast_internet,
    )?;
    let underlay = interfaces.underlay.unwrap_or_default();
    writer.put(SettingsAttr::Underlay, underlay.as_bytes())
}

/// Writes `fast-access` or `fast-internet`.
pub fn write_names(
    writer: &mut Writer<'_>,
    option: SettingsAttr,
    names: &Names,
) -> Result<(), Full> {
    writer.nest(option, |writer| {
        let mut names = names.as_slice().iter();
        names.try_for_each(|name| writer.put(InterfaceListAttr::Name, name.as_bytes()))
    })
}

/// Whether `attrs` has any of the three options.
pub fn are_among(attrs: Attrs<'_>) -> bool {
    use SettingsAttr::*;
    attrs.has(FastAccess) || attrs.has(FastInternet) || attrs.has(Underlay)
}

/// Changes the options that `attrs` has. After an error, some may have changed.
pub fn read_into(attrs: Attrs<'_>, interfaces: &mut Interfaces) -> Result<(), ReadError> {
    for (option, names) in [
        (SettingsAttr::FastAccess, &mut interfaces.fast_access),
        (SettingsAttr::FastInternet, &mut interfaces.fast_internet),
    ] {
        let Some(list) = attrs.get::<Attrs<'_>>(option)? else {
            continue;
        };
        *names = Names::default();
        for text in list.all(InterfaceListAttr::Name) {
            let added = name_in(text?).and_then(|name| names.add(name));
            added.ok_or(ReadError::Invalid(option.name()))?;
        }
    }
    let invalid = ReadError::Invalid(SettingsAttr::Underlay.name());
    match attrs.get(SettingsAttr::Underlay)? {
        None => {}
        Some(Bytes([0])) => interfaces.underlay = None,
        Some(text) => interfaces.underlay = Some(name_in(text).ok_or(invalid)?),
    }
    Ok(())
}

/// An interface's name need not be UTF-8.
fn name_in(Bytes(text): Bytes<'_>) -> Option<Name> {
    Name::new(text.strip_suffix(&[0])?)
}
