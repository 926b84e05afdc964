// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which token may do what, and the operations other than those on reservations.

use std::net::Ipv6Addr;

use sdaftr_http::{Method, StatusCode};
use serde_json::json;

use super::request::{parse, Call, Resource};
use super::subscriber::Subscriber;
use super::{json, no_content, reservations, Answer};
use crate::config::Role::{Portal, Read};
use crate::daemon::provisioning::Kind;
use crate::history::{
    format_time, parse_time, Findings, History, Journal, SharedHistory, Statement,
};
use crate::model::subscription::Subscription;
use crate::model::Prefix;

/// The most changes that one page of subscribers looks at.
const PAGE: u32 = 1000;

/// The largest integer that every reader of JSON keeps exact.
const MAX_ID: i64 = (1 << 53) - 1;

pub(super) fn run(call: &Call<'_>, resource: Resource) -> Answer {
    let method = call.request.method();
    let methods = resource.methods();
    let roles: &[_] = match (&resource, method) {
        _ if !methods.split(", ").any(|known| known == method) => {
            return Err(Kind::WrongMethod.with(format!("this path takes {methods}")))
        }
        (Resource::Subscriber(..) | Resource::Reservations(..), &Method::GET) => &[Read, Portal],
        (_, &Method::GET) => &[Read],
        (Resource::Reservations(..) | Resource::Reservation(..), _) => &[Portal],
        _ => &[],
    };
    call.needs(roles)?;
    if let Resource::Subscriber(device, address)
    | Resource::Reservations(device, address)
    | Resource::Reservation(device, address, ..) = &resource
    {
        call.limit(device, *address)?;
        call.query([])?;
    }
    match (resource, method) {
        (Resource::Who, _) => who(call),
        (Resource::Devices | Resource::Description, _) => devices(call),
        (Resource::Subscribers(device), _) => list(call, &device),
        (Resource::Subscriber(device, address), &Method::PUT) => put(call, &device, address),
        (Resource::Subscriber(device, address), &Method::DELETE) => {
            call.provisioner(&device)?
                .delete(Prefix::host(address), &call.token.name)?;
            Ok(no_content())
        }
        (Resource::Subscriber(device, address), _) => Ok(json(
            StatusCode::OK,
            &Subscriber::get(call, &device, address)?,
        )),
        (Resource::Reservations(device, address), &Method::POST) => {
            reservations::add(call, &device, address)
        }
        (Resource::Reservations(device, address), _) => Ok(json(
            StatusCode::OK,
            &Subscriber::get(call, &device, address)?.reservations,
        )),
        (Resource::Reservation(device, address, protocol, end), _) => {
            reservations::remove(call, &device, address, (protocol, end))
        }
    }
}

fn devices(call: &Call<'_>) -> Answer {
    call.query([])?;
    let mut shown = Vec::new();
    for (name, routes) in &call.shared.config.devices {
        let (mut client, device) = call.open(name)?;
        shown.push(
            json!({ "device": name, "routes": routes, "profiles": client.profiles(&device)? }),
        );
    }
    Ok(json(StatusCode::OK, &shown))
}

fn put(call: &Call<'_>, device: &str, address: Ipv6Addr) -> Answer {
    let routes = call.routes(device)?;
    let new = Subscription::new(address, call.body()?)?;
    let is_new = call
        .provisioner(device)?
        .put(&new, routes, &call.token.name)?;
    Ok(json(
        if is_new {
            StatusCode::CREATED
        } else {
            StatusCode::OK
        },
        &new,
    ))
}

fn list(call: &Call<'_>, device: &str) -> Answer {
    call.routes(device)?;
    let [after] = call.query(["after"])?;
    let after = match after.map_or(Ok(0), |text| parse("the value of next", &text))? {
        after @ 0..=MAX_ID => after,
        _ => return Err(Kind::Malformed.with("after is out of range")),
    };
    let journal = Journal::read(&call.shared.config.history)?;
    let entries = journal
        .map(|journal| journal.subscribers(device, after, PAGE))
        .transpose()?
        .unwrap_or_default();
    let mut shown = Vec::new();
    for entry in &entries {
        if let Some(subscription) = entry.parsed::<Subscription>()? {
            let mut item = json!(subscription);
            (item["changed"], item["token"]) = (
                format_time(entry.time()).into(),
                entry.actor.as_str().into(),
            );
            shown.push(item);
        }
    }
    let next = entries
        .last()
        .filter(|_| entries.len() == PAGE as usize)
        .map(|last| last.id);
    Ok(json(
        StatusCode::OK,
        &json!({ "subscribers": shown, "next": next }),
    ))
}

fn who(call: &Call<'_>) -> Answer {
    let [Some(ipv4), Some(port), at] = call.query(["ipv4", "port", "at"])? else {
        return Err(Kind::Malformed.with("give the parameters ipv4 and port"));
    };
    let (ipv4, port) = (parse("an IPv4 address", &ipv4)?, parse("a port", &port)?);
    let config = &call.shared.config;
    let statements = match (
        at.as_deref().map(parse_time).transpose()?,
        &config.shared_history,
    ) {
        (None, _) => Statement::now(Some(&config.history), ipv4, port)?,
        (Some(time), Some(server)) => {
            Statement::of(SharedHistory::open(server)?.who(ipv4, port, time)?)
        }
        (Some(time), None) => Statement::of(Findings::from(
            History::open(&config.history)?.who(ipv4, port, time)?,
        )),
    };
    Ok(json(StatusCode::OK, &statements))
}
