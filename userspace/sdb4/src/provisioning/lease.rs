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

/// The seconds that each try of a request waits. The LAN has no IPv4 until the first attempt ends.
const TRIES: [u64; 3] = [1, 2, 4];

const MAX_PAUSE: Duration = Duration::from_secs(64);
const MIN_LEASE: u32 = 4;
const ETHERNET: u8 = 1;

#[derive(Clone, PartialEq)]
pub(crate) struct Task {
    pub(crate) wan: u32,
    /// The tunnel's local end.
    pub(crate) b4: Ipv6Addr,
    /// The address from which the servers are asked.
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

/// Gets a lease and renews it, again and again. A lease that is `held` already is renewed first.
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
        let next_check =
            lease.map_or_else(|| now + jittered(pause), |lease| lease.next_request(now));
        pause = lease.map_or(MAX_PAUSE.min(pause * 2), |_| Duration::from_secs(2));
        held = lease;
        control.tell(Leased { lease, next_check });
        control.rest_until(next_check)?;
    }
}

impl Lease {
    /// When to ask for a renewal: at T1, and then after half the time to T2 or to the end, but at
    /// least a minute later (RFC 2131, section 4.4.5).
    fn next_request(&self, now: Instant) -> Instant {
        if now < self.renew {
            return self.renew;
        }
        let limit = if now < self.rebind {
            self.rebind
        } else {
            self.end
        };
        limit.min(now + (limit.saturating_duration_since(now) / 2).max(Duration::from_secs(60)))
    }

    /// The lease in an ACK to a request that was sent at the time `asked`.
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
    /// Gives a lease back. The server does not answer that.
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
        // The client identifier of RFC 4361, with 0 for the IAID.
        let client_id = [&[255, 0, 0, 0, 0][..], &self.duid].concat();
        Message {
            client_id: Some(client_id),
            wanted: vec![dhcp4::PSID_OPTION, self.mask_option],
            // A relay hides the B4's address, and a server without leases needs it from the start.
            b4: Some(self.b4).filter(|_| self.is_wrapped && kind != Kind::Release),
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
            .inspect_err(|error| log::warn!("DHCPv4: {error}"))
            .ok()
    }

    fn send(&self, exchange: &Exchange, message: &Message, is_unicast: bool) {
        log::debug!("DHCPv4: sending {:?} to {:?}", message.kind, self.servers);
        let bytes = message.write(self.mask_option).unwrap_or_default();
        let (port, bytes) = match self.is_wrapped {
            true => (dhcp6::SERVER_PORT, dhcp6::wrap_query(&bytes, is_unicast)),
            false => (dhcp4::SERVER_PORT, bytes),
        };
        for &server in &self.servers {
            // A server that has no route is treated as one that does not answer.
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::PUBLIC;

    fn message(kind: Kind) -> Message {
        Message {
            given_address: PUBLIC,
            server: Some(Ipv4Addr::new(192, 0, 0, 1)),
            times: [None, None, Some(800)],
            ..Message::new(kind, 1, (ETHERNET, vec![2; 6]))
        }
    }

    #[test]
    fn renewals_come_ever_sooner_toward_the_end_of_a_lease() {
        let start = Instant::now();
        let lease = Lease::of(&message(Kind::Ack), start).unwrap();
        let times = std::iter::successors(Some(start), |&now| Some(lease.next_request(now)));
        let seconds: Vec<_> = times.take(8).map(|time| (time - start).as_secs()).collect();
        assert_eq!(seconds, [0, 400, 550, 625, 685, 700, 760, 800]);
    }

    #[test]
    fn a_nak_or_an_unusable_address_is_no_lease() {
        let of_the_tunnel = Message {
            given_address: Ipv4Addr::new(192, 0, 0, 2),
            ..message(Kind::Ack)
        };
        assert!(Lease::of(&message(Kind::Nak), Instant::now()).is_none());
        assert!(Lease::of(&of_the_tunnel, Instant::now()).is_none());
    }

    #[test]
    fn only_the_chosen_server_can_answer_a_request() {
        let request = message(Kind::Request);
        assert!(is_answer(&message(Kind::Ack), &request));
        assert!(!is_answer(&message(Kind::Offer), &request));
        assert!(!is_answer(
            &Message {
                transaction: 2,
                ..message(Kind::Ack)
            },
            &request
        ));
        assert!(!is_answer(
            &Message {
                server: Some(PUBLIC),
                ..message(Kind::Nak)
            },
            &request
        ));
    }
}
