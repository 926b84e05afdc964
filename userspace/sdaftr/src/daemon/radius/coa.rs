// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Disconnect and CoA requests (RFC 5176).

use log::Level;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant, SystemTime};

use sdaftr_engine::verdict::misses::Miss;
use sdaftr_protocols::radius::softwire::Configuration;
use sdaftr_protocols::radius::{attribute, code, Attributes, Authenticator, Packet};

use super::queries::Query;
use super::schedule::Schedule;
use super::{rows, Radius, SERVICE};
use crate::daemon::report::Reporter;
use crate::daemon::worker::Kernel;
use crate::model::{Prefix, Row};
use sdaftr_common::error::Result;
use sdaftr_common::sockets;

/// An Event-Timestamp may differ from our clock by this much.
const WINDOW: Duration = Duration::from_secs(300);

/// A request that repeats within this time gets the same reply, and is not carried out again.
const REMEMBERED: Duration = Duration::from_secs(2 * WINDOW.as_secs());
const MAX_REMEMBERED: usize = 10_000;

const AUTHORIZE_ONLY: u32 = 17;

/// The values of Error-Cause.
#[derive(Clone, Copy)]
enum Nak {
    MissingAttribute = 402,
    WrongNas = 403,
    UnsupportedService = 405,
    InvalidValue = 407,
    NotFound = 503,
    RequestInitiated = 507,
    SeveralFound = 508,
}

pub(super) struct CoaListener {
    socket: UdpSocket,
    replies: Schedule<(SocketAddr, Authenticator), Vec<u8>>,
}

impl CoaListener {
    pub(super) fn open(address: SocketAddr) -> Result<Self> {
        Ok(Self {
            socket: sockets::bind(address, "RADIUS")?,
            replies: Schedule::new(),
        })
    }

    pub(super) fn socket(&self) -> &UdpSocket {
        &self.socket
    }
}

impl Radius {
    pub(super) fn answer_coa_requests(
        &mut self,
        kernel: &mut Kernel,
        reporter: &mut Reporter,
    ) -> Result<()> {
        let Some(mut coa_listener) = self.coa_listener.take() else {
            return Ok(());
        };
        coa_listener.replies.expire(MAX_REMEMBERED);
        let taken = sockets::waiting(&coa_listener.socket)
            .into_iter()
            .try_for_each(|(bytes, sender)| {
                let request = match self.check(&bytes, sender) {
                    Ok(request) => request,
                    Err(cause) => {
                        reporter.log_rarely(
                            Level::Warn,
                            (SERVICE, "order-ignored"),
                            format!("ignored a request from {}: {cause}", sender.ip()),
                        );
                        return Ok(());
                    }
                };
                let key = (sender, request.authenticator);
                if coa_listener.replies.get(&key).is_none() {
                    let outcome = self.carry_out(kernel, &request, reporter)?;
                    reporter.count((SERVICE, outcome.map_or("order-nak", |()| "order-ack")));
                    if let Some(reply) = reply(&request, outcome).write(&self.config.secret) {
                        coa_listener
                            .replies
                            .set(key, reply, Instant::now() + REMEMBERED);
                    }
                }
                // If the reply is lost, the sender repeats its request.
                let _ = coa_listener
                    .replies
                    .get(&key)
                    .map(|reply| coa_listener.socket.send_to(reply, sender));
                Ok(())
            });
        self.coa_listener = Some(coa_listener);
        taken
    }

    fn check(&self, bytes: &[u8], sender: SocketAddr) -> Result<Packet, &'static str> {
        if !self
            .config
            .coa_clients
            .contains(&sender.ip().to_canonical())
        {
            return Err("it is in neither servers nor coa-clients");
        }
        let request = Packet::read(bytes, &self.config.secret, [0; 16])
            .ok_or("a wrong secret, or no Message-Authenticator")?;
        let now = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_secs();
        match (
            request.code,
            request.attributes.integer(attribute::EVENT_TIMESTAMP),
        ) {
            (_, Some(time)) if now.abs_diff(time.into()) > WINDOW.as_secs() => {
                Err("its Event-Timestamp is off by over 5 minutes")
            }
            (code::DISCONNECT_REQUEST | code::COA_REQUEST, _) => Ok(request),
            _ => Err("it is neither Disconnect nor CoA"),
        }
    }

    fn carry_out(
        &mut self,
        kernel: &mut Kernel,
        request: &Packet,
        reporter: &Reporter,
    ) -> Result<Result<(), Nak>> {
        let attributes = &request.attributes;
        if attributes
            .first(attribute::NAS_IDENTIFIER)
            .is_some_and(|nas| nas != self.config.nas_identifier.as_bytes())
        {
            return Ok(Err(Nak::WrongNas));
        }
        let (prefix, id) = (
            named_prefix(attributes),
            attributes.first(attribute::USER_NAME),
        );
        let named = self
            .refreshes
            .iter()
            .filter(|(subscriber, (_, its_id))| match prefix {
                Some(prefix) => prefix.bits.overlaps(subscriber.bits),
                None => id == Some(its_id.as_bytes()),
            });
        let (subscriber, about) = match named.take(2).collect::<Vec<_>>()[..] {
            [] if prefix.is_none() && id.is_none() => return Ok(Err(Nak::MissingAttribute)),
            [] => return Ok(Err(Nak::NotFound)),
            [(&subscriber, &(about, _))] => (subscriber, about),
            _ => return Ok(Err(Nak::SeveralFound)),
        };
        let Some(old) = rows::dynamic(kernel, subscriber)?.pop() else {
            return Ok(Err(Nak::NotFound));
        };
        self.queries.cancel(subscriber);
        if request.code == code::DISCONNECT_REQUEST {
            return self
                .remove(kernel, subscriber, "a Disconnect-Request", reporter)
                .map(Ok);
        }
        let service = attributes.integer(attribute::SERVICE_TYPE);
        let changed = match (
            service,
            rows::read(attributes, &self.config, kernel).transpose(),
        ) {
            (None | Some(AUTHORIZE_ONLY), None) => {
                self.refreshes.hurry(subscriber);
                return Ok(service.map_or(Ok(()), |_| Err(Nak::RequestInitiated)));
            }
            (Some(_), _) => return Ok(Err(Nak::UnsupportedService)),
            (None, Some(new)) => new.and_then(|new| {
                // In a CoA request User-Name only selects the subscriber, so the row keeps its id.
                let new = Row {
                    label: old.label,
                    ..new
                };
                let about = Some(about).filter(|&about| rows::answers(&new, about));
                let about =
                    about.unwrap_or(Miss::B4(new.fields.configured_b4().unwrap_or(new.ipv6())));
                let query = Query {
                    about,
                    refreshes: Some(subscriber),
                };
                self.install(kernel, &new, query, request, reporter)
            }),
        };
        Ok(changed.map_err(|error| {
            reporter.log(
                Level::Warn,
                (SERVICE, "bad-answer"),
                format!("refused the CoA-Request for {subscriber}: {error}"),
            );
            Nak::InvalidValue
        }))
    }
}

/// The subscriber that a Disconnect or CoA request is about.
fn named_prefix(attributes: &Attributes) -> Option<Prefix> {
    let user_name = || {
        let text = std::str::from_utf8(attributes.first(attribute::USER_NAME)?).ok()?;
        text.parse::<Prefix>().ok().filter(|prefix| !prefix.is_ipv4)
    };
    let prefix = |kind| attributes.prefix(kind).map(Prefix::of_ipv6);
    let address = attributes.ipv6(attribute::FRAMED_IPV6_ADDRESS);
    (address.map(|b4| Prefix::new(b4.into(), 128)))
        .or_else(|| prefix(attribute::FRAMED_IPV6_PREFIX))
        .or_else(|| prefix(attribute::DELEGATED_IPV6_PREFIX))
        .or_else(user_name)
        .or_else(|| {
            Some(Prefix::of_ipv6(
                Configuration::read(attributes).ok()??.softwire.prefix,
            ))
        })
}

fn reply(request: &Packet, outcome: Result<(), Nak>) -> Packet {
    let is_echoed = |(kind, _): &&(u8, _)| {
        [
            attribute::PROXY_STATE,
            attribute::STATE,
            attribute::SERVICE_TYPE,
        ]
        .contains(kind)
    };
    let cause = outcome
        .err()
        .map(|nak| (attribute::ERROR_CAUSE, (nak as u32).to_be_bytes().into()));
    let echoed = request.attributes.0.iter().filter(is_echoed).cloned();
    Packet {
        code: match (request.code, outcome.is_ok()) {
            (code::COA_REQUEST, true) => code::COA_ACK,
            (code::COA_REQUEST, false) => code::COA_NAK,
            (_, true) => code::DISCONNECT_ACK,
            (_, false) => code::DISCONNECT_NAK,
        },
        attributes: Attributes(cause.into_iter().chain(echoed).collect()),
        ..*request
    }
}
