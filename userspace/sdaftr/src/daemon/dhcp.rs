// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The server of DHCPv4 over IPv6. Answers come from the table, and no leases are kept.

use std::net::{Ipv4Addr, UdpSocket};

use sdaftr_engine::address::AFTR_IPV4;
use sdaftr_engine::ports::{widest_run, Form, PortSet};
use sdaftr_engine::verdict::misses::Miss;
use sdaftr_protocols::dhcp4::{self, Kind, Message};
use sdaftr_protocols::dhcp6;

use super::radius::Radius;
use super::report::Reporter;
use super::transport;
use super::worker::Kernel;
use crate::config::DhcpConfig;
use crate::model::Row;
use sdaftr_common::error::Result;

const SERVICE: &str = "dhcp";

#[derive(Clone, Copy)]
enum Framing {
    /// DHCPv4 straight in UDP over IPv6 (draft-ietf-dhc-dhcpv4-over-ipv6).
    Bare,
    /// DHCPv4 inside a DHCPv6 message (RFC 7341).
    Wrapped,
}

pub(super) struct DhcpServer {
    config: DhcpConfig,
    sockets: Vec<(UdpSocket, Framing)>,
}

impl DhcpServer {
    pub(super) fn open(config: DhcpConfig, reporter: &Reporter) -> Result<Self> {
        reporter.declare(
            SERVICE,
            &["offer", "ack", "nak", "ignored", "unknown-b4", "malformed"],
        );
        let mut sockets = Vec::new();
        for &address in &config.listen {
            for (port, framing) in [
                (dhcp4::SERVER_PORT, Framing::Bare),
                (dhcp6::SERVER_PORT, Framing::Wrapped),
            ] {
                sockets.push((transport::listen(address, port, "DHCP")?, framing));
            }
        }
        Ok(Self { config, sockets })
    }

    pub(super) fn sockets(&self) -> impl Iterator<Item = &UdpSocket> {
        self.sockets.iter().map(|(socket, _)| socket)
    }

    /// Answers the requests that wait.
    pub(super) fn step(
        &self,
        kernel: &mut Kernel,
        mut radius: Option<&mut Radius>,
        reporter: &Reporter,
    ) -> Result<()> {
        for (socket, framing) in &self.sockets {
            for datagram in transport::waiting(socket) {
                if !kernel.transport.admits(&datagram)? {
                    reporter.count((SERVICE, "ignored"));
                    continue;
                }
                let mut sender = datagram.sender;
                let Some(request) = self.read(&datagram.bytes, *framing) else {
                    reporter.count((SERVICE, "malformed"));
                    continue;
                };
                let (rows, is_blocked) = kernel.rows_of(*sender.ip())?;
                let is_awaited =
                    |radius: &mut &mut Radius| radius.ask(Miss::B4(*sender.ip()), reporter);
                let may_get_rows = rows.is_empty() && radius.as_mut().is_some_and(is_awaited);
                let reply = self
                    .reply(&request, &rows)
                    .filter(|_| !is_blocked && !may_get_rows);
                let event = match reply.as_ref().map(|reply| reply.kind) {
                    Some(Kind::Offer) => "offer",
                    Some(Kind::Ack) => "ack",
                    Some(_) => "nak",
                    None if rows.is_empty() => "unknown-b4",
                    None => "ignored",
                };
                reporter.count((SERVICE, event));
                if let Some(bytes) = reply.and_then(|reply| reply.write(self.config.mask_option)) {
                    let (port, bytes) = frame(*framing, sender.port(), bytes);
                    sender.set_port(port);
                    kernel
                        .transport
                        .send(socket, (datagram.local, sender), &bytes)?;
                }
            }
        }
        Ok(())
    }

    fn read(&self, bytes: &[u8], framing: Framing) -> Option<Message> {
        let bytes = match framing {
            Framing::Bare => bytes,
            Framing::Wrapped => dhcp6::unwrap_query(bytes)?,
        };
        Message::read(bytes, self.config.mask_option)
            .filter(|request| !request.is_reply() && !request.is_relayed)
    }

    /// The reply to a request. `rows` are the sender's rows on its lowest public address.
    fn reply(&self, request: &Message, rows: &[Row]) -> Option<Message> {
        let (address, ports) = (rows.first().map(Row::ipv4), self.ports(request, rows));
        let claimed = request.requested_address.unwrap_or(request.client_address);
        let kind = match request.kind {
            _ if request.server.is_some_and(|server| server != AFTR_IPV4) => return None,
            Kind::Discover => address.map(|_| Kind::Offer)?,
            Kind::Inform => address.map(|_| Kind::Ack)?,
            Kind::Request if address == Some(claimed) => Kind::Ack,
            Kind::Request => Kind::Nak,
            _ => return None,
        };
        let mut reply = Message {
            flags: request.flags,
            // The server identifier is the same on every node, so that any node can renew a lease.
            server: Some(AFTR_IPV4),
            client_id: request.client_id.clone(),
            ..Message::new(kind, request.transaction, request.hardware.clone())
        };
        if kind == Kind::Ack {
            reply.client_address = request.client_address;
        }
        if kind != Kind::Nak && request.kind != Kind::Inform {
            let lease = self.config.lease_time;
            reply.given_address = address.unwrap_or(Ipv4Addr::UNSPECIFIED);
            reply.times = [lease / 2, lease * 7 / 8, lease].map(Some);
            reply.ports = ports;
        }
        Some(reply)
    }

    /// The port set to send. The set must hold the run that "port restricted" names, or the B4
    /// would start over.
    fn ports(&self, request: &Message, rows: &[Row]) -> Option<PortSet> {
        let shapes = || rows.iter().map(|row| row.fields.ports.shape());
        let told = widest_run(shapes(), |port| shapes().find(|shape| shape.contains(port)))?;
        let mut sets = rows.iter().map(|row| row.fields.ports);
        let ports = sets.find(|ports| ports.shape().runs().any(|run| run == told))?;
        let option = match ports.form() {
            Form::Psid { length: 1.., .. } => dhcp4::PSID_OPTION,
            Form::Mask { .. } => self.config.mask_option,
            _ => return None,
        };
        request.wanted.contains(&option).then_some(ports)
    }
}

/// The UDP port to which a reply goes, and the reply in its framing.
fn frame(framing: Framing, sender_port: u16, message: Vec<u8>) -> (u16, Vec<u8>) {
    match framing {
        Framing::Bare if sender_port == dhcp4::CLIENT_PORT => (sender_port, message),
        Framing::Bare => (dhcp4::SERVER_PORT, message),
        Framing::Wrapped => (dhcp6::CLIENT_PORT, dhcp6::wrap_response(&message)),
    }
}
