// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Well-formed packets, and the time between them. The device checks what becomes of each.

use std::net::SocketAddrV4;

use sdaftr_engine::packet::ipv6::Tunnel;
use sdaftr_engine::packet::tcp::{ACK, FIN, RST, SYN};
use sdaftr_engine::packet::{ipv4, Protocol};

use super::values::Values;
use super::Node;
use crate::device::parse_ipv4;
use crate::rig::{packets, Content, AFTR};
use crate::samples;

impl Node {
    pub(super) fn send(&mut self, values: &mut Values<'_>) {
        let (b4, protocol) = (values.b4(), values.protocol());
        let (content, near, far) = (
            content(protocol, values),
            values.inside_end(),
            values.remote_end(),
        );
        let aftr = self.device.rig.settings.local.unwrap_or(AFTR);
        let is_error = values.byte() >= 0xe0;
        // A burst, to fill sets and quotas.
        for step in 0..values.pick(&[1, 1, 1, 1, 1, 1, 5, 40]) {
            let near = SocketAddrV4::new(*near.ip(), near.port().wrapping_add(step));
            let packet = match &content {
                None => esp(near, far),
                Some(content) if is_error => {
                    packets::error(near.ip(), far.ip(), &content.down(far, near), 8)
                }
                Some(content) => content.up(near, far),
            };
            if let Some(mut sent) = self.device.up_through(Tunnel { b4, aftr }, packet) {
                let packet = parse_ipv4(&mut sent).unwrap();
                let port = packet.payload.source_port().unwrap_or(0);
                self.ends.push(SocketAddrV4::new(packet.ip.source, port));
            }
        }
    }

    pub(super) fn receive(&self, values: &mut Values<'_>) {
        let (near, protocol) = (values.public_end(), values.protocol());
        let (content, far) = (content(protocol, values), values.remote_end());
        self.device.down(match content {
            None => esp(far, near),
            Some(content) if values.byte() >= 0xe0 => {
                packets::error(far.ip(), near.ip(), &content.up(near, far), 8)
            }
            Some(content) => content.down(far, near),
        });
    }

    pub(super) fn wait(&self, values: &mut Values<'_>) {
        let (rig, seconds) = (&self.device.rig, values.seconds());
        match values.pick(&[true, false]) {
            true => rig.wait(seconds),
            false => rig.seconds.set(rig.seconds.get() + u64::from(seconds)),
        }
    }
}

/// `None` for a protocol without ports.
fn content(protocol: Protocol, values: &mut Values<'_>) -> Option<Content> {
    let flags = values.pick(&[SYN, SYN | ACK, ACK, FIN | ACK, RST, RST | ACK]);
    let content = Content {
        protocol,
        ..Content::segment(flags, (flags & SYN == 0).into(), 1)
    };
    Protocol::ALL.contains(&protocol).then_some(content)
}

/// The sender's port stands for the SPI.
fn esp(from: SocketAddrV4, to: SocketAddrV4) -> Vec<u8> {
    let header = [1, from.port(), 0, 1].map(u16::to_be_bytes);
    samples::ipv4(*from.ip(), *to.ip(), ipv4::ESP, header.as_flattened())
}
