// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One row of the table.

use core::fmt;
use core::net::{Ipv4Addr, Ipv6Addr};

use crate::engine::address;
use crate::engine::ports::{Form, PortSet};
use crate::engine::prefix::{address_of, Prefix, HOST_LEN};
use crate::engine::settings::Mode;

/// The most bytes in a row's label.
pub const MAX_LABEL_LEN: usize = 64;

/// A binding of RFC 7596: ports of an IPv4 address, and the B4 that has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row {
    /// The subscriber's end of the tunnel, as it was written.
    pub b4: Ipv6Addr,
    /// The number of leading bits of `b4` that identify the subscriber. The B4 may change the
    /// others.
    pub prefix_len: u8,
    /// The public address.
    pub ipv4: Ipv4Addr,
    /// The subscriber's ports of that address.
    pub ports: PortSet,
    /// The mode, if it is not the device's.
    pub mode: Option<Mode>,
    /// The AFTR's end of the tunnel, if it is not the device's `local`.
    pub aftr: Option<Ipv6Addr>,
    /// Whether the row was added on demand, so that a load leaves it in place.
    pub is_dynamic: bool,
}

/// Why a row is refused, whatever the other rows are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowError {
    /// An end of the tunnel is multicast or unspecified.
    NotUnicast(Ipv6Addr),
    /// The prefix length is 0, or more than an address has.
    PrefixLength(u8),
    /// The public address is of a kind that is never routed.
    NotRoutable(Ipv4Addr),
    /// The label is longer than [`MAX_LABEL_LEN`].
    LabelTooLong(usize),
    /// The label could drive a terminal, or break a line.
    ControlInLabel,
}

impl fmt::Display for RowError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NotUnicast(address) => write!(f, "{address} is not a unicast address"),
            Self::PrefixLength(len) => {
                write!(f, "a prefix length is from 1 to {HOST_LEN}, not {len}")
            }
            Self::NotRoutable(address) if address::is_tunnel_only(address) => {
                write!(
                    f,
                    "{address} is in 192.0.0.0/29, which never leaves a tunnel"
                )
            }
            Self::NotRoutable(address) => write!(f, "{address} is not a routable unicast address"),
            Self::LabelTooLong(len) => {
                write!(
                    f,
                    "the id has {len} bytes, and the limit is {MAX_LABEL_LEN}"
                )
            }
            Self::ControlInLabel => f.write_str("the id holds a control character"),
        }
    }
}

impl Row {
    /// Checks the row and its label, which is empty if it has none.
    pub fn check(&self, label: &str) -> Result<(), RowError> {
        let mut ends = [Some(self.b4), self.aftr].into_iter().flatten();
        if let Some(end) = ends.find(|&end| !address::is_tunnel_end(end)) {
            Err(RowError::NotUnicast(end))
        } else if !(1..=HOST_LEN).contains(&self.prefix_len) {
            Err(RowError::PrefixLength(self.prefix_len))
        } else if !address::is_routable(self.ipv4) {
            Err(RowError::NotRoutable(self.ipv4))
        } else if label.len() > MAX_LABEL_LEN {
            Err(RowError::LabelTooLong(label.len()))
        } else if label.chars().any(is_control) {
            Err(RowError::ControlInLabel)
        } else {
            Ok(())
        }
    }

    /// The prefix to which state and limits belong.
    pub fn subscriber(&self) -> Prefix {
        Prefix::new(self.b4, self.prefix_len)
    }

    /// The B4's address until another is learned. A bare prefix names one only with a PSID.
    pub fn configured_b4(&self) -> Option<Ipv6Addr> {
        let prefix = self.subscriber();
        match self.ports.form() {
            _ if self.prefix_len == HOST_LEN || prefix.address() != self.b4 => Some(self.b4),
            // The interface identifier holds the IPv4 address and the PSID (RFC 7596, section 5.1).
            Form::Psid { psid, .. } => {
                let interface = (u64::from(u32::from(self.ipv4)) << 16) | u64::from(psid);
                Some(address_of(prefix.with_host([0, interface])))
            }
            _ => None,
        }
    }

    /// Whether the rows are of two subscribers whose prefixes overlap.
    pub fn clashes_with(&self, other: &Self) -> bool {
        (self.b4, self.prefix_len) != (other.b4, other.prefix_len)
            && self.subscriber().overlaps(other.subscriber())
    }

    /// Whether the row gives away this port of this address.
    pub fn holds(&self, ipv4: Ipv4Addr, port: u16) -> bool {
        self.ipv4 == ipv4 && self.ports.shape().contains(port)
    }
}

/// Picks rows of one subscriber.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Selector {
    /// Any address of the subscriber.
    pub b4: Ipv6Addr,
    /// If set, the subscriber's prefix must have this length.
    pub prefix_len: Option<u8>,
    /// If set, only the rows on this address are picked.
    pub ipv4: Option<Ipv4Addr>,
    /// If set, only the row with these ports is picked, in whatever form they are written.
    pub ports: Option<PortSet>,
}

impl From<&Row> for Selector {
    fn from(row: &Row) -> Self {
        Self {
            b4: row.b4,
            prefix_len: Some(row.prefix_len),
            ipv4: Some(row.ipv4),
            ports: Some(row.ports),
        }
    }
}

impl Selector {
    /// Whether the row is among those picked.
    pub fn picks(&self, row: &Row) -> bool {
        row.subscriber().contains(self.b4)
            && self.prefix_len.map_or(true, |len| len == row.prefix_len)
            && self.ipv4.map_or(true, |ipv4| ipv4 == row.ipv4)
            && self
                .ports
                .map_or(true, |ports| ports.shape() == row.ports.shape())
    }
}

/// Replaces `char::is_control`, which in Rust 1.85 searches a table with code that can panic.
fn is_control(character: char) -> bool {
    matches!(character, '\0'..='\x1f' | '\x7f'..='\u{9f}')
}
