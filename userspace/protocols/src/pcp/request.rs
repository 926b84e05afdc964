// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads a request, with all the checks that need no state.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddrV4};

use sdaftr_engine::address::is_routable;
use sdaftr_engine::nat::{RemoteFilter, RemoteFilters};

use super::Failure::{self, *};
use super::{ANNOUNCE, HEADER_LEN, MAP, MAX_LEN, PEER, PORT_SET, RESPONSE, VERSION};
use crate::fields::{exactly, take, take_slice};

const THIRD_PARTY: u8 = 1;
const PREFER_FAILURE: u8 = 2;
const FILTER: u8 = 3;

/// Options from this code on may be ignored.
const OPTIONAL: u8 = 128;

/// A request that is well formed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    /// ANNOUNCE.
    Announce,
    /// MAP or PEER.
    Mapping(Box<Mapping>),
}

/// The PORT_SET option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortSetOption {
    /// The most ports that the client wants.
    pub size: u16,
    /// Whether public ports must be odd where the host's are.
    pub keeps_parity: bool,
}

/// The body and the options of MAP or PEER.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    /// The requested lifetime, in seconds.
    pub lifetime: u32,
    /// The client's secret.
    pub nonce: [u8; 12],
    /// The protocol's number, or 0 for all.
    pub protocol: u8,
    /// The host's port, or 0 for all.
    pub inside_port: u16,
    /// The public address and port that the client suggests. An IPv6 address becomes an IPv4
    /// address that nobody has.
    pub suggested: SocketAddrV4,
    /// The remote address and port of a PEER request.
    pub peer: Option<SocketAddrV4>,
    /// The host that the THIRD_PARTY option names.
    pub third_party: Option<IpAddr>,
    /// Whether the request has the PREFER_FAILURE option.
    pub insists: bool,
    /// Whether a FILTER option removes the earlier filters.
    pub clears_filters: bool,
    /// The filters that the request adds, after any removal.
    pub filters: RemoteFilters,
    /// The PORT_SET option.
    pub port_set: Option<PortSetOption>,
    /// The options that a response repeats.
    pub(super) echoed: Vec<u8>,
}

impl Request {
    /// Reads a datagram from `source`. `None` if the datagram gets no response.
    pub fn read(datagram: &[u8], source: IpAddr) -> Option<Result<Self, Failure>> {
        let mut rest = datagram;
        let [version, opcode] = take(&mut rest).filter(|[_, opcode]| opcode & RESPONSE == 0)?;
        if version != VERSION {
            return Some(Err(UnsupportedVersion));
        }
        take::<2>(&mut rest).filter(|_| datagram.len() >= HEADER_LEN)?;
        let (lifetime, client) = (
            u32::from_be_bytes(take(&mut rest)?),
            take_address(&mut rest)?,
        );
        Some(match opcode {
            _ if datagram.len() > MAX_LEN || datagram.len() % 4 != 0 => Err(MalformedRequest),
            ANNOUNCE | MAP | PEER if client != source => Err(AddressMismatch),
            ANNOUNCE => split_options(rest).and_then(|options| {
                match options.iter().all(|&(code, ..)| code >= OPTIONAL) {
                    true => Ok(Self::Announce),
                    false => Err(UnsupportedOption),
                }
            }),
            MAP | PEER => Mapping::read(rest, opcode, lifetime, source)
                .map(|mapping| Self::Mapping(mapping.into())),
            _ => Err(UnsupportedOpcode),
        })
    }
}

impl Mapping {
    fn read(mut rest: &[u8], opcode: u8, lifetime: u32, source: IpAddr) -> Result<Self, Failure> {
        let mut mapping = Self::read_body(&mut rest, opcode, lifetime).ok_or(MalformedRequest)?;
        for (code, value, whole) in split_options(rest)? {
            mapping.read_option(code, value)?;
            if code < OPTIONAL {
                mapping.echoed.extend(whole);
            }
        }
        let has_zero = mapping.protocol == 0 || mapping.inside_port == 0;
        let is_bad_peer =
            |peer: SocketAddrV4| has_zero || peer.port() == 0 || !is_routable(*peer.ip());
        let is_port_of_no_protocol =
            mapping.protocol == 0 && mapping.inside_port != 0 && mapping.port_set.is_none();
        if mapping.peer.is_some_and(is_bad_peer)
            || is_port_of_no_protocol
            || mapping.third_party == Some(source)
        {
            Err(MalformedRequest)
        } else if mapping.insists
            && (lifetime == 0 || mapping.suggested.port() == 0 || mapping.port_set.is_some())
        {
            Err(MalformedOption)
        } else {
            Ok(mapping)
        }
    }

    fn read_body(rest: &mut &[u8], opcode: u8, lifetime: u32) -> Option<Self> {
        let (nonce, [protocol, ..]) = (take(rest)?, take::<4>(rest)?);
        let [inside_port, port] = [take(rest)?, take(rest)?].map(u16::from_be_bytes);
        let suggested = match take_address(rest)? {
            IpAddr::V4(address) => address,
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv4Addr::UNSPECIFIED,
            IpAddr::V6(_) => Ipv4Addr::BROADCAST,
        };
        let peer = match opcode {
            PEER => match (take::<4>(rest)?, take_address(rest)?) {
                ([high, low, ..], IpAddr::V4(address)) => {
                    Some(SocketAddrV4::new(address, u16::from_be_bytes([high, low])))
                }
                _ => return None,
            },
            _ => None,
        };
        Some(Self {
            lifetime,
            nonce,
            protocol,
            inside_port,
            suggested: SocketAddrV4::new(suggested, port),
            peer,
            third_party: None,
            insists: false,
            clears_filters: false,
            filters: RemoteFilters::default(),
            port_set: None,
            echoed: Vec::new(),
        })
    }

    fn read_option(&mut self, code: u8, value: &[u8]) -> Result<(), Failure> {
        match (code, value) {
            (THIRD_PARTY, _) if self.third_party.is_none() => {
                self.third_party = Some(
                    exactly::<Ipv6Addr, 16>(value)
                        .ok_or(MalformedOption)?
                        .to_canonical(),
                )
            }
            (PREFER_FAILURE, _) if self.peer.is_some() => return Err(MalformedRequest),
            (FILTER, _) if self.peer.is_some() => return Err(UnsupportedOption),
            (PORT_SET, _) if self.peer.is_some() => {}
            (PREFER_FAILURE, []) if !self.insists => self.insists = true,
            (FILTER, &[_, len, high, low, ref address @ ..]) if self.lifetime != 0 => {
                let address = exactly::<Ipv6Addr, 16>(address).ok_or(MalformedOption)?;
                self.add_filter(address, len, u16::from_be_bytes([high, low]))?
            }
            (PORT_SET, &[high, low, _, _, flags])
                if self.port_set.is_none() && [high, low] != [0, 0] =>
            {
                self.port_set = Some(PortSetOption {
                    size: u16::from_be_bytes([high, low]),
                    keeps_parity: flags & 1 != 0,
                })
            }
            (THIRD_PARTY | PREFER_FAILURE | FILTER | PORT_SET, _) => return Err(MalformedOption),
            (OPTIONAL..=u8::MAX, _) => {}
            _ => return Err(UnsupportedOption),
        }
        Ok(())
    }

    fn add_filter(&mut self, address: Ipv6Addr, len: u8, port: u16) -> Result<(), Failure> {
        match (address.to_ipv4_mapped(), len) {
            (_, 0) => (self.clears_filters, self.filters) = (true, RemoteFilters::default()),
            (Some(address), 96..=128) => {
                let filter = RemoteFilter {
                    address: address.octets(),
                    len: len - 96,
                    port,
                };
                self.filters = self.filters.with(filter).ok_or(ExcessiveRemotePeers)?;
            }
            _ => return Err(MalformedOption),
        }
        Ok(())
    }
}

fn take_address(bytes: &mut &[u8]) -> Option<IpAddr> {
    Some(Ipv6Addr::from(take::<16>(bytes)?).to_canonical())
}

/// An option's code, its value, and all its bytes.
type RawOption<'a> = (u8, &'a [u8], &'a [u8]);

fn split_options(mut rest: &[u8]) -> Result<Vec<RawOption<'_>>, Failure> {
    let mut options = Vec::new();
    while let Some(&[code, _, high, low]) = rest.first_chunk() {
        let len = usize::from(u16::from_be_bytes([high, low]));
        let whole = take_slice(&mut rest, 4 + len.next_multiple_of(4)).ok_or(MalformedOption)?;
        options.push((code, whole.get(4..4 + len).unwrap_or_default(), whole));
    }
    Ok(options)
}
