// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the B4 asks of netfilter directly: its tracked connections, and whether its rules are there.

use std::net::{Ipv4Addr, SocketAddrV4};

use neli::consts::nl::NlmF;
use neli::consts::socket::NlFamily;
use neli::types::Buffer;
use nix::errno::Errno;
use sdaftr_engine::netlink::attr::Attrs;

use sdaftr_common::error::Result;
use sdaftr_common::netlink::socket::{until_whole, Socket};

/// `struct nfgenmsg` for IPv4.
const HEADER: [u8; 4] = [2, 0, 0, 0];

const GET_CONNECTION: u16 = 0x0101;
const DELETE_CONNECTION: u16 = 0x0102;
const GET_RULE: u16 = 0x0a07;

const NESTED: u16 = 0x8000;
const TABLE_NAME: u16 = 1;

/// Attributes of `nfnetlink_conntrack.h`.
const ORIGINAL: u16 = 1;
const REPLY: u16 = 2;
const ID: u16 = 12;
const ZONE: u16 = 18;
const ADDRESSES: u16 = 1;
const TRANSPORT: u16 = 2;
const PROTOCOL: u16 = 1;
const ICMP_ID: u16 = 4;
const SOURCE: [u16; 2] = [1, 2];
const DESTINATION: [u16; 2] = [2, 3];

/// The packets of one direction. An echo's identifier stands for both ports.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Tuple {
    pub(crate) source: SocketAddrV4,
    pub(crate) destination: SocketAddrV4,
}

pub(crate) struct Connection {
    pub(crate) protocol: u8,
    pub(crate) original: Tuple,
    pub(crate) reply: Tuple,
    /// The netlink attributes that name the connection.
    name: Vec<u8>,
}

pub(crate) struct Netfilter(Socket);

impl Netfilter {
    pub(crate) fn connect() -> Result<Self> {
        Socket::connect(NlFamily::Netfilter).map(Self)
    }

    /// The number of rules in the tables of this name, in all families.
    pub(crate) fn count_rules(&mut self, table: &str) -> Result<usize> {
        let request = [
            &[0; 4][..],
            &attribute(TABLE_NAME, format!("{table}\0").as_bytes()),
        ]
        .concat();
        until_whole(|| {
            let mut count = 0;
            self.0
                .exchange(GET_RULE, NlmF::DUMP, Buffer::from(request.clone()), |_| {
                    count += 1;
                    Ok(())
                })?;
            Ok(count)
        })
    }

    pub(crate) fn connections(&mut self) -> Result<Vec<Connection>> {
        let mut found = Vec::new();
        self.0.exchange(
            GET_CONNECTION,
            NlmF::DUMP,
            Buffer::from(HEADER.to_vec()),
            |reply| {
                found.extend(reply.get(HEADER.len()..).and_then(read_connection));
                Ok(())
            },
        )?;
        Ok(found)
    }

    pub(crate) fn end(&mut self, connection: &Connection) -> Result<()> {
        self.exists(DELETE_CONNECTION, &connection.name).map(drop)
    }

    /// Whether a connection of TCP or UDP expects such packets, in either of its directions.
    pub(crate) fn expects(&mut self, protocol: u8, tuple: Tuple) -> Result<bool> {
        let ends = [(SOURCE, tuple.source), (DESTINATION, tuple.destination)];
        let addresses = ends.map(|([kind, _], end)| attribute(kind, &end.ip().octets()));
        let ports = ends.map(|([_, kind], end)| attribute(kind, &end.port().to_be_bytes()));
        let transport = [attribute(PROTOCOL, &[protocol]), ports.concat()].concat();
        let parts = [
            attribute(ADDRESSES | NESTED, &addresses.concat()),
            attribute(TRANSPORT | NESTED, &transport),
        ];
        self.exists(GET_CONNECTION, &attribute(REPLY | NESTED, &parts.concat()))
    }

    /// Sends a request, and says whether the kernel had what it names.
    fn exists(&mut self, kind: u16, attributes: &[u8]) -> Result<bool> {
        let request = Buffer::from([&HEADER, attributes].concat());
        match self.0.exchange(kind, NlmF::empty(), request, |_| Ok(())) {
            Err(error) if error.is_errno(Errno::ENOENT) => Ok(false),
            result => result.map(|()| true),
        }
    }
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let header = [value.len() as u16 + 4, kind].map(u16::to_ne_bytes);
    let mut bytes = [header.as_flattened(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn find(attributes: &[u8], wanted: u16) -> Option<&[u8]> {
    Attrs(attributes)
        .iter()
        .find(|&(kind, _)| kind == wanted)
        .map(|(_, value)| value)
}

fn read_connection(attributes: &[u8]) -> Option<Connection> {
    let (original, reply) = (find(attributes, ORIGINAL)?, find(attributes, REPLY)?);
    let more = [ID, ZONE]
        .into_iter()
        .filter_map(|kind| Some(attribute(kind, find(attributes, kind)?)));
    Some(Connection {
        protocol: *find(find(original, TRANSPORT)?, PROTOCOL)?.first()?,
        original: read_tuple(original)?,
        reply: read_tuple(reply)?,
        name: more
            .chain([attribute(ORIGINAL | NESTED, original)])
            .flatten()
            .collect(),
    })
}

fn read_tuple(attributes: &[u8]) -> Option<Tuple> {
    let (addresses, transport) = (find(attributes, ADDRESSES)?, find(attributes, TRANSPORT)?);
    let end = |[address, port]: [u16; 2]| {
        let address = Ipv4Addr::from(<[u8; 4]>::try_from(find(addresses, address)?).ok()?);
        let port = find(transport, port)
            .or(find(transport, ICMP_ID))
            .unwrap_or(&[0, 0]);
        Some(SocketAddrV4::new(
            address,
            u16::from_be_bytes(port.try_into().ok()?),
        ))
    };
    Some(Tuple {
        source: end(SOURCE)?,
        destination: end(DESTINATION)?,
    })
}
