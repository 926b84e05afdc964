// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What an Accounting-Request (RFC 2866) says about a subscriber's session.

use std::net::{IpAddr, Ipv4Addr};

use sdaftr_engine::prefix::Prefix;

use super::{attribute, read_prefix, Attributes};
use crate::fields::exactly;

/// The values of Acct-Status-Type that concern an AFTR.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// A session has begun.
    Start,
    /// A session goes on.
    InterimUpdate,
    /// A session has ended.
    Stop,
    /// Accounting-On or Accounting-Off: all sessions of the NAS have ended.
    Restart,
}

/// An accounting record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// What has happened.
    pub status: Status,
    /// The NAS's identifier, IPv4 address and IPv6 address, each empty if it is not given. A record
    /// that gives none has its sender's address.
    pub nas: [String; 3],
    /// The Acct-Session-Id, with any byte that is not printable escaped.
    pub session: String,
    /// The User-Name, as printable text. It is empty if the record has none.
    pub name: String,
    /// The delegated prefixes.
    pub prefixes: Vec<Prefix>,
    /// When the event happened by the NAS's clock, in seconds since 1970.
    pub timestamp: Option<u32>,
    /// The seconds for which the NAS has been trying to send the record.
    pub delay: u32,
}

impl Record {
    /// Reads a request's attributes. `None` for other kinds of record, such as those of tunnels. An
    /// error says what is wrong with the request.
    pub fn read(attributes: &Attributes, sender: IpAddr) -> Result<Option<Self>, &'static str> {
        let status = match attributes.integer(attribute::ACCT_STATUS_TYPE) {
            None => return Err("it has no Acct-Status-Type"),
            Some(1) => Status::Start,
            Some(2) => Status::Stop,
            Some(3) => Status::InterimUpdate,
            Some(7 | 8) => Status::Restart,
            Some(_) => return Ok(None),
        };
        let text = |kind| printable(attributes.first(kind).unwrap_or_default());
        let prefixes = attributes
            .all(attribute::DELEGATED_IPV6_PREFIX)
            .map(read_prefix);
        let prefixes: Option<Vec<_>> = prefixes.collect();
        let mut prefixes = prefixes.ok_or("its Delegated-IPv6-Prefix is malformed")?;
        // Some BNGs write "no prefix yet" as a prefix of zeros.
        prefixes.retain(|prefix| !prefix.address().is_unspecified());
        let mut nas = nas_of(attributes);
        if nas.iter().all(String::is_empty) {
            let [_, ipv4, ipv6] = &mut nas;
            *(if sender.is_ipv4() { ipv4 } else { ipv6 }) = sender.to_string();
        }
        Ok(Some(Self {
            status,
            nas,
            session: text(attribute::ACCT_SESSION_ID),
            name: text(attribute::USER_NAME),
            prefixes,
            timestamp: attributes.integer(attribute::EVENT_TIMESTAMP),
            delay: attributes.integer(attribute::ACCT_DELAY_TIME).unwrap_or(0),
        }))
    }
}

/// The NAS-Identifier, NAS-IP-Address and NAS-IPv6-Address as text, each empty if it is not given.
pub fn nas_of(attributes: &Attributes) -> [String; 3] {
    let ipv4 = attributes
        .first(attribute::NAS_IP_ADDRESS)
        .and_then(exactly::<Ipv4Addr, 4>);
    let ipv6 = attributes.ipv6(attribute::NAS_IPV6_ADDRESS);
    [
        attributes.first(attribute::NAS_IDENTIFIER).map(printable),
        ipv4.map(|address| address.to_string()),
        ipv6.map(|address| address.to_string()),
    ]
    .map(Option::unwrap_or_default)
}

/// An attribute's bytes as text, with `\xNN` for each that is a control character or not UTF-8.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    let escape = |bytes: &[u8], text: &mut String| {
        text.extend(bytes.iter().map(|byte| format!("\\x{byte:02x}")));
    };
    for chunk in bytes.utf8_chunks() {
        for letter in chunk.valid().chars() {
            match letter.is_control() {
                true => escape(letter.encode_utf8(&mut [0; 4]).as_bytes(), &mut text),
                false => text.push(letter),
            }
        }
        escape(chunk.invalid(), &mut text);
    }
    text
}
