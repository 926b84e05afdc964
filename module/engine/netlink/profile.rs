// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Profiles on the wire.

use super::attr::{Attrs, Decode, Encode, Full, ReadError, Writer};
use super::ProfileAttr::*;
use crate::engine::profiles::{Profile, ProfileName};

impl Decode<'_> for ProfileName {
    fn decode(payload: &[u8]) -> Option<Self> {
        Self::new(payload.strip_suffix(&[0])?)
    }
}

impl Encode for ProfileName {
    fn encode(&self, writer: &mut Writer<'_>) -> Result<(), Full> {
        self.bytes().encode(writer)
    }
}

/// Writes a profile.
pub fn write(writer: &mut Writer<'_>, profile: &Profile) -> Result<(), Full> {
    writer.put(Name, profile.name)?;
    writer.put_some(MaxMappings, profile.max_mappings)?;
    writer.put_some(MaxBlocks, profile.max_blocks)?;
    writer.put_some(MaxReservations, profile.max_reservations)?;
    writer.put_some(RateUp, profile.rate_up)?;
    writer.put_some(RateDown, profile.rate_down)?;
    writer.put_some(Dscp, profile.dscp)
}

/// Reads a profile, without checking its options.
pub fn read(attrs: Attrs<'_>) -> Result<Profile, ReadError> {
    Ok(Profile {
        max_mappings: attrs.get(MaxMappings)?,
        max_blocks: attrs.get(MaxBlocks)?,
        max_reservations: attrs.get(MaxReservations)?,
        rate_up: attrs.get(RateUp)?,
        rate_down: attrs.get(RateDown)?,
        dscp: attrs.get(Dscp)?,
        ..Profile::named(attrs.require(Name)?)
    })
}
