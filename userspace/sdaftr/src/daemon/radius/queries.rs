// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Pending Access-Requests: identifiers, retries, and the change to another server.

use log::Level;
use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Instant;

use sdaftr_engine::prefix;
use sdaftr_engine::verdict::misses::Miss;
use sdaftr_protocols::radius::{attribute, code, write_prefix, Attributes, Authenticator, Packet};

use super::SERVICE;
use crate::config::RadiusConfig;
use crate::daemon::report::Reporter;
use crate::model::{Prefix, Row};
use sdaftr_common::error::Result;
use sdaftr_common::sockets;

/// The number of identifiers that RADIUS has.
pub(super) const MAX_PENDING: usize = 256;

/// Each server gets a request this many times.
const TRIES: usize = 2;

/// The Service-Type of a request that names a caller, and authenticates nobody.
const CALL_CHECK: u32 = 10;

/// What a server is asked about.
#[derive(Clone, Copy)]
pub(in crate::daemon) enum Question {
    /// The B4 that has sent a packet.
    B4(Ipv6Addr),
    /// The public address and port to which a packet has come.
    Port(Ipv4Addr, u16),
    /// The prefix that accounting has reported.
    Prefix(Prefix),
}

impl From<Miss> for Question {
    fn from(miss: Miss) -> Self {
        match miss {
            Miss::B4(b4) => Self::B4(b4),
            Miss::Port(ipv4, port) => Self::Port(ipv4, port),
        }
    }
}

impl Question {
    pub(super) fn is_answered_by(self, row: &Row) -> bool {
        match self {
            Self::Port(ipv4, port) => row.fields.holds(ipv4, port),
            _ => self.is_within(row.subscriber()),
        }
    }

    fn is_within(self, subscriber: Prefix) -> bool {
        match self {
            Self::B4(b4) => subscriber.bits.contains(b4),
            Self::Port(..) => false,
            Self::Prefix(prefix) => subscriber.bits.overlaps(prefix.bits),
        }
    }
}

/// An Access-Request to send.
#[derive(Clone, Copy)]
pub(super) struct Query {
    pub(super) about: Question,
    /// The subscriber whose row is checked, if the query is a refresh.
    pub(super) refreshes: Option<Prefix>,
}

struct Pending {
    query: Query,
    user_name: String,
    authenticator: Authenticator,
    bytes: Vec<u8>,
    first_server: usize,
    tries: usize,
    deadline: Instant,
}

pub(super) struct Queries {
    /// A socket for each server.
    sockets: Vec<UdpSocket>,
    /// The unanswered requests, by RADIUS identifier.
    pending: HashMap<u8, Pending>,
    last_id: u8,
    /// The server that answered last.
    preferred: usize,
}

/// The User-Name of a query. The log and the remembered refusals use the same name.
pub(super) fn user_name(about: Question, config: &RadiusConfig) -> String {
    match about {
        Question::Prefix(prefix) => prefix.to_string(),
        Question::B4(b4) => {
            Prefix::of_ipv6(prefix::Prefix::new(b4, config.user_name_mask)).to_string()
        }
        Question::Port(ipv4, port) => format!("{ipv4}:{port}"),
    }
}

impl Queries {
    pub(super) fn open(config: &RadiusConfig) -> Result<Self> {
        let any = |server: &SocketAddr| {
            let unspecified = match server {
                SocketAddr::V4(_) => IpAddr::from(Ipv4Addr::UNSPECIFIED),
                SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
            };
            SocketAddr::new(config.source.unwrap_or(unspecified), 0)
        };
        let sockets = config
            .servers
            .iter()
            .map(|server| sockets::bind(any(server), "RADIUS"));
        Ok(Self {
            sockets: sockets.collect::<Result<_>>()?,
            pending: HashMap::new(),
            last_id: rand::random(),
            preferred: 0,
        })
    }

    pub(super) fn sockets(&self) -> impl Iterator<Item = &UdpSocket> {
        self.sockets.iter()
    }

    pub(super) fn count(&self) -> usize {
        self.pending.len()
    }

    pub(super) fn is_pending(&self, user_name: &str) -> bool {
        self.pending
            .values()
            .any(|pending| pending.user_name == user_name)
    }

    /// Forgets the pending requests for a subscriber, since their answers may be older than a CoA
    /// request or an accounting record about that subscriber.
    pub(super) fn cancel(&mut self, subscriber: Prefix) {
        self.pending.retain(|_, Pending { query, .. }| {
            query.refreshes != Some(subscriber) && !query.about.is_within(subscriber)
        });
    }

    /// Sends a request, if an identifier is free.
    pub(super) fn send(&mut self, query: Query, config: &RadiusConfig) -> Option<()> {
        let mut ids = (0..=u8::MAX).map(|step| self.last_id.wrapping_add(step).wrapping_add(1));
        let id = ids.find(|id| !self.pending.contains_key(id))?;
        let (user_name, authenticator) = (user_name(query.about, config), rand::random());
        let mut attributes = vec![
            (attribute::USER_NAME, user_name.clone().into()),
            (
                attribute::USER_PASSWORD,
                config.secret.hide(user_name.as_bytes(), authenticator),
            ),
            (attribute::SERVICE_TYPE, CALL_CHECK.to_be_bytes().into()),
            (
                attribute::NAS_IDENTIFIER,
                config.nas_identifier.clone().into(),
            ),
        ];
        match query.about {
            Question::Prefix(prefix) => {
                attributes.push((attribute::DELEGATED_IPV6_PREFIX, write_prefix(prefix.bits)))
            }
            Question::B4(b4) => {
                attributes.push((attribute::FRAMED_IPV6_ADDRESS, b4.octets().into()))
            }
            Question::Port(ipv4, port) => attributes.extend([
                (attribute::FRAMED_IP_ADDRESS, ipv4.octets().into()),
                (attribute::NAS_PORT, u32::from(port).to_be_bytes().into()),
            ]),
        }
        let packet = Packet {
            code: code::ACCESS_REQUEST,
            id,
            authenticator,
            attributes: Attributes(attributes),
        };
        let mut pending = Pending {
            query,
            user_name,
            authenticator,
            bytes: packet.write(&config.secret)?,
            first_server: self.preferred,
            tries: 0,
            deadline: Instant::now(),
        };
        pending.transmit(&self.sockets, config);
        self.last_id = id;
        self.pending.insert(id, pending);
        Some(())
    }

    /// The requests that have ended, each with its answer if it got one.
    pub(super) fn finished(
        &mut self,
        config: &RadiusConfig,
        reporter: &mut Reporter,
    ) -> Vec<(Query, Option<Packet>)> {
        let mut finished = Vec::new();
        for (place, (socket, server)) in self.sockets.iter().zip(&config.servers).enumerate() {
            let replies = sockets::waiting(socket).take(MAX_PENDING);
            for (bytes, _) in replies.filter(|(_, sender)| sender == server) {
                let Some((&id, pending)) =
                    bytes.get(1).and_then(|id| self.pending.get_key_value(id))
                else {
                    continue;
                };
                let Some(answer) = Packet::read(&bytes, &config.secret, pending.authenticator)
                else {
                    let cause = "a wrong secret, or no Message-Authenticator";
                    reporter.log_rarely(
                        Level::Warn,
                        (SERVICE, "unauthentic"),
                        format!("ignored an answer from {server}: {cause}"),
                    );
                    continue;
                };
                self.preferred = place;
                finished.extend(
                    self.pending
                        .remove(&id)
                        .map(|pending| (pending.query, Some(answer))),
                );
            }
        }
        let now = Instant::now();
        self.pending.retain(|_, pending| {
            let is_given_up =
                pending.deadline <= now && pending.tries >= TRIES * self.sockets.len();
            if is_given_up {
                finished.push((pending.query, None));
            } else if pending.deadline <= now {
                pending.transmit(&self.sockets, config);
            }
            !is_given_up
        });
        finished
    }
}

impl Pending {
    fn transmit(&mut self, sockets: &[UdpSocket], config: &RadiusConfig) {
        let server = (self.first_server + self.tries) % sockets.len();
        // A server that has no route is treated as a server that does not answer.
        let _ = sockets[server].send_to(&self.bytes, config.servers[server]);
        self.tries += 1;
        self.deadline = Instant::now() + config.timeout;
    }
}
