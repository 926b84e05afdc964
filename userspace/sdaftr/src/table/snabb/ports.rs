// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The ports that Snabb gives a softwire.
//!
//! Snabb finds a port's PSID as RFC 7597 does, with `reserved-ports-bit-count` as the offset. But it
//! keeps back the ports below 2^offset, where the RFC keeps back those below 2^(16 - offset).

use std::fmt;

use sdaftr_engine::ports::{Form, PortSet, Run};

/// The offset that MAP has by default, and that CPEs are commonly given.
const MAP_OFFSET: u8 = 6;

/// The `port-set` of an address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Sharing {
    length: u8,
    offset: u8,
}

/// A softwire's ports, as the sets of as many rows.
pub(super) struct Held {
    pub(super) sets: Vec<PortSet>,
    pub(super) warning: Option<Warning>,
}

pub(super) enum Warning {
    /// No port has this PSID.
    Dead(u16),
    /// Snabb would also pass these system ports.
    LeftOut(Run),
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Dead(psid) => write!(
                f,
                "warning: no port has the psid {psid} in this port-set, so the softwire is left \
                 out. It carries nothing in Snabb either"
            ),
            Self::LeftOut(Run { first, last }) => write!(
                f,
                "warning: reserved-ports-bit-count {MAP_OFFSET} is read as the offset of RFC 7597. \
                 Snabb would also pass the ports {first}-{last}, which need a row of their own"
            ),
        }
    }
}

impl Sharing {
    pub(super) fn new(
        length: u16,
        offset: Option<u16>,
        shift: Option<u16>,
    ) -> Result<Self, String> {
        let offset = offset.unwrap_or(0);
        match 16u16.checked_sub(length.saturating_add(offset)) {
            None => Err("psid-length and reserved-ports-bit-count exceed 16 bits".into()),
            Some(rest) if shift.is_some_and(|shift| shift != rest) => {
                Err("psid-length, reserved-ports-bit-count and shift must add up to 16".into())
            }
            Some(_) => Ok(Self {
                length: length as u8,
                offset: offset as u8,
            }),
        }
    }

    pub(super) fn held_by(self, psid: u16) -> Result<Held, String> {
        let Self { length, offset } = self;
        let held = |sets, warning| Ok(Held { sets, warning });
        if offset > 0 && u32::from(psid) == 1 << length {
            return Err(format!(
                "psid {psid} is beyond psid-length, and Snabb would give it the reserved ports"
            ));
        }
        let form = Form::Psid {
            psid,
            length,
            offset,
        };
        let Some(of_rfc) = PortSet::new(form).ok().filter(|_| offset < 16) else {
            return held(Vec::new(), Some(Warning::Dead(psid)));
        };
        if offset == 0 {
            return held(vec![of_rfc], None);
        }
        let (lowest, shift) = (1u16 << offset, 16 - length - offset);
        let (mask, value) = (((1u16 << length) - 1) << shift, psid << shift);
        // The RFC always leaves out the PSID's lowest run.
        let lowest_run = Run {
            first: value.max(lowest),
            last: value | ((1 << shift) - 1),
        };
        let masked = |mask, value| PortSet::new(Form::Mask { mask, value }).ok();
        let sets = match offset {
            _ if length == 0 => vec![Run {
                first: lowest,
                last: u16::MAX,
            }
            .into()],
            // Each set has the ports whose highest bit is one of those that Snabb allows.
            9.. => (offset..16)
                .filter_map(|bit| masked(mask | u16::MAX << bit, value | 1 << bit))
                .collect(),
            _ if lowest_run.last < lowest => vec![of_rfc],
            // A CPE that has this offset uses no system port. The PSID's form also lets DHCP name the
            // set, and keeps the meaning that release 0.1.0 gave such files.
            MAP_OFFSET => return held(vec![of_rfc], Some(Warning::LeftOut(lowest_run))),
            _ if value >= lowest => masked(mask, value).into_iter().collect(),
            _ => vec![of_rfc, lowest_run.into()],
        };
        held(sets, None)
    }
}
