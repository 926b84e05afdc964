// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The job that holds a lease of DHCPv4, over IPv6.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV6};
use std::time::{Duration, Instant};

use sdaftr_engine::address::is_routable;
use sdaftr_engine::ports::PortSet;
use sdaftr_protocols::dhcp4::{self, Kind, Message};
use sdaftr_protocols::dhcp6;

use super::exchange::{jittered, Exchange};
use crate::job::Control;
use crate::log;

/// The seconds that each try of a request waits. The LAN has no IPv4 until the first attempt ends.
const TRIES: [u64; 3] = [1, 2, 4];

const MAX_PAUSE: Duration = Duration::from_secs(64);
const MIN_LEASE: u32 = 4;
const ETHERNET: u8 = 1;

#[derive(Clone, PartialEq)]
pub(crate) struct Task {
    pub(crate) wan: u32,
    pub(crate) local: Ipv6Addr,
    pub(crate) servers: Vec<Ipv6Addr>,
    /// Whether the messages go inside DHCPv6, as RFC 7341 has it.
    pub(crate) is_wrapped: bool,
    pub(crate) hardware: Vec<u8>,
    pub(crate) duid: Vec<u8>,
    pub(crate) mask_option: u8,
}

#[derive(Clone, Copy)]
pub(crate) struct Lease {
    pub(crate) address: Ipv4Addr,
    pub(crate) ports: Option<PortSet>,
    server: Ipv4Addr,
    renew: Instant,
    rebind: Instant,
    pub(crate) end: Instant,
}

/// The outcome of the last attempt.
#[derive(Clone, Copy)]
pub(crate) struct Leased {
    pub(crate) lease: Option<Lease>,
    pub(crate) next_check: Instant,
}

/// A lease that is `held` is renewed first.
pub(crate) fn run(task: Task, mut held: Option<Lease>, control: &Control<Leased>) -> Option<()> {
    let mut pause = Duration::from_secs(2);
    loop {
        let start = Instant::now();
        let lease = match held.filter(|lease| start < lease.end) {
            Some(old) => match task.ask(
                &task.about(Kind::Request, &old),
                start < old.rebind,
                control,
            ) {
                None => Some(old).filter(|old| Instant::now() < old.end),
                Some(reply) => Lease::of(&reply, start).or_else(|| task.acquire(control)),
            },
            None => task.acquire(control),
        };
        let now = Instant::now();
        let next_check = match lease {
            Some(lease) if now < lease.renew => lease.renew,
            // RFC 2131, section 4.4.5
            Some(lease) => {
                let limit = if now < lease.rebind {
                    lease.rebind
                } else {
                    lease.end
                };
                limit.min(
                    now + (limit.saturating_duration_since(now) / 2).max(Duration::from_secs(60)),
                )
            }
            None => now + jittered(pause),
        };
        pause = lease.map_or(MAX_PAUSE.min(pause * 2), |_| Duration::from_secs(2));
        held = lease;
        control.tell(Leased { lease, next_check });
        control.rest_until(next_check)?;
    }
}

impl Lease {
    fn of(ack: &Message, asked: Instant) -> Option<Self> {
        let [renew, rebind, length] = ack.times;
        let length = length?.max(MIN_LEASE);
        let rebind = rebind
            .filter(|time| (2..length).contains(time))
            .unwrap_or(length - length.div_ceil(8));
        let renew = renew
            .filter(|time| (1..rebind).contains(time))
            .unwrap_or(rebind.min(length / 2));
        let [renew, rebind, end] =
            [renew, rebind, length].map(|seconds| asked + Duration::from_secs(seconds.into()));
        let lease = Self {
            address: ack.given_address,
            ports: ack.ports,
            server: ack.server?,
            renew,
            rebind,
            end,
        };
        (ack.kind == Kind::Ack && is_routable(lease.address)).then_some(lease)
    }
}

impl Task {
    /// Gives a lease back. No answer comes to that.
    pub(crate) fn release(&self, lease: &Lease) {
        let message = Message {
            server: Some(lease.server),
            wanted: Vec::new(),
            ..self.about(Kind::Release, lease)
        };
        if let Some(exchange) = self.open() {
            self.send(&exchange, &message, true);
        }
    }

    fn acquire(&self, control: &Control<Leased>) -> Option<Lease> {
        let offer = self.ask(&self.message(Kind::Discover), false, control)?;
        let request = Message {
            transaction: offer.transaction,
            requested_address: Some(offer.given_address),
            server: offer.server,
            ports: offer.ports,
            ..self.message(Kind::Request)
        };
        let asked = Instant::now();
        Lease::of(&self.ask(&request, false, control)?, asked)
    }

    fn message(&self, kind: Kind) -> Message {
        // RFC 4361, with 0 for the IAID
        let client_id = [&[255, 0, 0, 0, 0][..], &self.duid].concat();
        Message {
            client_id: Some(client_id),
            wanted: vec![dhcp4::PSID_OPTION, self.mask_option],
            ..Message::new(kind, rand::random(), (ETHERNET, self.hardware.clone()))
        }
    }

    fn about(&self, kind: Kind, lease: &Lease) -> Message {
        Message {
            client_address: lease.address,
            ports: lease.ports,
            ..self.message(kind)
        }
    }

    fn ask(
        &self,
        request: &Message,
        is_unicast: bool,
        control: &Control<Leased>,
    ) -> Option<Message> {
        let exchange = self.open()?;
        let ports: &[u16] = match self.is_wrapped {
            true => &[dhcp6::CLIENT_PORT],
            false => &[dhcp4::SERVER_PORT, dhcp4::CLIENT_PORT],
        };
        let read = |_, bytes: &[u8]| {
            let bytes = if self.is_wrapped {
                dhcp6::unwrap_response(bytes)?
            } else {
                bytes
            };
            Message::read(bytes, self.mask_option).filter(|reply| is_answer(reply, request))
        };
        TRIES.into_iter().find_map(|seconds| {
            control.go_on()?;
            self.send(&exchange, request, is_unicast);
            exchange.receive(ports, jittered(Duration::from_secs(seconds)), read)
        })
    }

    fn open(&self) -> Option<Exchange> {
        let port = if self.is_wrapped {
            dhcp6::CLIENT_PORT
        } else {
            dhcp4::SERVER_PORT
        };
        let exchange = Exchange::open(SocketAddrV6::new(self.local, port, 0, 0), self.wan);
        exchange
            .inspect_err(|error| log(format!("DHCPv4: {error}")))
            .ok()
    }

    fn send(&self, exchange: &Exchange, message: &Message, is_unicast: bool) {
        let bytes = message.write(self.mask_option).unwrap_or_default();
        let (port, bytes) = match self.is_wrapped {
            true => (dhcp6::SERVER_PORT, dhcp6::wrap_query(&bytes, is_unicast)),
            false => (dhcp4::SERVER_PORT, bytes),
        };
        for &server in &self.servers {
            // A server without a route is one that does not answer.
            let _ = exchange.send(SocketAddrV6::new(server, port, 0, 0), &bytes);
        }
    }
}

fn is_answer(reply: &Message, request: &Message) -> bool {
    let fits = match (request.kind, reply.kind) {
        (Kind::Discover, Kind::Offer) => reply.server.is_some() && is_routable(reply.given_address),
        (Kind::Request, Kind::Ack | Kind::Nak) => request
            .server
            .is_none_or(|server| reply.server == Some(server)),
        _ => false,
    };
    let is_for_us = reply.transaction == request.transaction
        && (reply.client_id.is_none() || reply.client_id == request.client_id);
    fits && is_for_us && !reply.is_relayed
}
