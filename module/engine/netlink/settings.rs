// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device's options on the wire.

use super::attr::{Attrs, Full, ReadError, Writer};
use super::SettingsAttr::{self, *};
use crate::engine::settings::Settings;

/// The `icmp-type` that stands for none. As a type it is the echo reply's.
pub const ICMP_TYPE_NONE: u8 = 0;

/// Writes every option.
pub fn write(writer: &mut Writer<'_>, settings: &Settings) -> Result<(), Full> {
    writer.put_some(Local, settings.local)?;
    writer.put(IcmpType, settings.icmp_type.unwrap_or(ICMP_TYPE_NONE))?;
    writer.put(ErrorRate, settings.error_rate)?;
    writer.put(DeviceErrorRate, settings.device_error_rate)?;
    writer.put(PathMtu, settings.path_mtu)?;
    writer.put(Df, u8::from(settings.reject_df))?;
    writer.put(MssClamp, settings.mss_clamp)?;
    writer.put(Hairpin, u8::from(settings.hairpin))?;
    writer.put(ReassemblyMemory, settings.reassembly_memory)?;
    writer.put(ReassemblyTimeout, settings.reassembly_timeout)
}

/// The `old` options, with those in `attrs` changed. They are not yet checked.
pub fn read(attrs: Attrs<'_>, old: &Settings) -> Result<Settings, ReadError> {
    let number = |option: SettingsAttr, old: u32| Ok(attrs.get(option)?.unwrap_or(old));
    let switch = |option: SettingsAttr, old: bool| match attrs.get::<u8>(option)? {
        None => Ok(old),
        Some(value @ (0 | 1)) => Ok(value == 1),
        Some(_) => Err(ReadError::Invalid(option.name())),
    };
    let icmp_type = attrs.get(IcmpType)?.or(old.icmp_type);
    Ok(Settings {
        local: attrs.get(Local)?.or(old.local),
        icmp_type: icmp_type.filter(|&kind| kind != ICMP_TYPE_NONE),
        error_rate: number(ErrorRate, old.error_rate)?,
        device_error_rate: number(DeviceErrorRate, old.device_error_rate)?,
        path_mtu: number(PathMtu, old.path_mtu)?,
        reject_df: switch(Df, old.reject_df)?,
        mss_clamp: number(MssClamp, old.mss_clamp)?,
        hairpin: switch(Hairpin, old.hairpin)?,
        reassembly_memory: number(ReassemblyMemory, old.reassembly_memory)?,
        reassembly_timeout: number(ReassemblyTimeout, old.reassembly_timeout)?,
    })
}
