// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The response that grants a request.

use sdaftr_engine::nat::pcp::Grant;

use super::{header, Mapping, MAP, PEER, PORT_SET};

impl Mapping {
    /// The response that grants the mapping.
    pub fn response(&self, grant: &Grant, epoch: u32) -> Vec<u8> {
        let mut response = header(self.peer.map_or(MAP, |_| PEER), 0, grant.lifetime, epoch);
        // Without PORT_SET, the client knows of no other port than its own.
        let set = self.port_set.filter(|_| grant.count > 1);
        let skipped = set.map_or(self.inside_port.wrapping_sub(grant.inside_port), |_| 0);
        response.extend(self.nonce.iter().chain(&[self.protocol, 0, 0, 0]));
        response.extend(
            [self.inside_port, grant.outside.port().wrapping_add(skipped)]
                .map(u16::to_be_bytes)
                .as_flattened(),
        );
        response.extend(grant.outside.ip().to_ipv6_mapped().octets());
        if let Some(peer) = self.peer {
            response.extend([peer.port(), 0].map(u16::to_be_bytes).as_flattened());
            response.extend(peer.ip().to_ipv6_mapped().octets());
        }
        response.extend(&self.echoed);
        if let Some(set) = set {
            let numbers = [grant.count, grant.inside_port].map(u16::to_be_bytes);
            response.extend(
                [
                    &[PORT_SET, 0, 0, 5],
                    numbers.as_flattened(),
                    &[set.keeps_parity.into(), 0, 0, 0],
                ]
                .concat(),
            );
        }
        response
    }
}
