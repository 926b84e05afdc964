// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Decides whose request this is.
//!
//! A visitor's address is all the proof there is, and a browser lends that address to any site that it
//! has open. So a request must also show that it comes from this page: by `Host`, which a site that
//! rebinds its name to this server cannot fake, and for a change by `Origin`, which no site can fake.

use std::net::{IpAddr, Ipv6Addr};

use sdaftr_http::{header, Method, Request};

use crate::advice::Problem;
use crate::config::Config;

/// The address of the subscriber's own machine.
pub fn visitor<T>(
    config: &Config,
    request: &Request<T>,
    client: IpAddr,
) -> Result<Ipv6Addr, Problem> {
    let only = |name| {
        let mut values = request.headers().get_all(name).iter();
        let value = values.next().filter(|_| values.next().is_none());
        value
            .and_then(|value| value.to_str().ok())
            .map(str::to_ascii_lowercase)
    };
    let host = only(header::HOST).ok_or(Problem::WrongHost)?;
    let has_host = |origin: &String| origin.split_once("://").is_some_and(|(_, own)| own == host);
    if !config.origins.iter().any(has_host) {
        return Err(Problem::WrongHost);
    }
    let is_from_here = only(header::ORIGIN).is_some_and(|origin| config.origins.contains(&origin));
    if ![Method::GET, Method::HEAD].contains(request.method()) && !is_from_here {
        return Err(Problem::OtherSite);
    }
    match behind_proxies(config, request, client)? {
        IpAddr::V6(address) => Ok(address),
        IpAddr::V4(_) => Err(Problem::OverIpv4),
    }
}

/// Each proxy appends its client to `X-Forwarded-For`. The list is read from its end for as long as it
/// names proxies, since the visitor may have written the rest.
fn behind_proxies<T>(
    config: &Config,
    request: &Request<T>,
    mut client: IpAddr,
) -> Result<IpAddr, Problem> {
    let lines = request.headers().get_all("x-forwarded-for").iter().rev();
    let mut listed = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','));
    while config.is_proxy(client) {
        let next = listed.next().and_then(|item| {
            std::str::from_utf8(item)
                .ok()?
                .trim()
                .parse::<IpAddr>()
                .ok()
        });
        client = next.ok_or(Problem::SilentProxy)?.to_canonical();
    }
    Ok(client)
}
