// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The mapping rules of MAP-E (RFC 7597, section 5), which the AFTR and the CPE both follow.
//!
//! A CPE's IPv6 prefix is the rule's IPv6 prefix followed by the *EA bits*. The first of those
//! complete the rule's IPv4 prefix, and the others are the PSID.

use std::net::{Ipv4Addr, Ipv6Addr};

use sdaftr_engine::ports::{Form, PortSet};
use sdaftr_engine::prefix::{Prefix, HOST_LEN};

use crate::Softwire;

const MAX_EA_LEN: u8 = 48;

/// The text of MAP that a network follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    /// RFC 7597.
    Rfc7597,
    /// draft-ietf-softwire-map-03, whose interface identifier has its fields one byte earlier.
    Draft03,
}

impl Version {
    /// Each version, with its name in configuration files.
    pub const NAMED: [(&str, Self); 2] = [("rfc7597", Self::Rfc7597), ("draft-03", Self::Draft03)];

    /// The PSID's offset in a rule that names none.
    pub fn default_offset(self) -> u8 {
        match self {
            Self::Rfc7597 => 6,
            Self::Draft03 => 4,
        }
    }
}

/// A mapping rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    /// The prefix in which the CPEs' prefixes lie.
    pub ipv6: Prefix,
    /// The public addresses.
    pub ipv4: Prefix,
    /// The number of EA bits.
    pub ea_len: u8,
    /// The PSID's offset.
    pub offset: u8,
    /// The ports, if they are given beside the rule, and do not follow from the EA bits.
    pub given_ports: Option<PortSet>,
}

impl Rule {
    /// The rule, if its lengths fit together.
    pub fn checked(self) -> Result<Self, &'static str> {
        if self.ea_len > MAX_EA_LEN {
            Err("it has more than 48 EA bits")
        } else if self.ipv6.length() + self.ea_len > HOST_LEN {
            Err("its IPv6 prefix and its EA bits exceed 128 bits")
        } else if self.psid_len().saturating_add(self.offset) > 16 {
            Err("its PSID and its offset exceed the 16 bits of a port")
        } else {
            Ok(self)
        }
    }

    /// The bits that the IPv4 prefix leaves open.
    fn suffix_len(&self) -> u8 {
        HOST_LEN - self.ipv4.length()
    }

    fn psid_len(&self) -> u8 {
        self.ea_len.saturating_sub(self.suffix_len())
    }

    /// The IPv4 addresses of each CPE. Too few EA bits leave it a prefix.
    pub fn addresses_of_each(&self) -> u64 {
        1 << self.suffix_len().saturating_sub(self.ea_len)
    }

    /// The length of a CPE's IPv6 prefix.
    pub fn end_user_len(&self) -> u8 {
        self.ipv6.length() + self.ea_len
    }

    /// The EA bits in an address of a CPE's prefix.
    pub fn ea_bits_of(&self, address: Ipv6Addr) -> u64 {
        let bits = address
            .to_bits()
            .checked_shr((HOST_LEN - self.end_user_len()).into());
        bits.unwrap_or(0) as u64 & ((1 << self.ea_len) - 1)
    }

    /// The prefix, the lowest IPv4 address and the ports of the CPE that has these EA bits.
    pub fn derive(&self, ea_bits: u64) -> Softwire {
        let (length, len) = (self.psid_len(), self.end_user_len());
        let embedded = u128::from(ea_bits).checked_shl((HOST_LEN - len).into());
        let suffix = (ea_bits >> length) * self.addresses_of_each();
        let psid = Form::Psid {
            psid: (ea_bits & ((1 << length) - 1)) as u16,
            length,
            offset: self.offset,
        };
        let derived = PortSet::new(psid).ok().filter(|_| length > 0);
        Softwire {
            prefix: Prefix::new(
                (self.ipv6.address().to_bits() | embedded.unwrap_or(0)).into(),
                len,
            ),
            ipv4: Ipv4Addr::from(self.ipv4.ipv4_range().start() | suffix as u32),
            ports: self.given_ports.or(derived),
        }
    }
}
