// SPDX-License-Identifier: GPL-2.0 OR MIT

//! PCP (RFC 6887), with PORT_SET (RFC 7753), for IPv4 mappings: a server's half, and the one
//! question that a B4 asks.

mod discovery;
#[cfg(feature = "server")]
mod request;
#[cfg(feature = "server")]
mod response;

pub use discovery::{Discovery, OwnPorts};
#[cfg(feature = "server")]
pub use request::{Mapping, PortSetOption, Request};

/// The port to which announcements go, on 224.0.0.1.
pub const CLIENT_PORT: u16 = 5350;

const VERSION: u8 = 2;
const RESPONSE: u8 = 0x80;
const HEADER_LEN: usize = 24;
const MAX_LEN: usize = 1100;

const ANNOUNCE: u8 = 0;
const MAP: u8 = 1;
#[cfg(feature = "server")]
const PEER: u8 = 2;
const PORT_SET: u8 = 130;

/// The result codes of errors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names are those of the RFC")]
pub enum Failure {
    UnsupportedVersion = 1,
    NotAuthorized = 2,
    MalformedRequest = 3,
    UnsupportedOpcode = 4,
    UnsupportedOption = 5,
    MalformedOption = 6,
    NoResources = 8,
    UnsupportedProtocol = 9,
    UserExceededQuota = 10,
    CannotProvideExternal = 11,
    AddressMismatch = 12,
    ExcessiveRemotePeers = 13,
}

impl Failure {
    /// The seconds for which the same request will fail again.
    fn lifetime(self) -> u32 {
        match self {
            Self::NoResources | Self::UserExceededQuota | Self::CannotProvideExternal => 30,
            _ => 1800,
        }
    }

    /// The response, which echoes the request. Without a `lifetime`, it has the code's usual one.
    pub fn response(self, request: &[u8], lifetime: Option<u32>, epoch: u32) -> Vec<u8> {
        let opcode = request.get(1).copied().unwrap_or(0);
        // The response to a malformed request keeps the end of the client's address, so that the
        // client can match it.
        let is_parsed = !matches!(
            self,
            Self::UnsupportedVersion | Self::MalformedRequest | Self::UnsupportedOpcode
        );
        let mut response = header(
            opcode,
            self as u8,
            lifetime.unwrap_or(self.lifetime()),
            epoch,
        );
        response.truncate(if is_parsed { HEADER_LEN } else { 12 });
        response.extend(request.iter().take(MAX_LEN).skip(response.len()));
        response.resize(response.len().next_multiple_of(4).max(HEADER_LEN), 0);
        response
    }
}

fn header(opcode: u8, result: u8, lifetime: u32, epoch: u32) -> Vec<u8> {
    [
        [VERSION, RESPONSE | opcode, 0, result],
        lifetime.to_be_bytes(),
        epoch.to_be_bytes(),
        [0; 4],
        [0; 4],
        [0; 4],
    ]
    .concat()
}

/// The response to ANNOUNCE, which can also be sent unasked.
pub fn announcement(epoch: u32) -> Vec<u8> {
    header(ANNOUNCE, 0, 0, epoch)
}
