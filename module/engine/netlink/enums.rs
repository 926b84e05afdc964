// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The engine's enumerations on the wire.

use super::attr::{Decode, Encode, Full, Writer};
use crate::engine::counters::Reason;
use crate::engine::packet::Protocol;
use crate::engine::{nat, settings};

/// Lets enumerations be read and written as their numbers.
macro_rules! by_number {
    ($($type:ty: $repr:ty),*) => {$(
        impl Decode<'_> for $type {
            fn decode(payload: &[u8]) -> Option<Self> {
                Self::from_number(<$repr>::decode(payload)?)
            }
        }

        impl Encode for $type {
            fn encode(&self, writer: &mut Writer<'_>) -> Result<(), Full> {
                self.number().encode(writer)
            }
        }
    )*};
}

by_number!(settings::Mode: u8, nat::pcp::Denial: u32, nat::Kind: u32, nat::List: u32, super::LoadAction: u32);
by_number!(settings::Pair: u8, settings::FlowLogging: u8, nat::Share: u32, Reason: u32);
by_number!(nat::transfer::Scope: u32, nat::transfer::Count: u32);

impl Decode<'_> for Protocol {
    fn decode(payload: &[u8]) -> Option<Self> {
        Self::of_mapping(u8::decode(payload)?)
    }
}

impl Encode for Protocol {
    fn encode(&self, writer: &mut Writer<'_>) -> Result<(), Full> {
        self.number().encode(writer)
    }
}
