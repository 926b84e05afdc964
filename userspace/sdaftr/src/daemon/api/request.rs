// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads a request: its token, its path, its query and its body.

use std::net::{Ipv6Addr, SocketAddrV4};
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use sdaftr_http::{header, Body, Request, StatusCode};
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use super::Shared;
use crate::client::Client;
use crate::config::{ApiConfig, Role, Token};
use crate::daemon::provisioning::{Kind, Provisioner, Refusal};
use crate::model::{Device, Prefix};
use sdaftr_common::error::quoted;

/// The longest that a change waits for a configuration that is being applied.
const GATE_TIMEOUT: Duration = Duration::from_secs(5);

/// The requests a second that a portal may make for one subscriber. A page takes one or two.
const VISITOR_RATE: u32 = 10;

/// What a path names. The strings are devices.
pub(super) enum Resource {
    Description,
    Devices,
    Who,
    Subscribers(String),
    Subscriber(String, Ipv6Addr),
    Reservations(String, Ipv6Addr),
    Reservation(String, Ipv6Addr, Transport, SocketAddrV4),
}

/// The protocols that have reservations.
#[derive(Clone, Copy, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Transport {
    Tcp,
    Udp,
}

impl Transport {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Udp => "udp",
        }
    }
}

impl Resource {
    pub(super) fn at(path: &str) -> Result<Self, Refusal> {
        let decoded: Vec<_> = path
            .split('/')
            .map(|part| percent_decode_str(part).decode_utf8_lossy())
            .collect();
        let parts: Vec<&str> = decoded.iter().map(|part| &**part).collect();
        let unknown =
            || Kind::NotFound.with("there is no such path. /v1/openapi.yaml describes them");
        let (device, address, rest) = match parts[..] {
            ["", "v1", "openapi.yaml"] => return Ok(Self::Description),
            ["", "v1", "who"] => return Ok(Self::Who),
            ["", "v1", "devices"] => return Ok(Self::Devices),
            ["", "v1", "devices", device, "subscribers"] => {
                return Ok(Self::Subscribers(device.into()))
            }
            ["", "v1", "devices", device, "subscribers", address, ref rest @ ..] => {
                (device.into(), address, rest)
            }
            _ => return Err(unknown()),
        };
        let address = parse("an IPv6 address, without a length", address)?;
        Ok(match *rest {
            [] => Self::Subscriber(device, address),
            ["reservations"] => Self::Reservations(device, address),
            ["reservations", protocol, ipv4, port] => {
                let protocol = [Transport::Tcp, Transport::Udp]
                    .into_iter()
                    .find(|known| known.name() == protocol);
                let end =
                    SocketAddrV4::new(parse("an IPv4 address", ipv4)?, parse("a port", port)?);
                Self::Reservation(device, address, protocol.ok_or_else(unknown)?, end)
            }
            _ => return Err(unknown()),
        })
    }

    pub(super) fn methods(&self) -> &'static str {
        match self {
            Self::Subscriber(..) => "GET, PUT, DELETE",
            Self::Reservations(..) => "GET, POST",
            Self::Reservation(..) => "DELETE",
            _ => "GET",
        }
    }
}

pub(super) fn parse<T: FromStr>(what: &str, text: &str) -> Result<T, Refusal> {
    (text.parse()).map_err(|_| Kind::Malformed.with(format!("{} is not {what}", quoted(text))))
}

pub(super) fn authenticate<'a>(
    request: &Request<Body>,
    config: &'a ApiConfig,
) -> Result<&'a Token, Refusal> {
    let value = request
        .headers()
        .get(header::AUTHORIZATION)
        .and_then(|value| value.to_str().ok());
    let given = value
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    // Hashes are compared, so that the time of a comparison tells nothing of a token.
    let given = given.map(|(_, token)| Sha256::digest(token.trim()));
    let found = config
        .tokens
        .iter()
        .find(|token| Some(Sha256::digest(&token.secret.0)) == given);
    found.ok_or_else(|| {
        Kind::Unauthorized.with("send a valid token, as in Authorization: Bearer TOKEN")
    })
}

/// Turns members such as 80.0, which JSON Schema counts as integers, into those. Tells whether there were any.
fn make_integers(body: &mut serde_json::Map<String, serde_json::Value>) -> bool {
    let mut has_changed = false;
    for value in body.values_mut().filter(|value| value.is_f64()) {
        if let Some(whole) = value.as_f64().filter(|number| number.fract() == 0.0) {
            (*value, has_changed) = ((whole as i64).into(), true);
        }
    }
    has_changed
}

/// A request whose token is valid.
pub(super) struct Call<'a> {
    pub(super) shared: &'a Shared,
    pub(super) request: &'a Request<Body>,
    pub(super) token: &'a Token,
}

impl Call<'_> {
    pub(super) fn is_from_portal(&self) -> bool {
        self.token.role == Role::Portal
    }

    /// Checks that the token may do what only these roles and `write` may.
    pub(super) fn needs(&self, roles: &[Role]) -> Result<(), Refusal> {
        match self.token.role == Role::Write || roles.contains(&self.token.role) {
            true => Ok(()),
            false => {
                Err(Kind::Forbidden.with(format!("the token {} may not do that", self.token.name)))
            }
        }
    }

    /// Keeps one subscriber from using up the API through a portal.
    pub(super) fn limit(&self, device: &str, address: Ipv6Addr) -> Result<(), Refusal> {
        if !self.is_from_portal() {
            return Ok(());
        }
        let ((mut client, device), visitors) = (self.open(device)?, &self.shared.visitors);
        let is_allowed = match client.served(&device, address, false)? {
            Some(served) => visitors.allow_for(served.subscriber, VISITOR_RATE),
            None => visitors.allow(address.into(), VISITOR_RATE),
        };
        (is_allowed.then_some(())).ok_or_else(|| {
            Kind::TooFast.with("too many requests for this subscriber. Wait a moment")
        })
    }

    /// The value of each of these parameters. Any other is refused, since a misspelt one changes the answer.
    pub(super) fn query<const N: usize>(
        &self,
        names: [&str; N],
    ) -> Result<[Option<String>; N], Refusal> {
        let mut values = [const { None }; N];
        for (name, value) in
            form_urlencoded::parse(self.request.uri().query().unwrap_or_default().as_bytes())
        {
            let place = names.iter().position(|&known| known == name);
            if place.is_none_or(|place| values[place].replace(value.into_owned()).is_some()) {
                return Err(Kind::Malformed.with(format!(
                    "the parameter {} is unknown, or given twice",
                    quoted(&name)
                )));
            }
        }
        Ok(values)
    }

    pub(super) fn body<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        let malformed = |cause: &dyn std::fmt::Display| {
            Kind::Malformed.with(format!("the body cannot be read: {cause}"))
        };
        match self.request.body() {
            // Serde would take an array for the members in their order.
            Ok(bytes) if bytes.trim_ascii_start().starts_with(b"{") => {
                serde_json::from_slice(bytes).or_else(|error| {
                    let mut value = serde_json::from_slice(bytes).map_err(|_| malformed(&error))?;
                    match make_integers(&mut value) {
                        true => {
                            serde_json::from_value(value.into()).map_err(|error| malformed(&error))
                        }
                        false => Err(malformed(&error)),
                    }
                })
            }
            Err(StatusCode::PAYLOAD_TOO_LARGE) => {
                Err(Kind::TooLarge.with("the body has over 16 KiB"))
            }
            Err(StatusCode::REQUEST_TIMEOUT) => {
                Err(Kind::TooSlow.with("the body has taken over 5 seconds"))
            }
            _ => Err(malformed(&"it must be a JSON object")),
        }
    }

    /// The `routes` of a device of the configuration.
    pub(super) fn routes(&self, device: &str) -> Result<&[Prefix], Refusal> {
        let found = self
            .shared
            .config
            .devices
            .iter()
            .find(|(name, _)| name == device);
        let routes = found.map(|(_, routes)| routes.as_slice());
        routes.ok_or_else(|| {
            Kind::NotFound.with(format!(
                "the configuration has no device {}",
                quoted(device)
            ))
        })
    }

    pub(super) fn open(&self, name: &str) -> Result<(Client, Device), Refusal> {
        self.routes(name)?;
        let mut client = Client::connect()?;
        let device = client.device(name)?;
        Ok((client, device))
    }

    pub(super) fn provisioner(&self, name: &str) -> Result<Provisioner, Refusal> {
        self.routes(name)?;
        Provisioner::open(&self.shared.config.history, name, GATE_TIMEOUT)
    }
}
