// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Disconnect and CoA requests (RFC 5176). `identify` finds the subscriber that a request is about.

mod identify;

use log::Level;
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use sdaftr_protocols::radius::softwire::Configuration;
use sdaftr_protocols::radius::{attribute, code, Attributes, Packet};

use super::queries::{Query, Question};
use super::{rows, Radius, SERVICE};
use crate::daemon::report::Reporter;
use crate::daemon::worker::Kernel;
use crate::model::Row;
use identify::{Subscriber, IDENTIFIERS};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::sockets::BATCH;

/// An Event-Timestamp may differ from our clock by this much.
const WINDOW: Duration = Duration::from_secs(300);

const AUTHORIZE_ONLY: u32 = 17;

/// The attributes that concern the request itself, and no subscriber.
const ENVELOPE: [u8; 4] = [
    attribute::EVENT_TIMESTAMP,
    attribute::MESSAGE_AUTHENTICATOR,
    attribute::PROXY_STATE,
    attribute::STATE,
];

/// The values of Error-Cause.
#[derive(Clone, Copy)]
enum Nak {
    UnsupportedAttribute = 401,
    MissingAttribute = 402,
    WrongNas = 403,
    UnsupportedService = 405,
    InvalidValue = 407,
    NotFound = 503,
    RequestInitiated = 507,
    SeveralFound = 508,
}

impl Radius {
    pub(super) fn answer_coa_requests(
        &mut self,
        kernel: &mut Kernel,
        reporter: &mut Reporter,
    ) -> Result<()> {
        let Some(mut listener) = self.coa_listener.take() else {
            return Ok(());
        };
        let requests = listener.requests(BATCH, reporter, "order-ignored", |bytes, sender| {
            self.check(bytes, sender)
        });
        let answered = requests.into_iter().try_for_each(|(sender, request)| {
            if !listener.repeat_reply(sender, &request) {
                let outcome = self.carry_out(kernel, &request, reporter)?;
                reporter.count((SERVICE, outcome.map_or("order-nak", |()| "order-ack")));
                listener.queue_reply(sender, &reply(&request, outcome), &self.config.secret);
            }
            Ok(())
        });
        self.accounting
            .iter_mut()
            .for_each(|accounting| accounting.save(reporter));
        listener.send_replies();
        self.coa_listener = Some(listener);
        answered
    }

    fn check(&self, bytes: &[u8], sender: IpAddr) -> Result<Packet, &'static str> {
        if !self.config.coa_clients.contains(&sender) {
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
        reporter: &mut Reporter,
    ) -> Result<Result<(), Nak>> {
        let names_profile = request.attributes.first(attribute::FILTER_ID).is_some();
        let takes_profiles = names_profile && !kernel.client.profiles(&kernel.device)?.is_empty();
        if let Some(kind) = unsupported_attribute(request, takes_profiles) {
            let message = format!("refused a request, since its attribute {kind} is not supported");
            reporter.log_rarely(Level::Warn, (SERVICE, "order-unsupported"), message);
            return Ok(Err(Nak::UnsupportedAttribute));
        }
        let is_disconnect = request.code == code::DISCONNECT_REQUEST;
        let subscriber = match self.identify(kernel, &request.attributes, is_disconnect)? {
            Ok(subscriber) => subscriber,
            Err(nak) => return Ok(Err(nak)),
        };
        subscriber
            .iter()
            .for_each(|known| self.queries.cancel(known.prefix));
        let service = request.attributes.integer(attribute::SERVICE_TYPE);
        let new = rows::read(&request.attributes, &self.config, kernel).transpose();
        let changed = match (subscriber, service, new) {
            (Some(known), ..) if is_disconnect => {
                return self.disconnect(kernel, &known, reporter).map(Ok)
            }
            (Some(known), None, None) if names_profile => {
                self.assign_profile(kernel, &known, &request.attributes)
            }
            (Some(_), Some(AUTHORIZE_ONLY), None) if names_profile => {
                return Ok(Err(Nak::UnsupportedAttribute))
            }
            (Some(known), None | Some(AUTHORIZE_ONLY), None) if !self.config.servers.is_empty() => {
                self.refresh_soon(&known, &request.attributes);
                return Ok(service.map_or(Ok(()), |_| Err(Nak::RequestInitiated)));
            }
            (_, Some(_), _) => return Ok(Err(Nak::UnsupportedService)),
            (_, None, None) => return Ok(Err(Nak::MissingAttribute)),
            (known, None, Some(new)) => {
                new.and_then(|new| self.change(kernel, known, new, request, reporter))
            }
        };
        Ok(changed.map_err(|error: Error| {
            reporter.log(
                Level::Warn,
                (SERVICE, "bad-answer"),
                format!("refused a CoA-Request: {error}"),
            );
            Nak::InvalidValue
        }))
    }

    fn disconnect(
        &mut self,
        kernel: &mut Kernel,
        known: &Subscriber,
        reporter: &Reporter,
    ) -> Result<()> {
        if known.row.is_some() {
            self.remove(kernel, known.prefix, "a Disconnect-Request", reporter)?;
        }
        if let (Some(accounting), Some(prefix)) = (&mut self.accounting, known.account_prefix()) {
            accounting.disconnect(prefix);
        }
        self.clear_ended(kernel)
    }

    /// Asks a server about a subscriber again: at once, or after the request's Session-Timeout.
    fn refresh_soon(&mut self, known: &Subscriber, attributes: &Attributes) {
        if let Some(accounting) = &mut self.accounting {
            accounting.forget_row(known.prefix);
            known
                .row
                .is_none()
                .then(|| accounting.ask_again(known.prefix));
        }
        let timeout = attributes.integer(attribute::SESSION_TIMEOUT).unwrap_or(0);
        self.refreshes
            .postpone(known.prefix, Duration::from_secs(timeout.into()));
    }

    /// Gives a subscriber the profile that the request names, until the next answer of a server.
    fn assign_profile(
        &mut self,
        kernel: &mut Kernel,
        known: &Subscriber,
        attributes: &Attributes,
    ) -> Result<()> {
        if known.row.is_none() {
            let cause = format!(
                "{} has no row from RADIUS, so its profile cannot be set",
                known.prefix
            );
            return Err(Error::Invalid(cause));
        }
        let profile = rows::profile(attributes, kernel)?;
        (kernel.client).assign_profile(&kernel.device, known.prefix, profile.as_deref())?;
        if let Some(accounting) = &mut self.accounting {
            accounting.note_profile(known.prefix, profile);
        }
        if attributes.first(attribute::SESSION_TIMEOUT).is_some() && !self.config.servers.is_empty()
        {
            self.refresh_soon(known, attributes);
        }
        Ok(())
    }

    /// Gives a subscriber a row. One who is not `known` is added (RFC 8658, section 4).
    fn change(
        &mut self,
        kernel: &mut Kernel,
        known: Option<Subscriber>,
        new: Row,
        request: &Packet,
        reporter: &Reporter,
    ) -> Result<()> {
        let old = known.and_then(|known| known.row);
        let refreshes = old.as_ref().map(Row::subscriber);
        // For a known subscriber User-Name only selects, so the row keeps its id.
        let mut new = match old {
            Some(old) => Row {
                fields: new.fields,
                ..old
            },
            None => rows::named(new, &request.attributes)?,
        };
        new.profile = rows::profile(&request.attributes, kernel)?.or(new.profile);
        let asked = refreshes.and_then(|old| Some(self.refreshes.get(&old)?.0));
        let about = asked.filter(|asked| asked.is_answered_by(&new));
        let about = about.unwrap_or(Question::B4(
            new.fields.configured_b4().unwrap_or(new.ipv6()),
        ));
        self.install(kernel, new, Query { about, refreshes }, request, reporter)
    }
}

/// The first attribute that we could not honour. All are mandatory (section 2.3).
fn unsupported_attribute(request: &Packet, takes_profiles: bool) -> Option<u8> {
    let of_its_kind: &[u8] = match request.code {
        code::COA_REQUEST => &[attribute::SERVICE_TYPE, attribute::SESSION_TIMEOUT],
        _ => &[attribute::ACCT_TERMINATE_CAUSE],
    };
    let is_supported = |(kind, value): &(u8, Vec<u8>)| match *kind {
        attribute::FILTER_ID => takes_profiles && request.code == code::COA_REQUEST,
        attribute::EXTENDED => Configuration::is_in(value),
        _ => [&IDENTIFIERS, &ENVELOPE[..], of_its_kind]
            .iter()
            .any(|known| known.contains(kind)),
    };
    let unsupported = request
        .attributes
        .0
        .iter()
        .find(|attribute| !is_supported(attribute));
    unsupported.map(|(kind, _)| *kind)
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
