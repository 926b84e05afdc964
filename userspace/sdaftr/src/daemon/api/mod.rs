// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The HTTP API, which `openapi.yaml` describes.
//!
//! `request` checks the token and finds the operation. `subscriber` gathers what the device knows of one
//! subscriber, and `operations` and `reservations` carry the request out. Changes go through
//! `provisioning`, which also writes them into the journal.

mod operations;
mod request;
mod reservations;
mod subscriber;

use std::net::IpAddr;
use std::sync::{Mutex, PoisonError};

use log::Level;
use sdaftr_http::{header, Body, Request, Response, Server, StatusCode};
use serde::Serialize;

use super::provisioning::{Keeper, Kind, Refusal};
use super::report::Reporter;
use super::sender_limits::SenderLimits;
use crate::config::ApiConfig;
use request::{authenticate, Call, Resource};
use sdaftr_common::error::{Error, Result};

const SERVICE: &str = "api";

const EVENTS: [&str; 4] = ["answered", "refused", "unauthorized", "failed"];

/// The handle of the API's threads. Dropping it stops them.
pub(super) struct Api {
    pub(super) config: ApiConfig,
    _server: Server,
    pub(super) keeper: Keeper,
}

/// What the requests share.
struct Shared {
    config: ApiConfig,
    reporter: Mutex<Reporter>,
    /// Limits what one subscriber can ask through a portal.
    visitors: SenderLimits,
}

type Answer = Result<Response<String>, Refusal>;

impl Api {
    /// Opens the socket. The devices need not exist yet.
    pub(super) fn start(config: ApiConfig, reporter: Reporter) -> Result<Self> {
        reporter.declare(SERVICE, &EVENTS);
        let shared = Shared {
            config: config.clone(),
            reporter: Mutex::new(reporter),
            visitors: SenderLimits::new(),
        };
        let is_local = |client: IpAddr| client.is_loopback();
        let server = Server::start(config.listen, None, is_local, move |request, client| {
            shared.answer(&request, client)
        });
        let server = server.map_err(Error::io(format!(
            "the API cannot listen on {}",
            config.listen
        )))?;
        let devices = config.devices.iter().map(|(name, _)| name.clone());
        Ok(Self {
            keeper: Keeper::start(config.history.clone(), devices.collect()),
            _server: server,
            config,
        })
    }
}

impl Shared {
    fn answer(&self, request: &Request<Body>, client: IpAddr) -> Response<String> {
        let resource = Resource::at(request.uri().path());
        let answer = match &resource {
            Ok(Resource::Description) if request.method() == "GET" => Ok(response(
                StatusCode::OK,
                "application/yaml",
                include_str!("openapi.yaml").into(),
            )),
            _ => authenticate(request, &self.config).and_then(|token| {
                let resource = Resource::at(request.uri().path())?;
                operations::run(
                    &Call {
                        shared: self,
                        request,
                        token,
                    },
                    resource,
                )
            }),
        };
        let mut reporter = self.reporter.lock().unwrap_or_else(PoisonError::into_inner);
        let refusal = match answer {
            Ok(response) => {
                reporter.count((SERVICE, "answered"));
                return response;
            }
            Err(refusal) => refusal,
        };
        match refusal.kind {
            Kind::Unauthorized => reporter.log_rarely(
                Level::Warn,
                (SERVICE, "unauthorized"),
                format!("{client} has no valid token"),
            ),
            Kind::Unavailable => reporter.log_rarely(Level::Error, (SERVICE, "failed"), &refusal),
            _ => reporter.count((SERVICE, "refused")),
        }
        refuse(&refusal, resource.map_or("", |resource| resource.methods()))
    }
}

fn refuse(Refusal { kind, message }: &Refusal, methods: &'static str) -> Response<String> {
    let (status, name) = kind.status_and_name();
    let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let mut response = json(
        status,
        &serde_json::json!({ "error": name, "message": message }),
    );
    let (name, value) = match kind {
        Kind::Unauthorized => (header::WWW_AUTHENTICATE, "Bearer"),
        Kind::WrongMethod => (header::ALLOW, methods),
        Kind::Busy | Kind::TooFast => (header::RETRY_AFTER, "1"),
        _ => return response,
    };
    response
        .headers_mut()
        .insert(name, header::HeaderValue::from_static(value));
    response
}

fn json(status: StatusCode, value: &impl Serialize) -> Response<String> {
    let text = serde_json::to_string(value).unwrap_or_default() + "\n";
    response(status, "application/json", text)
}

fn no_content() -> Response<String> {
    let mut response = Response::default();
    *response.status_mut() = StatusCode::NO_CONTENT;
    response
}

fn response(status: StatusCode, kind: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    for (name, value) in [
        (header::CONTENT_TYPE, kind),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ] {
        response
            .headers_mut()
            .insert(name, header::HeaderValue::from_static(value));
    }
    response
}
