// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device's options on the wire.

use super::attr::{Attrs, Full, ReadError, Writer};
use super::SettingsAttr::*;
use crate::engine::settings::Settings;

/// Writes every option.
pub fn write(writer: &mut Writer<'_>, settings: &Settings) -> Result<(), Full> {
    writer.put_some(Local, settings.local)?;
    writer.put(IcmpType, settings.icmp_type)?;
    writer.put(ErrorRate, settings.error_rate)?;
    writer.put(DeviceErrorRate, settings.device_error_rate)
}

/// The `old` options, with those in `attrs` changed. They are not yet checked.
pub fn read(attrs: Attrs<'_>, old: &Settings) -> Result<Settings, ReadError> {
    Ok(Settings {
        local: attrs.get(Local)?.or(old.local),
        icmp_type: attrs.get(IcmpType)?.unwrap_or(old.icmp_type),
        error_rate: attrs.get(ErrorRate)?.unwrap_or(old.error_rate),
        device_error_rate: attrs.get(DeviceErrorRate)?.unwrap_or(old.device_error_rate),
    })
}
