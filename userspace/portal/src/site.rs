// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Answers each path.

use std::net::IpAddr;

use sdaftr_http::header::{self, HeaderValue};
use sdaftr_http::{Body, Method, Request, Response, StatusCode};

use crate::advice::Problem;
use crate::api::Api;
use crate::config::Config;
use crate::form::Form;
use crate::guard;
use crate::page::{self, Notice};

/// The page runs no script, loads only its own style, and cannot be framed.
const POLICY: &str = "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; \
    base-uri 'none'; frame-ancestors 'none'";

const HTML: &str = "text/html; charset=utf-8";

pub fn answer(config: &Config, request: &Request<Body>, client: IpAddr) -> Response<String> {
    if request.uri().path() == "/style.css" {
        return response(StatusCode::OK, "text/css", include_str!("style.css").into());
    }
    let answer = guard::visitor(config, request, client)
        .and_then(|visitor| route(&Api { config, visitor }, request));
    answer
        .unwrap_or_else(|problem| response(problem.status(), HTML, page::refusal(config, problem)))
}

fn route(api: &Api<'_>, request: &Request<Body>) -> Result<Response<String>, Problem> {
    let form = || {
        request
            .body()
            .as_deref()
            .map(Form::parse)
            .map_err(|_| Problem::BrokenForm)
    };
    let (outcome, entered) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/") => {
            let query = Form::parse(request.uri().query().unwrap_or_default().as_bytes());
            return show(api, Notice::Done(&query), &Form::default());
        }
        // A browser that returns to a refused form asks for its address.
        (&Method::GET, "/open" | "/close") => (Ok(String::new()), Form::default()),
        (&Method::POST, "/open") => {
            let form = form()?;
            let opened = form.wanted().and_then(|wanted| api.reserve(&wanted));
            (
                opened.map(|new| format!("?opened={}-{}", new.protocol, new.port)),
                form,
            )
        }
        (&Method::POST, "/close") => {
            let (protocol, ipv4, port) = form()?.port()?;
            (
                api.release(protocol, ipv4, port)
                    .map(|()| format!("?closed={protocol}-{port}")),
                Form::default(),
            )
        }
        _ => return Err(Problem::NoSuchPage),
    };
    match outcome {
        Ok(query) => Ok(redirect(&query)),
        Err(problem) => show(api, Notice::Refused(problem), &entered),
    }
}

fn show(api: &Api<'_>, notice: Notice<'_>, entered: &Form) -> Result<Response<String>, Problem> {
    let status = match notice {
        Notice::Refused(problem) => problem.status(),
        Notice::Done(_) => StatusCode::OK,
    };
    Ok(response(
        status,
        HTML,
        page::ports(api.config, &api.subscriber()?, notice, entered),
    ))
}

/// Sends the browser to the page, so that a reload does not repeat the change.
fn redirect(query: &str) -> Response<String> {
    let mut response = response(StatusCode::SEE_OTHER, HTML, String::new());
    let location =
        HeaderValue::try_from(format!("/{query}")).unwrap_or(HeaderValue::from_static("/"));
    response.headers_mut().insert(header::LOCATION, location);
    response
}

fn response(status: StatusCode, kind: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    for (name, value) in [
        ("content-type", kind),
        ("content-security-policy", POLICY),
        // A shared cache must never show one subscriber's page to another.
        (
            "cache-control",
            if kind == HTML {
                "no-store"
            } else {
                "max-age=3600"
            },
        ),
        ("cross-origin-resource-policy", "same-origin"),
        // With no-referrer, browsers would hide the origin of the page's own forms.
        ("referrer-policy", "same-origin"),
        ("x-content-type-options", "nosniff"),
    ] {
        response
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    response
}
