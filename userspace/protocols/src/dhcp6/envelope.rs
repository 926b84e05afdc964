// SPDX-License-Identifier: GPL-2.0 OR MIT

//! DHCPv4 inside DHCPv6 (RFC 7341), also through relays (RFC 8415, section 9).

use std::net::Ipv6Addr;

use sdaftr_engine::prefix::Prefix;

use super::{write, Options, BORDER_ROUTER, OPTION_REQUEST};
use crate::fields::take;

const RELAY_FORWARD: u8 = 12;
const RELAY_REPLY: u8 = 13;
const DHCP4_QUERY: u8 = 20;
const DHCP4_RESPONSE: u8 = 21;
const UNICAST_FLAG: u8 = 0x80;

const RELAY_MESSAGE: u16 = 9;
const INTERFACE_ID: u16 = 18;
const DHCP4_MESSAGE: u16 = 87;
const RELAY_SOURCE_PORT: u16 = 135;
const BIND_PREFIX: u16 = 137;

/// Relays that follow RFC 3315 pass a message on over this many hops. RFC 8415 allows 8.
const MAX_RELAYS: usize = 32;

/// A DHCPv4-query, as a server gets it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query<'a> {
    /// The DHCPv4 message.
    pub message: &'a [u8],
    /// The relays that the query has passed, from the server's side to the client's.
    pub relays: Vec<Relay<'a>>,
    /// The DHCPv6 options that the client asks for.
    wanted: Vec<u16>,
}

/// What one relay has added to a query.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Relay<'a> {
    hop_count: u8,
    /// An address on the link from which the relay got the message, or `::`.
    pub link: Ipv6Addr,
    /// The address from which the relay got the message.
    pub peer: Ipv6Addr,
    /// The options that the relay needs back.
    echoed: Vec<(u16, &'a [u8])>,
}

impl<'a> Query<'a> {
    /// Reads a DHCPv4-query, or the Relay-forward messages around one.
    pub fn read(mut bytes: &'a [u8]) -> Option<Self> {
        let mut relays = Vec::new();
        while let [RELAY_FORWARD, hop_count, ref rest @ ..] = *bytes {
            let mut rest = Some(rest).filter(|_| relays.len() < MAX_RELAYS)?;
            let [link, peer] = [take::<16>(&mut rest)?, take(&mut rest)?].map(Ipv6Addr::from);
            let options = Options::split(rest)?;
            let echoed = [INTERFACE_ID, RELAY_SOURCE_PORT].into_iter();
            relays.push(Relay {
                hop_count,
                link,
                peer,
                echoed: echoed
                    .filter_map(|code| Some((code, options.first(code)?)))
                    .collect(),
            });
            bytes = options.only(RELAY_MESSAGE)?;
        }
        let options = options_of(DHCP4_QUERY, bytes)?;
        let mut codes = options.first(OPTION_REQUEST).unwrap_or_default();
        Some(Self {
            message: options.only(DHCP4_MESSAGE)?,
            relays,
            wanted: std::iter::from_fn(|| take(&mut codes).map(u16::from_be_bytes)).collect(),
        })
    }

    /// Whether the nearest relay wants the reply at the port from which it sent (RFC 8357).
    pub fn is_from_another_port(&self) -> bool {
        let mut echoed = self.relays.iter().take(1).flat_map(|relay| &relay.echoed);
        echoed.any(|&(code, _)| code == RELAY_SOURCE_PORT)
    }

    /// The response with a DHCPv4 message, for the same way back. A client of RFC 8539 also gets the
    /// `aftr`, and the `prefix` in which its end of the tunnel must lie.
    pub fn response(
        &self,
        message: &[u8],
        aftr: Option<Ipv6Addr>,
        prefix: Option<Prefix>,
    ) -> Vec<u8> {
        let aftr = aftr.map(|aftr| aftr.octets().to_vec());
        let prefix = prefix.map(|prefix| {
            let octets = prefix.address().octets().into_iter();
            let octets = octets.take(prefix.length().div_ceil(8).into());
            std::iter::once(prefix.length()).chain(octets).collect()
        });
        let mut options = vec![(DHCP4_MESSAGE, message)];
        for (code, value) in [(BORDER_ROUTER, &aftr), (BIND_PREFIX, &prefix)] {
            let value = value.as_deref().filter(|_| self.wanted.contains(&code));
            options.extend(value.map(|value| (code, value)));
        }
        let response = write(&[DHCP4_RESPONSE, 0, 0, 0], &options);
        self.relays.iter().rev().fold(response, |inner, relay| {
            let ends = [relay.link.octets(), relay.peer.octets()];
            let header = [&[RELAY_REPLY, relay.hop_count], ends.as_flattened()].concat();
            write(
                &header,
                &[&relay.echoed[..], &[(RELAY_MESSAGE, &inner)]].concat(),
            )
        })
    }
}

/// A DHCPv4-query. `is_unicast` says that over IPv4 the message would have gone to one server.
pub fn wrap_query(message: &[u8], is_unicast: bool) -> Vec<u8> {
    let flags = if is_unicast { UNICAST_FLAG } else { 0 };
    write(&[DHCP4_QUERY, flags, 0, 0], &[(DHCP4_MESSAGE, message)])
}

/// The message in a DHCPv4-response.
pub fn unwrap_response(bytes: &[u8]) -> Option<&[u8]> {
    options_of(DHCP4_RESPONSE, bytes)?.only(DHCP4_MESSAGE)
}

fn options_of(kind: u8, mut bytes: &[u8]) -> Option<Options<'_>> {
    take::<4>(&mut bytes).filter(|header| header[0] == kind)?;
    Options::split(bytes)
}
