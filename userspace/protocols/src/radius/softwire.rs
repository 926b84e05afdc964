// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The lw4o6 part of Softwire46-Configuration (RFC 8658).

use std::net::Ipv6Addr;

use sdaftr_engine::ports::PortSet;

use super::{attribute, Attributes};
use crate::fields::{exactly, psid_set, Softwire};

const CONFIGURATION: u8 = 9;
const LW4O6: u8 = 3;
const BORDER_ROUTER: u8 = 6;
const BINDING: u8 = 8;
const PORT_PARAMETERS: u8 = 9;
const IPV4_ADDRESS: u8 = 13;
const IPV6_PREFIX: u8 = 14;
const PSID_OFFSET: u8 = 15;
const PSID_LEN: u8 = 16;
const PSID: u8 = 17;

const MALFORMED: &str = "its Softwire46-Configuration is malformed";

/// What a server gives a subscriber.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Configuration {
    /// The AFTRs that are to serve the subscriber.
    pub aftrs: Vec<Ipv6Addr>,
    /// The subscriber's binding.
    pub softwire: Softwire,
}

impl Configuration {
    /// Whether the value of an extended attribute has a part of this configuration, and nothing else.
    pub fn is_in(value: &[u8]) -> bool {
        let mechanisms = value.strip_prefix(&[CONFIGURATION]).map(Attributes::split);
        mechanisms.is_some_and(|tlvs| {
            tlvs.iter()
                .flat_map(|tlvs| &tlvs.0)
                .all(|tlv| tlv.0 == LW4O6)
        })
    }

    /// Finds the configuration among a packet's attributes. An error says what is wrong with the
    /// packet.
    pub fn read(attributes: &Attributes) -> Result<Option<Self>, &'static str> {
        let parts = attributes.all(attribute::EXTENDED);
        let mechanisms = join(parts.filter_map(|value| value.strip_prefix(&[CONFIGURATION])))?;
        let lw4o6 = join(mechanisms.all(LW4O6))?;
        if lw4o6.0.is_empty() {
            return Ok(None);
        }
        let (binding, ports) = (join(lw4o6.all(BINDING))?, join(lw4o6.all(PORT_PARAMETERS))?);
        if [IPV4_ADDRESS, IPV6_PREFIX].map(|kind| binding.all(kind).count()) != [1, 1] {
            return Err("it needs one Softwire46-IPv4-Address and one Softwire46-Bind-IPv6-Prefix");
        }
        let softwire = Softwire {
            prefix: binding.prefix(IPV6_PREFIX).ok_or(MALFORMED)?,
            ipv4: binding
                .first(IPV4_ADDRESS)
                .and_then(exactly::<_, 4>)
                .ok_or(MALFORMED)?,
            ports: lw4o6
                .first(PORT_PARAMETERS)
                .map(|_| read_ports(&ports))
                .transpose()?,
        };
        let aftrs: Option<_> = lw4o6.all(BORDER_ROUTER).map(exactly::<_, 16>).collect();
        Ok(Some(Self {
            aftrs: aftrs.ok_or(MALFORMED)?,
            softwire,
        }))
    }
}

/// The TLVs of several containers, since FreeRADIUS can give each TLV one of its own.
fn join<'a>(containers: impl Iterator<Item = &'a [u8]>) -> Result<Attributes, &'static str> {
    let split: Option<Vec<_>> = containers
        .map(|value| Some(Attributes::split(value)?.0))
        .collect();
    Ok(Attributes(split.ok_or(MALFORMED)?.concat()))
}

fn read_ports(tlvs: &Attributes) -> Result<PortSet, &'static str> {
    let read = || {
        let offset = tlvs
            .first(PSID_OFFSET)
            .map_or(Some(0), |_| tlvs.integer(PSID_OFFSET))?;
        let (length, aligned) = (
            tlvs.integer(PSID_LEN)?,
            u16::try_from(tlvs.integer(PSID)?).ok()?,
        );
        Some((
            psid_set(offset.try_into().ok()?, length.try_into().ok()?, aligned)?,
            length,
            aligned,
        ))
    };
    match read().ok_or("its PSID, length and offset are not all there, or do not fit a port")? {
        // A PSID that was written as the plain number would be taken for another subscriber's.
        (_, length @ 1..16, aligned) if aligned << length != 0 => {
            Err("its Softwire46-PSID has bits beyond its length; write it left-aligned in 16 bits")
        }
        (ports, ..) => Ok(ports),
    }
}
