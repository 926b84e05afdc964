// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The server of DHCPv4 over IPv6. Answers come from the table, and no leases are kept.
//!
//! `client` finds the subscriber behind a request, and `ports` chooses the set to name.

mod client;
mod ports;

use log::Level;
use std::net::{Ipv4Addr, UdpSocket};

use sdaftr_engine::address::AFTR_IPV4;
use sdaftr_engine::ports::PortSet;
use sdaftr_protocols::dhcp4::{self, Kind, Message};
use sdaftr_protocols::dhcp6::{self, Query};

use super::radius::{Question, Radius};
use super::report::Reporter;
use super::transport::{self, Request};
use super::worker::Kernel;
use crate::config::DhcpConfig;
use crate::model::Row;
use client::Origin;
use ports::NoPsid;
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
            &[
                "offer",
                "ack",
                "nak",
                "ignored",
                "unknown-b4",
                "no-psid",
                "malformed",
            ],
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
        reporter: &mut Reporter,
    ) -> Result<()> {
        for (socket, framing) in &self.sockets {
            for datagram in transport::waiting(socket) {
                if !kernel.transport.admits(&datagram)? {
                    reporter.count((SERVICE, "ignored"));
                    continue;
                }
                let Some((request, query)) = self.read(&datagram.bytes, *framing) else {
                    reporter.count((SERVICE, "malformed"));
                    continue;
                };
                let origin = Origin {
                    sender: *datagram.sender.ip(),
                    relays: query.as_ref().map_or(&[], |query| &query.relays),
                    claimed: request.b4,
                };
                let answer =
                    self.answer(kernel, radius.as_deref_mut(), &request, &origin, reporter)?;
                if let Some((bytes, row)) = answer {
                    let (mut to, (port, bytes)) =
                        (datagram.sender, frame(kernel, &datagram, query, bytes, row));
                    to.set_port(port);
                    kernel
                        .transport
                        .send(socket, (datagram.local, to), &bytes)?;
                }
            }
        }
        Ok(())
    }

    fn read<'a>(&self, bytes: &'a [u8], framing: Framing) -> Option<(Message, Option<Query<'a>>)> {
        let query = match framing {
            Framing::Bare => None,
            Framing::Wrapped => Some(Query::read(bytes)?),
        };
        let request = Message::read(
            query.as_ref().map_or(bytes, |query| query.message),
            self.config.mask_option,
        )?;
        (!request.is_reply() && !request.is_relayed).then_some((request, query))
    }

    /// The reply to a request if it gets one, with a row of its subscriber.
    fn answer(
        &self,
        kernel: &mut Kernel,
        radius: Option<&mut Radius>,
        request: &Message,
        origin: &Origin<'_>,
        reporter: &mut Reporter,
    ) -> Result<Option<(Vec<u8>, Option<Row>)>> {
        let client = origin.client(kernel, &self.config.relays)?;
        let Some(client) = client.filter(|client| !client.is_blocked) else {
            reporter.count((SERVICE, "ignored"));
            return Ok(None);
        };
        let (row, ports) = (
            client.rows.first(),
            ports::choose(&client.rows, &request.wanted, self.config.mask_option),
        );
        let address = row.map(Row::ipv4).filter(|_| ports.is_ok());
        // A request that does not show its B4 gets no NAK, since its lease may be good.
        let is_unknown = row.is_none()
            && client.b4.is_none_or(|b4| {
                radius.is_some_and(|radius| radius.ask(Question::B4(b4), reporter))
            });
        let reply = self
            .reply(request, address, *ports.as_ref().unwrap_or(&None))
            .filter(|_| !is_unknown);
        let event = match reply.as_ref().map(|reply| reply.kind) {
            Some(Kind::Offer) => "offer",
            Some(Kind::Ack) => "ack",
            Some(_) => "nak",
            None if row.is_none() => "unknown-b4",
            None => "ignored",
        };
        reporter.count((SERVICE, event));
        if let (Some(row), Err(NoPsid)) = (row, ports) {
            let (ipv6, ports) = (row.written_ipv6(), row.ports());
            let message = format!(
                "{ipv6} gets no address: it asks for a PSID, and its ports {ports} are none"
            );
            reporter.log_rarely(Level::Warn, (SERVICE, "no-psid"), message);
        }
        let bytes = reply.and_then(|reply| reply.write(self.config.mask_option));
        Ok(bytes.map(|bytes| (bytes, row.cloned())))
    }

    /// The reply to a request from a subscriber who has this address and these ports.
    fn reply(
        &self,
        request: &Message,
        address: Option<Ipv4Addr>,
        ports: Option<PortSet>,
    ) -> Option<Message> {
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
            (reply.client_address, reply.b4) = (request.client_address, request.b4);
        }
        if kind != Kind::Nak && request.kind != Kind::Inform {
            let lease = self.config.lease_time;
            reply.given_address = address.unwrap_or(Ipv4Addr::UNSPECIFIED);
            reply.times = [lease / 2, lease * 7 / 8, lease].map(Some);
            reply.ports = ports;
        }
        Some(reply)
    }
}

/// The UDP port to which a reply goes, and the reply in the framing of its request.
fn frame(
    kernel: &Kernel,
    request: &Request,
    query: Option<Query<'_>>,
    reply: Vec<u8>,
    row: Option<Row>,
) -> (u16, Vec<u8>) {
    let own_port = request.sender.port();
    let Some(query) = query else {
        let is_client = own_port == dhcp4::CLIENT_PORT;
        return (
            if is_client {
                own_port
            } else {
                dhcp4::SERVER_PORT
            },
            reply,
        );
    };
    let port = match query.relays[..] {
        [] => dhcp6::CLIENT_PORT,
        _ if query.is_from_another_port() => own_port,
        _ => dhcp6::SERVER_PORT,
    };
    let aftr = row.as_ref().and_then(Row::aftr).or(kernel.device.local());
    (
        port,
        query.response(&reply, aftr, row.map(|row| row.fields.subscriber())),
    )
}
