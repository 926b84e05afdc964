// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A server's half of NAT-PMP (RFC 6886).

use std::net::Ipv4Addr;

use sdaftr_engine::packet::Protocol;

use crate::fields::take;

const VERSION: u8 = 0;
const RESPONSE: u8 = 128;

/// The result codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names are those of the RFC")]
pub enum Code {
    Success = 0,
    Refused = 2,
    OutOfResources = 4,
    UnsupportedOpcode = 5,
}

/// A request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// A request for the public address.
    Address,
    /// A request for a mapping.
    Map(Map),
    /// A request with another opcode.
    Unsupported,
}

/// The fields of a mapping, in a request or its response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Map {
    /// TCP or UDP.
    pub protocol: Protocol,
    /// The host's port.
    pub inside_port: u16,
    /// The public port.
    pub public_port: u16,
    /// The lifetime, in seconds.
    pub lifetime: u32,
}

/// Whether a datagram for the shared port is NAT-PMP, and not PCP.
pub fn is_its_version(bytes: &[u8]) -> bool {
    bytes.first() == Some(&VERSION)
}

impl Request {
    /// Reads a request. `None` if the datagram gets no response.
    pub fn read(mut bytes: &[u8]) -> Option<Self> {
        let protocol = match take(&mut bytes)? {
            [VERSION, 0] => return Some(Self::Address),
            [VERSION, 1] => Protocol::Udp,
            [VERSION, 2] => Protocol::Tcp,
            [VERSION, opcode] if opcode < RESPONSE => return Some(Self::Unsupported),
            _ => return None,
        };
        let [_, inside_port, public_port] =
            [take(&mut bytes)?, take(&mut bytes)?, take(&mut bytes)?].map(u16::from_be_bytes);
        let lifetime = u32::from_be_bytes(take(&mut bytes)?);
        Some(Self::Map(Map {
            protocol,
            inside_port,
            public_port,
            lifetime,
        }))
    }
}

fn header(opcode: u8, code: Code, epoch: u32) -> Vec<u8> {
    [
        [VERSION, RESPONSE | opcode, 0, code as u8],
        epoch.to_be_bytes(),
    ]
    .concat()
}

/// The response that gives the public address, or refuses to. It also serves as an announcement.
pub fn address_response(address: Option<Ipv4Addr>, epoch: u32) -> Vec<u8> {
    let header = header(0, address.map_or(Code::Refused, |_| Code::Success), epoch);
    [
        &header[..],
        &address.unwrap_or(Ipv4Addr::UNSPECIFIED).octets(),
    ]
    .concat()
}

/// The response to a request for a mapping.
pub fn map_response(map: Map, code: Code, epoch: u32) -> Vec<u8> {
    let header = header(
        if map.protocol == Protocol::Udp { 1 } else { 2 },
        code,
        epoch,
    );
    let ports = [map.inside_port, map.public_port].map(u16::to_be_bytes);
    [
        &header[..],
        ports.as_flattened(),
        &map.lifetime.to_be_bytes(),
    ]
    .concat()
}

/// The response to another opcode: the request, with the result in it.
pub fn unsupported_response(request: &[u8]) -> Vec<u8> {
    let opcode = request.get(1).copied().unwrap_or(0);
    [
        &[VERSION, RESPONSE | opcode, 0, Code::UnsupportedOpcode as u8],
        request.get(4..).unwrap_or_default(),
    ]
    .concat()
}
