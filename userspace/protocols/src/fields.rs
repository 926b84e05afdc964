// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The fields that DHCP and RADIUS encode alike.

use std::net::{Ipv4Addr, Ipv6Addr};

use sdaftr_engine::ports::{Form, PortSet};
use sdaftr_engine::prefix::{address_of, Prefix, HOST_LEN};

use crate::map::Version;

/// A subscriber's binding, in lw4o6 or MAP-E.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Softwire {
    /// The prefix in which the B4's address lies.
    pub prefix: Prefix,
    /// The public address.
    pub ipv4: Ipv4Addr,
    /// The ports, if they are given.
    pub ports: Option<PortSet>,
}

impl Softwire {
    /// The ports, which are all of them unless some are given.
    pub fn ports_or_all(&self) -> PortSet {
        self.ports.unwrap_or(PortSet::ALL)
    }

    /// The B4's address: the prefix padded with zeros, then the IPv4 address and the PSID (RFC 7596,
    /// section 5.1, and RFC 7597, section 6).
    pub fn b4(&self, version: Version) -> Ipv6Addr {
        let psid = match self.ports_or_all().form() {
            Form::Psid { psid, .. } => psid,
            _ => 0,
        };
        let interface = (u64::from(self.ipv4.to_bits()) << 16) | u64::from(psid);
        address_of(self.prefix.with_host(match version {
            Version::Rfc7597 => [0, interface],
            Version::Draft03 => [0, interface << 8],
        }))
    }
}

/// Takes `N` bytes off the front.
pub(crate) fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (taken, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*taken)
}

/// Takes a number of bytes off the front that is known only at run time.
pub(crate) fn take_slice<'a>(bytes: &mut &'a [u8], len: usize) -> Option<&'a [u8]> {
    let (taken, rest) = bytes.split_at_checked(len)?;
    *bytes = rest;
    Some(taken)
}

/// The value, if it has exactly the type's size.
pub(crate) fn exactly<T: From<[u8; N]>, const N: usize>(value: &[u8]) -> Option<T> {
    <[u8; N]>::try_from(value).ok().map(T::from)
}

/// Takes a length in bits, and the bytes that hold so many.
pub(crate) fn take_prefix(bytes: &mut &[u8]) -> Option<Prefix> {
    let [len] = take(bytes).filter(|&[len]| len <= HOST_LEN)?;
    let mut octets = [0; 16];
    let given = take_slice(bytes, usize::from(len).div_ceil(8))?;
    octets.get_mut(..given.len())?.copy_from_slice(given);
    Some(Prefix::new(Ipv6Addr::from(octets), len))
}

/// The set of a PSID that is written left-aligned (RFC 7598, section 4.5).
pub(crate) fn psid_set(offset: u8, length: u8, aligned: u16) -> Option<PortSet> {
    let form = match length {
        0 => Form::All,
        _ => Form::Psid {
            psid: aligned >> 16u8.checked_sub(length)?,
            length,
            offset,
        },
    };
    PortSet::new(form).ok()
}

/// The set of a PSID, from the four bytes that both versions of DHCP use.
pub(crate) fn read_psid(value: &[u8]) -> Option<PortSet> {
    let [offset, length, high, low] = value.try_into().ok()?;
    psid_set(offset, length, u16::from_be_bytes([high, low]))
}
