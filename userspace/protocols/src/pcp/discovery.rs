// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A B4's question about its own address and ports (RFC 7753, section 5.2).

use std::net::{Ipv4Addr, Ipv6Addr};

use sdaftr_engine::ports::Run;

use super::{HEADER_LEN, MAP, PORT_SET, RESPONSE, VERSION};
use crate::fields::{take, take_slice};

/// The seconds for which an answer is asked to hold.
const LIFETIME: u32 = 7200;

/// A MAP request for all protocols, and for every port from `lowest` on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Discovery {
    /// The address from which the request is sent.
    pub b4: Ipv6Addr,
    /// The client's secret.
    pub nonce: [u8; 12],
    /// The lowest port that is asked about. It is never 0, which would stand for all.
    pub lowest: u16,
}

/// Ports that reach the B4 untranslated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OwnPorts {
    /// The public address.
    pub address: Ipv4Addr,
    /// The first run of ports among those that were asked about.
    pub run: Run,
    /// The seconds for which the answer holds.
    pub lifetime: u32,
}

impl Discovery {
    /// The request's bytes.
    pub fn write(&self) -> Vec<u8> {
        let (lowest, size) = (self.lowest.to_be_bytes(), self.lowest.wrapping_neg());
        let parts: [&[u8]; 12] = [
            &[VERSION, MAP, 0, 0],
            &LIFETIME.to_be_bytes(),
            &self.b4.octets(),
            &self.nonce,
            &[0; 4],
            &lowest,
            &[0; 2],
            &Ipv4Addr::UNSPECIFIED.to_ipv6_mapped().octets(),
            &[PORT_SET, 0, 0, 5],
            &size.to_be_bytes(),
            &lowest,
            &[0; 4],
        ];
        parts.concat()
    }

    /// Reads a datagram. `None` if it is no response to this request, and `Some(None)` if the server
    /// refuses, or would translate.
    pub fn read_response(&self, mut bytes: &[u8]) -> Option<Option<OwnPorts>> {
        let [version, opcode, _, result, lifetime @ ..] = take::<8>(&mut bytes)?;
        take_slice(&mut bytes, HEADER_LEN - 8)?;
        let (nonce, [_protocol, ..]) = (take(&mut bytes)?, take::<4>(&mut bytes)?);
        let [asked, first] = [take(&mut bytes)?, take(&mut bytes)?].map(u16::from_be_bytes);
        let address = Ipv6Addr::from(take::<16>(&mut bytes)?).to_ipv4_mapped();
        ((version, opcode, nonce, asked) == (VERSION, RESPONSE | MAP, self.nonce, self.lowest))
            .then_some(())?;
        // A server leaves PORT_SET out for one port.
        let [size, inside] = read_port_set(bytes).unwrap_or([1, asked]);
        let own = || {
            let last = first.checked_add(size.checked_sub(1)?)?;
            Some(OwnPorts {
                address: address.filter(|_| result == 0 && inside == first && first >= asked)?,
                run: Run { first, last },
                lifetime: u32::from_be_bytes(lifetime).min(LIFETIME),
            })
        };
        Some(own())
    }
}

/// The size and the first internal port in the PORT_SET among these options.
fn read_port_set(mut options: &[u8]) -> Option<[u16; 2]> {
    loop {
        let [code, _, high, low] = take(&mut options)?;
        let len = usize::from(u16::from_be_bytes([high, low]));
        let mut value = take_slice(&mut options, len.next_multiple_of(4))?;
        if code == PORT_SET {
            return Some([take(&mut value)?, take(&mut value)?].map(u16::from_be_bytes));
        }
    }
}
