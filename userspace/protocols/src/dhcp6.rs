// SPDX-License-Identifier: GPL-2.0 OR MIT

//! DHCPv6: what a B4 asks about its softwire, and the envelope for DHCPv4 (RFC 7341).
//!
//! dhcproto knows none of these options.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::fields::{exactly, read_psid, take, take_prefix, take_slice, Softwire};

/// The port of a client.
pub const CLIENT_PORT: u16 = 546;

/// The port of a server.
pub const SERVER_PORT: u16 = 547;

/// The multicast address of a link's servers and relays.
pub const ALL_SERVERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 1, 2);

const REPLY: u8 = 7;
const INFORMATION_REQUEST: u8 = 11;
const DHCP4_QUERY: u8 = 20;
const DHCP4_RESPONSE: u8 = 21;
const UNICAST_FLAG: u8 = 0x80;

const CLIENT_ID: u16 = 1;
const SERVER_ID: u16 = 2;
const OPTION_REQUEST: u16 = 6;
const ELAPSED_TIME: u16 = 8;
const RESOLVERS: u16 = 23;
const REFRESH_TIME: u16 = 32;
const AFTR_NAME: u16 = 64;
const INF_MAX_RT: u16 = 83;
const DHCP4_MESSAGE: u16 = 87;
const DHCP4_SERVERS: u16 = 88;
const BORDER_ROUTER: u16 = 90;
const BINDING: u16 = 92;
const PORT_PARAMETERS: u16 = 93;
const LW4O6: u16 = 96;

/// The parts of a server's reply that concern a B4. An option that is not valid counts as absent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Information {
    /// The DNS resolvers.
    pub resolvers: Vec<Ipv6Addr>,
    /// The AFTR's name, from option 64.
    pub aftr_name: Option<String>,
    /// The AFTR's address, from option 96.
    pub aftr: Option<Ipv6Addr>,
    /// The binding, from option 96.
    pub softwire: Option<Softwire>,
    /// The DHCPv4-over-DHCPv6 servers (RFC 7341). An empty list stands for the link's servers.
    pub dhcp4_servers: Option<Vec<Ipv6Addr>>,
    /// The seconds until the client should ask again.
    pub refresh: Option<u32>,
    /// The most seconds between two tries.
    pub longest_wait: Option<u32>,
}

/// An Information-request. `elapsed` is in hundredths of a second.
pub fn information_request(transaction: [u8; 3], duid: &[u8], elapsed: u16) -> Vec<u8> {
    let wanted = [
        RESOLVERS,
        REFRESH_TIME,
        AFTR_NAME,
        INF_MAX_RT,
        DHCP4_SERVERS,
        LW4O6,
    ];
    let wanted = wanted.map(u16::to_be_bytes);
    let options = [
        (CLIENT_ID, duid),
        (OPTION_REQUEST, wanted.as_flattened()),
        (ELAPSED_TIME, &elapsed.to_be_bytes()),
    ];
    write(INFORMATION_REQUEST, transaction, &options)
}

impl Information {
    /// Reads the reply to an Information-request.
    pub fn read(mut bytes: &[u8], transaction: [u8; 3], duid: &[u8]) -> Option<Self> {
        (take(&mut bytes)? == [REPLY] && take(&mut bytes)? == transaction).then_some(())?;
        let options = Options::split(bytes)?;
        options
            .first(SERVER_ID)
            .filter(|_| options.first(CLIENT_ID) == Some(duid))?;
        let lw4o6 = options.all(LW4O6).find_map(read_lw4o6);
        let seconds = |code| Some(u32::from_be_bytes(exactly::<_, 4>(options.first(code)?)?));
        Some(Self {
            resolvers: options
                .first(RESOLVERS)
                .and_then(read_addresses)
                .unwrap_or_default(),
            aftr_name: options.first(AFTR_NAME).and_then(read_name),
            aftr: lw4o6.map(|(aftr, _)| aftr),
            softwire: lw4o6.and_then(|(_, softwire)| softwire),
            dhcp4_servers: options.first(DHCP4_SERVERS).and_then(read_addresses),
            refresh: seconds(REFRESH_TIME),
            longest_wait: seconds(INF_MAX_RT).filter(|seconds| (60..=86_400).contains(seconds)),
        })
    }
}

/// A DHCPv4-query. `is_unicast` says that over IPv4 the message would have gone to one server.
pub fn wrap_query(message: &[u8], is_unicast: bool) -> Vec<u8> {
    let flags = [if is_unicast { UNICAST_FLAG } else { 0 }, 0, 0];
    write(DHCP4_QUERY, flags, &[(DHCP4_MESSAGE, message)])
}

/// A DHCPv4-response.
pub fn wrap_response(message: &[u8]) -> Vec<u8> {
    write(DHCP4_RESPONSE, [0; 3], &[(DHCP4_MESSAGE, message)])
}

/// The message in a DHCPv4-query.
pub fn unwrap_query(bytes: &[u8]) -> Option<&[u8]> {
    dhcp4_message(DHCP4_QUERY, bytes)
}

/// The message in a DHCPv4-response.
pub fn unwrap_response(bytes: &[u8]) -> Option<&[u8]> {
    dhcp4_message(DHCP4_RESPONSE, bytes)
}

fn dhcp4_message(kind: u8, mut bytes: &[u8]) -> Option<&[u8]> {
    take::<4>(&mut bytes).filter(|header| header[0] == kind)?;
    let options = Options::split(bytes)?;
    options
        .first(DHCP4_MESSAGE)
        .filter(|_| options.all(DHCP4_MESSAGE).count() == 1)
}

fn write(kind: u8, rest: [u8; 3], options: &[(u16, &[u8])]) -> Vec<u8> {
    let mut bytes = [&[kind][..], &rest].concat();
    for (code, value) in options {
        bytes.extend(
            [*code, value.len() as u16]
                .map(u16::to_be_bytes)
                .as_flattened(),
        );
        bytes.extend(*value);
    }
    bytes
}

struct Options<'a>(Vec<(u16, &'a [u8])>);

impl<'a> Options<'a> {
    fn split(mut bytes: &'a [u8]) -> Option<Self> {
        let mut options = Vec::new();
        while !bytes.is_empty() {
            let code = u16::from_be_bytes(take(&mut bytes)?);
            let len = u16::from_be_bytes(take(&mut bytes)?);
            options.push((code, take_slice(&mut bytes, len.into())?));
        }
        Some(Self(options))
    }

    fn all(&self, wanted: u16) -> impl Iterator<Item = &'a [u8]> + '_ {
        self.0
            .iter()
            .filter(move |(code, _)| *code == wanted)
            .map(|&(_, value)| value)
    }

    fn first(&self, code: u16) -> Option<&'a [u8]> {
        self.all(code).next()
    }
}

fn read_addresses(value: &[u8]) -> Option<Vec<Ipv6Addr>> {
    value.chunks(16).map(exactly::<_, 16>).collect()
}

/// The first name of the option (RFC 6334, section 3), if it is a host's.
fn read_name(mut bytes: &[u8]) -> Option<String> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_".contains(byte);
    let mut labels = Vec::new();
    (bytes.len() > 3).then_some(())?;
    while let [len @ 1..=u8::MAX] = take(&mut bytes)? {
        let label = take_slice(&mut bytes, len.into())
            .filter(|label| len < 64 && label.iter().all(is_plain))?;
        labels.push(std::str::from_utf8(label).ok()?);
    }
    Some(labels.join(".")).filter(|name| (1..=253).contains(&name.len()))
}

/// Reads the lw4o6 container, option 96 (RFC 7598, section 5.3).
fn read_lw4o6(bytes: &[u8]) -> Option<(Ipv6Addr, Option<Softwire>)> {
    let options = Options::split(bytes)?;
    let is_permitted = |&(code, _): &(u16, _)| matches!(code, BORDER_ROUTER | BINDING);
    let aftr = exactly::<_, 16>(options.first(BORDER_ROUTER)?)
        .filter(|_| options.0.iter().all(is_permitted))?;
    match options.all(BINDING).collect::<Vec<_>>()[..] {
        [] => Some((aftr, None)),
        [binding] => Some((aftr, Some(read_binding(binding)?))),
        _ => None,
    }
}

fn read_binding(mut bytes: &[u8]) -> Option<Softwire> {
    let ipv4 = Ipv4Addr::from(take::<4>(&mut bytes)?);
    let prefix = take_prefix(&mut bytes)?;
    let ports = match Options::split(bytes)?.first(PORT_PARAMETERS) {
        Some(value) => Some(read_psid(value)?),
        None => None,
    };
    Some(Softwire {
        prefix,
        ipv4,
        ports,
    })
}
