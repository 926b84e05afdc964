// SPDX-License-Identifier: GPL-2.0 OR MIT

//! DHCPv6: what a B4 asks about its softwire, which `containers` hold, and the `envelope` for DHCPv4.
//!
//! dhcproto knows none of these options.

mod containers;
mod envelope;

use std::net::Ipv6Addr;

use crate::fields::{exactly, take, take_slice, Softwire};
use crate::map::Version;

pub use containers::MapDomain;
pub use envelope::{unwrap_response, wrap_query, Query, Relay};

/// The port of a client.
pub const CLIENT_PORT: u16 = 546;

/// The port of a server.
pub const SERVER_PORT: u16 = 547;

/// The multicast address of a link's servers and relays.
pub const ALL_SERVERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 1, 2);

const REPLY: u8 = 7;
const INFORMATION_REQUEST: u8 = 11;

const CLIENT_ID: u16 = 1;
const SERVER_ID: u16 = 2;
const OPTION_REQUEST: u16 = 6;
const ELAPSED_TIME: u16 = 8;
const RESOLVERS: u16 = 23;
const REFRESH_TIME: u16 = 32;
const AFTR_NAME: u16 = 64;
const INF_MAX_RT: u16 = 83;
const DHCP4_SERVERS: u16 = 88;
const BORDER_ROUTER: u16 = 90;
const MAP_E: u16 = 94;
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
    /// The domains of MAP-E, from option 94.
    pub map_domains: Vec<MapDomain>,
    /// The code of each container that was not valid, and why.
    pub discarded: Vec<(u16, &'static str)>,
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
        MAP_E,
        LW4O6,
    ];
    let wanted = wanted.map(u16::to_be_bytes);
    let options = [
        (CLIENT_ID, duid),
        (OPTION_REQUEST, wanted.as_flattened()),
        (ELAPSED_TIME, &elapsed.to_be_bytes()),
    ];
    write(
        &[&[INFORMATION_REQUEST], &transaction[..]].concat(),
        &options,
    )
}

impl Information {
    /// Reads the reply to an Information-request.
    pub fn read(
        mut bytes: &[u8],
        transaction: [u8; 3],
        duid: &[u8],
        version: Version,
    ) -> Option<Self> {
        (take(&mut bytes)? == [REPLY] && take(&mut bytes)? == transaction).then_some(())?;
        let options = Options::split(bytes)?;
        options
            .first(SERVER_ID)
            .filter(|_| options.first(CLIENT_ID) == Some(duid))?;
        let (mut lw4o6, mut map_domains, mut discarded) = (None, Vec::new(), Vec::new());
        for &(code, value) in &options.0 {
            let read = match code {
                LW4O6 => containers::read_lw4o6(value).map(|read| lw4o6 = lw4o6.or(Some(read))),
                MAP_E => containers::read_map_e(value, version).map(|read| map_domains.push(read)),
                _ => Ok(()),
            };
            discarded.extend(read.err().map(|cause| (code, cause)));
        }
        let seconds = |code| Some(u32::from_be_bytes(exactly::<_, 4>(options.first(code)?)?));
        Some(Self {
            resolvers: options
                .first(RESOLVERS)
                .and_then(read_addresses)
                .unwrap_or_default(),
            aftr_name: options.first(AFTR_NAME).and_then(read_name),
            aftr: lw4o6.map(|(aftr, _)| aftr),
            softwire: lw4o6.and_then(|(_, softwire)| softwire),
            map_domains,
            discarded,
            dhcp4_servers: options.first(DHCP4_SERVERS).and_then(read_addresses),
            refresh: seconds(REFRESH_TIME),
            longest_wait: seconds(INF_MAX_RT).filter(|seconds| (60..=86_400).contains(seconds)),
        })
    }
}

fn write(header: &[u8], options: &[(u16, &[u8])]) -> Vec<u8> {
    let mut bytes = header.to_vec();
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

    /// The value of an option that must come exactly once.
    fn only(&self, code: u16) -> Option<&'a [u8]> {
        self.first(code).filter(|_| self.all(code).count() == 1)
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
