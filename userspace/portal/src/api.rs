// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The three operations of sdaftr's API that a portal's token allows.

use std::net::{Ipv4Addr, Ipv6Addr};

use sdaftr_http::{header, Bytes, Method, Request};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::advice::Problem;
use crate::config::Config;

#[derive(Deserialize)]
pub struct Subscriber {
    pub ipv6: String,
    pub blocked: bool,
    pub profile: Option<Profile>,
    pub quotas: Quotas,
    pub ports: Vec<Holding>,
    pub usage: Vec<Usage>,
    pub reservations: Vec<Reservation>,
}

#[derive(Deserialize)]
pub struct Profile {
    pub name: String,
    pub rate_up: Option<u64>,
    pub rate_down: Option<u64>,
}

#[derive(Deserialize)]
pub struct Quotas {
    pub reservations: usize,
}

#[derive(Deserialize)]
pub struct Holding {
    pub kind: String,
    pub ipv4: Ipv4Addr,
    pub count: u32,
    pub ranges: Vec<[u16; 2]>,
    pub translates: bool,
    pub stateful: bool,
    pub retired: bool,
}

#[derive(Deserialize)]
pub struct Usage {
    pub protocol: String,
    pub mappings: u32,
    pub limit: u32,
}

#[derive(Deserialize)]
pub struct Reservation {
    pub protocol: String,
    pub ipv4: Ipv4Addr,
    pub port: u16,
    pub inside_ipv4: Option<Ipv4Addr>,
    pub inside_port: Option<u16>,
    pub origin: String,
}

/// A reservation to make. The API picks any address and port that are left out.
#[derive(Serialize)]
pub struct Wanted {
    pub protocol: &'static str,
    pub ipv4: Option<Ipv4Addr>,
    pub port: Option<u16>,
    pub inside_ipv4: Option<Ipv4Addr>,
    pub inside_port: Option<u16>,
}

#[derive(Deserialize)]
struct Refusal {
    error: String,
    message: String,
}

/// The API, for the subscriber who has one address.
pub struct Api<'a> {
    pub config: &'a Config,
    pub visitor: Ipv6Addr,
}

impl Api<'_> {
    pub fn subscriber(&self) -> Result<Subscriber, Problem> {
        parse(&self.call(Method::GET, "", String::new())?)
    }

    pub fn reserve(&self, wanted: &Wanted) -> Result<Reservation, Problem> {
        let body = serde_json::to_string(wanted).map_err(out_of_order)?;
        parse(&self.call(Method::POST, "/reservations", body)?)
    }

    pub fn release(
        &self,
        protocol: &'static str,
        ipv4: Ipv4Addr,
        port: u16,
    ) -> Result<(), Problem> {
        let path = format!("/reservations/{protocol}/{ipv4}/{port}");
        self.call(Method::DELETE, &path, String::new()).map(drop)
    }

    fn call(&self, method: Method, path: &str, body: String) -> Result<Bytes, Problem> {
        let Config {
            api, token, device, ..
        } = self.config;
        let device: String = form_urlencoded::byte_serialize(device.as_bytes()).collect();
        let request = Request::builder()
            .method(method)
            .uri(format!(
                "/v1/devices/{device}/subscribers/{}{path}",
                self.visitor
            ))
            .header(header::HOST, api.to_string())
            .header(header::AUTHORIZATION, format!("Bearer {token}"))
            .header(header::CONTENT_TYPE, "application/json");
        let answer = sdaftr_http::send(*api, request.body(body).map_err(out_of_order)?)
            .map_err(out_of_order)?;
        if answer.status().is_success() {
            return Ok(answer.into_body());
        }
        let Refusal { error, message } = parse(answer.body())?;
        Err(Problem::named(&error).unwrap_or_else(|| out_of_order(message)))
    }
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<T, Problem> {
    serde_json::from_slice(body).map_err(out_of_order)
}

/// The cause is for the operator, and the visitor does not get it.
fn out_of_order(cause: impl std::fmt::Display) -> Problem {
    log::error!("the API has failed: {cause}");
    Problem::OutOfOrder
}
