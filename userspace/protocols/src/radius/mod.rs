// SPDX-License-Identifier: GPL-2.0 OR MIT

//! RADIUS packets (RFC 2865, 2866, 3579 and 5176). All but those of accounting must have a
//! Message-Authenticator.
//!
//! The published RADIUS crates support neither the Message-Authenticator nor the extended
//! attributes of RFC 6929.

pub mod accounting;
pub mod softwire;

use std::fmt;
use std::net::Ipv6Addr;

use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use sdaftr_engine::prefix::Prefix;

use crate::fields::{exactly, take, take_prefix, take_slice};

/// The most bytes in a packet.
pub const MAX_LEN: usize = 4096;

const HEADER_LEN: usize = 20;

/// The types of packet.
#[allow(missing_docs, reason = "the names are those of the RFCs")]
pub mod code {
    pub const ACCESS_REQUEST: u8 = 1;
    pub const ACCESS_ACCEPT: u8 = 2;
    pub const ACCESS_REJECT: u8 = 3;
    pub const ACCOUNTING_REQUEST: u8 = 4;
    pub const ACCOUNTING_RESPONSE: u8 = 5;
    pub const DISCONNECT_REQUEST: u8 = 40;
    pub const DISCONNECT_ACK: u8 = 41;
    pub const DISCONNECT_NAK: u8 = 42;
    pub const COA_REQUEST: u8 = 43;
    pub const COA_ACK: u8 = 44;
    pub const COA_NAK: u8 = 45;
}

/// The types of attribute.
#[allow(missing_docs, reason = "the names are those of the RFCs")]
pub mod attribute {
    pub const USER_NAME: u8 = 1;
    pub const USER_PASSWORD: u8 = 2;
    pub const NAS_IP_ADDRESS: u8 = 4;
    pub const NAS_PORT: u8 = 5;
    pub const SERVICE_TYPE: u8 = 6;
    pub const FRAMED_IP_ADDRESS: u8 = 8;
    pub const FILTER_ID: u8 = 11;
    pub const STATE: u8 = 24;
    pub const SESSION_TIMEOUT: u8 = 27;
    pub const NAS_IDENTIFIER: u8 = 32;
    pub const PROXY_STATE: u8 = 33;
    pub const ACCT_STATUS_TYPE: u8 = 40;
    pub const ACCT_DELAY_TIME: u8 = 41;
    pub const ACCT_SESSION_ID: u8 = 44;
    pub const ACCT_TERMINATE_CAUSE: u8 = 49;
    pub const EVENT_TIMESTAMP: u8 = 55;
    pub const MESSAGE_AUTHENTICATOR: u8 = 80;
    pub const NAS_IPV6_ADDRESS: u8 = 95;
    pub const FRAMED_IPV6_PREFIX: u8 = 97;
    pub const ERROR_CAUSE: u8 = 101;
    pub const DELEGATED_IPV6_PREFIX: u8 = 123;
    pub const FRAMED_IPV6_ADDRESS: u8 = 168;
    pub const EXTENDED: u8 = 241;
}

/// The field of the header that ties a reply to its request.
pub type Authenticator = [u8; 16];

/// A shared secret, which cannot be printed.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(pub Vec<u8>);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

impl Secret {
    /// The value of User-Password in the request with this authenticator.
    pub fn hide(&self, password: &[u8], mut previous: Authenticator) -> Vec<u8> {
        let hide_block = |block: &[u8]| {
            previous = Md5::new_with_prefix(&self.0)
                .chain_update(previous)
                .finalize()
                .into();
            previous
                .iter_mut()
                .zip(block)
                .for_each(|(key, byte)| *key ^= byte);
            previous
        };
        password.chunks(16).flat_map(hide_block).collect()
    }

    fn mac(&self, bytes: &[u8]) -> Option<Hmac<Md5>> {
        Some(Hmac::new_from_slice(&self.0).ok()?.chain_update(bytes))
    }

    fn digest(&self, bytes: &[u8]) -> Authenticator {
        Md5::new_with_prefix(bytes)
            .chain_update(&self.0)
            .finalize()
            .into()
    }
}

/// Attributes, or the TLVs inside one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Attributes(pub Vec<(u8, Vec<u8>)>);

impl Attributes {
    /// Reads attributes, if their lengths add up.
    pub fn split(mut bytes: &[u8]) -> Option<Self> {
        let mut attributes = Vec::new();
        while !bytes.is_empty() {
            let [kind, len] = take(&mut bytes)?;
            attributes.push((
                kind,
                take_slice(&mut bytes, len.checked_sub(2)?.into())?.to_vec(),
            ));
        }
        Some(Self(attributes))
    }

    /// The values of one type.
    pub fn all(&self, wanted: u8) -> impl Iterator<Item = &[u8]> {
        self.0
            .iter()
            .filter(move |(kind, _)| *kind == wanted)
            .map(|(_, value)| value.as_slice())
    }

    /// The first value of one type.
    pub fn first(&self, kind: u8) -> Option<&[u8]> {
        self.all(kind).next()
    }

    /// The first value of one type, as an integer.
    pub fn integer(&self, kind: u8) -> Option<u32> {
        exactly::<_, 4>(self.first(kind)?).map(u32::from_be_bytes)
    }

    /// The first value of one type, as an IPv6 address.
    pub fn ipv6(&self, kind: u8) -> Option<Ipv6Addr> {
        exactly::<_, 16>(self.first(kind)?)
    }

    /// The first value of one type, as an IPv6 prefix.
    pub fn prefix(&self, kind: u8) -> Option<Prefix> {
        read_prefix(self.first(kind)?)
    }
}

/// Reads a value that is an IPv6 prefix.
pub fn read_prefix(value: &[u8]) -> Option<Prefix> {
    take_prefix(&mut value.get(1..)?)
}

/// The value for an IPv6 prefix.
pub fn write_prefix(prefix: Prefix) -> Vec<u8> {
    [&[0, prefix.length()][..], &prefix.address().octets()].concat()
}

/// A packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    /// The packet's type.
    pub code: u8,
    /// The packet's identifier.
    pub id: u8,
    /// The authenticator of an Access-Request, or of the request that the packet answers.
    pub authenticator: Authenticator,
    /// The packet's attributes. Writing adds the Message-Authenticator, except in accounting.
    pub attributes: Attributes,
}

impl Packet {
    /// The signed packet, unless something is too long.
    pub fn write(&self, secret: &Secret) -> Option<Vec<u8>> {
        let mut packet = self.clone();
        if packet.is_accounting() {
            packet.authenticator = secret.digest(&packet.to_bytes()?);
            return packet.to_bytes();
        }
        // The Message-Authenticator goes first, so that no attribute before it can carry an MD5
        // collision (CVE-2024-3596).
        packet
            .attributes
            .0
            .insert(0, (attribute::MESSAGE_AUTHENTICATOR, vec![0; 16]));
        let mac = secret.mac(&packet.to_bytes()?)?.finalize().into_bytes();
        packet.attributes.0.first_mut()?.1 = mac.to_vec();
        if packet.code != code::ACCESS_REQUEST {
            packet.authenticator = secret.digest(&packet.to_bytes()?);
        }
        packet.to_bytes()
    }

    /// Reads a packet, if its signatures hold.
    ///
    /// `request` is the authenticator of the request that it answers. An Accounting, Disconnect or CoA
    /// request has zeros instead.
    pub fn read(mut bytes: &[u8], secret: &Secret, request: Authenticator) -> Option<Self> {
        let [code, id, high, low] = take(&mut bytes)?;
        let authenticator = take(&mut bytes)?;
        let len = usize::from(u16::from_be_bytes([high, low])).checked_sub(HEADER_LEN)?;
        let attributes = Attributes::split(bytes.get(..len)?)?;
        let mut packet = Self {
            code,
            id,
            authenticator: request,
            attributes,
        };
        let digest = secret.digest(&packet.to_bytes()?);

        if !packet.is_accounting() {
            let is_mac = |(kind, _): &&mut (u8, _)| *kind == attribute::MESSAGE_AUTHENTICATOR;
            let mac = std::mem::replace(
                &mut packet.attributes.0.iter_mut().find(is_mac)?.1,
                vec![0; 16],
            );
            secret.mac(&packet.to_bytes()?)?.verify_slice(&mac).ok()?;
        }
        (digest == authenticator).then_some(Self {
            authenticator,
            ..packet
        })
    }

    /// The authenticator of an accounting packet covers all of it, and BNGs send no other signature.
    fn is_accounting(&self) -> bool {
        matches!(
            self.code,
            code::ACCOUNTING_REQUEST | code::ACCOUNTING_RESPONSE
        )
    }

    fn to_bytes(&self) -> Option<Vec<u8>> {
        let mut body = Vec::new();
        for (kind, value) in &self.attributes.0 {
            body.extend(
                [*kind, u8::try_from(value.len() + 2).ok()?]
                    .iter()
                    .chain(value),
            );
        }
        let len = Some(HEADER_LEN + body.len()).filter(|&len| len <= MAX_LEN)? as u16;
        Some(
            [
                &[self.code, self.id][..],
                &len.to_be_bytes(),
                &self.authenticator,
                &body,
            ]
            .concat(),
        )
    }
}
