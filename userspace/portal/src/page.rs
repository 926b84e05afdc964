// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Writes the page. Maud escapes every value, so nobody's text becomes markup.

use std::collections::BTreeSet;

use maud::{html, Markup, DOCTYPE};

use crate::advice::Problem;
use crate::api::{Holding, Profile, Reservation, Subscriber};
use crate::config::Config;
use crate::form::Form;

/// More ranges than these are folded away.
const FEW_RANGES: usize = 4;

const FIRST_USER_PORT: u16 = 1024;

/// What the last request has done.
#[derive(Clone, Copy)]
pub enum Notice<'a> {
    /// The query names a port that has been opened or closed, if any has.
    Done(&'a Form),
    Refused(Problem),
}

pub fn refusal(config: &Config, problem: Problem) -> String {
    frame(
        config,
        true,
        html! {
            p.problem role="alert" { (problem.advice()) }
            @if let Some(origin) = config.origins.first() {
                p { a href=(origin) { "Open " (origin) } }
            }
        },
    )
}

/// A subscriber's page. `entered` fills the form again after a refusal.
pub fn ports(
    config: &Config,
    subscriber: &Subscriber,
    notice: Notice<'_>,
    entered: &Form,
) -> String {
    let problem = match notice {
        Notice::Refused(problem) => Some(problem),
        Notice::Done(_) => None,
    };
    let translates = subscriber.ports.iter().any(|own| own.translates);
    frame(
        config,
        problem.is_some(),
        html! {
            @match notice {
                Notice::Refused(problem) => p.problem role="alert" { (problem.advice()) },
                Notice::Done(query) => (confirmation(subscriber, query)),
            }
            (connection(subscriber))
            @if subscriber.blocked {
                p.problem { (Problem::Blocked.advice()) }
            } @else if subscriber.ports.iter().all(|own| own.retired) {
                p.note { (Problem::NoPorts.advice()) }
            } @else if translates {
                (usage(subscriber))
                (reservations(subscriber))
                (opening(subscriber, problem, entered))
            } @else {
                h2 { "Open a port on your router" }
                (on_your_router(subscriber))
            }
        },
    )
}

fn frame(config: &Config, has_problem: bool, content: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { @if has_problem { "Problem: " } (config.title) }
                link rel="icon" href="data:,";
                link rel="stylesheet" href="/style.css";
            }
            body {
                main { h1 { (config.title) } (content) }
                @if let Some(help) = &config.help { footer { (help) } }
            }
        }
    };
    page.into_string()
}

/// Any link can carry the query, so it is believed only as far as the reservations bear it out.
fn confirmation(subscriber: &Subscriber, query: &Form) -> Markup {
    let find = |field| {
        (subscriber.reservations.iter())
            .find(|own| query.get(field) == format!("{}-{}", own.protocol, own.port))
    };
    html! {
        @if let Some(new) = find("opened") {
            p.done role="status" {
                (new.protocol.to_uppercase()) " port " (new.port) " is open. From the Internet, connect to "
                strong { (new.ipv4) ":" (new.port) } "."
            }
        } @else if !query.get("closed").is_empty() && find("closed").is_none() {
            p.done role="status" { "The port is closed." }
        }
    }
}

fn connection(subscriber: &Subscriber) -> Markup {
    let by_address = subscriber.ports.chunk_by(|a, b| a.ipv4 == b.ipv4);
    html! {
        dl {
            @for holdings in by_address {
                dt { "Public IPv4 address" }
                dd { strong { (holdings[0].ipv4) } }
                dt { "Your ports" }
                dd { (ranges(holdings)) }
            }
            dt { "Your connection" }
            dd { (subscriber.ipv6) }
            @if let Some(profile) = &subscriber.profile {
                dt { "Your plan" }
                dd { (plan(profile)) }
            }
        }
    }
}

fn ranges(holdings: &[Holding]) -> Markup {
    let ranges: Vec<_> = holdings.iter().flat_map(|own| &own.ranges).collect();
    let listed: u32 = ranges
        .iter()
        .map(|&&[first, last]| u32::from(last.saturating_sub(first)) + 1)
        .sum();
    let count: u32 = holdings.iter().map(|own| own.count).sum();
    let written = |ranges: &[&[u16; 2]]| {
        html! {
            @for (place, [first, last]) in ranges.iter().enumerate() {
                @if place != 0 { ", " }
                span.range { (first) @if first != last { "–" (last) } }
            }
        }
    };
    let (first, rest) = ranges.split_at(ranges.len().min(FEW_RANGES));
    html! {
        (written(first))
        @if !rest.is_empty() {
            details {
                summary { "More of your " (count) " ports" }
                (written(rest)) @if listed < count { ", and " (count - listed) " more" }
            }
        }
    }
}

fn plan(profile: &Profile) -> Markup {
    html! {
        (profile.name)
        @for (rate, way) in [(profile.rate_down, "down"), (profile.rate_up, "up")] {
            @if let Some(rate) = rate { ", " span.range { (rate as f64 / 1e6) " Mbit/s " (way) } }
        }
    }
}

fn usage(subscriber: &Subscriber) -> Markup {
    let used: Vec<_> = subscriber
        .usage
        .iter()
        .filter(|own| ["tcp", "udp"].contains(&&*own.protocol))
        .collect();
    html! {
        h2 { "In use now" }
        @if used.is_empty() { p { "None of your ports is in use by an outgoing connection." } }
        @for own in used {
            label.usage {
                (own.protocol.to_uppercase()) ": " (own.mappings) " of " (own.limit) " ports"
                meter value=(own.mappings) max=(own.limit) high=(own.limit / 5 * 4) optimum="0" {}
            }
        }
    }
}

fn reservations(subscriber: &Subscriber) -> Markup {
    let (count, most) = (
        subscriber.reservations.len(),
        subscriber.quotas.reservations,
    );
    let ports: u32 = subscriber.ports.iter().map(|own| own.count).sum();
    html! {
        h2 { "Open ports" }
        // A quota that exceeds all ports of TCP and UDP limits nothing.
        @if most < 2 * ports as usize {
            p { "You have " (count) " of the " (most) " that your plan allows." }
        } @else if count == 0 {
            p { "You have none yet." }
        }
        @if count != 0 {
            ul.open { @for own in &subscriber.reservations { (reservation(own)) } }
        }
    }
}

fn reservation(own: &Reservation) -> Markup {
    let name = format!("{} {}:{}", own.protocol.to_uppercase(), own.ipv4, own.port);
    html! {
        li {
            div {
                strong { (name) } br;
                @match own.inside_ipv4.zip(own.inside_port) {
                    Some((host, port)) => { "to " (host) ":" (port) },
                    None => "to your router, untranslated",
                }
            }
            @if own.origin == "portal" {
                form method="post" action="/close" {
                    input type="hidden" name="protocol" value=(own.protocol);
                    input type="hidden" name="ipv4" value=(own.ipv4);
                    input type="hidden" name="port" value=(own.port);
                    button.quiet aria-label={ "Close " (name) } { "Close" }
                }
            } @else {
                small { "Set by your provider" }
            }
        }
    }
}

fn opening(subscriber: &Subscriber, problem: Option<Problem>, entered: &Form) -> Markup {
    let may_do_its_own_nat = subscriber
        .ports
        .iter()
        .any(|own| own.kind == "row" && !own.stateful);
    html! {
        h2 { "Open a port" }
        @if subscriber.quotas.reservations == 0 {
            p.note { "Your plan has no open ports. Ask your provider for some." }
        } @else if subscriber.reservations.len() >= subscriber.quotas.reservations {
            p.note { (Problem::Quota.advice()) }
        } @else {
            (form(subscriber, problem, entered))
        }
        @if may_do_its_own_nat {
            details {
                summary { "Does your router show the address above as its own?" }
                p { "Then it has your ports itself, and you need not open them here." }
                (on_your_router(subscriber))
            }
        }
    }
}

fn form(subscriber: &Subscriber, problem: Option<Problem>, entered: &Form) -> Markup {
    let addresses: BTreeSet<_> = subscriber
        .ports
        .iter()
        .filter(|own| own.translates)
        .map(|own| own.ipv4)
        .collect();
    let field = |name: &str, label: &str, hint: &str, mode: &str, problems: &[Problem]| {
        let problem = problem.filter(|problem| problems.contains(problem));
        let is_wrong = problem.is_some();
        html! {
            label.field {
                (label) small { (hint) }
                // The focus scrolls a phone away from the page's head, so the advice is here too.
                @if let Some(problem) = problem { small.wrong { (problem.advice()) } }
                input name=(name) value=(entered.get(name)) inputmode=(mode) autocomplete="off" autofocus[is_wrong]
                    aria-invalid=[is_wrong.then_some("true")];
            }
        }
    };
    let choice = |name: &str, value: &str, label: &str, is_checked: bool| {
        html! {
            label.choice { input type="radio" name=(name) value=(value) checked[is_checked]; (label) }
        }
    };
    let (is_udp, is_untranslated) = (
        entered.get("protocol") == "udp",
        entered.passes_untranslated(),
    );
    html! {
        form method="post" action="/open" {
            fieldset {
                legend { "Protocol" }
                (choice("protocol", "tcp", "TCP", !is_udp))
                (choice("protocol", "udp", "UDP", is_udp))
            }
            fieldset.target {
                legend { "Send it to" }
                (choice("to", "host", "A device in my home network", !is_untranslated))
                (choice("to", "router", "My router, untranslated (A+P)", is_untranslated))
                div.host {
                    (field("host", "The device's address", "Such as 192.168.1.20", "text", &[Problem::BadHost]))
                    (field("host-port", "The device's port", "Such as 443", "numeric", &[Problem::BadDevicePort, Problem::HostTaken]))
                }
            }
            @if addresses.len() > 1 {
                label.field {
                    "Public address"
                    select name="ipv4" {
                        @for address in addresses { option selected[entered.get("ipv4") == address.to_string()] { (address) } }
                    }
                }
            }
            (field("port", "Public port", "Leave it empty to get a free one of yours", "numeric",
                &[Problem::BadPort, Problem::ForeignPort, Problem::PortTaken]))
            button { "Open the port" }
        }
    }
}

fn on_your_router(subscriber: &Subscriber) -> Markup {
    let example = subscriber.ports.iter().find_map(|own| {
        let &[first, last] = own.ranges.first()?;
        Some((own.ipv4, first.max(FIRST_USER_PORT.min(last))))
    });
    html! {
        p { "Everything that arrives at your ports goes straight to your router." }
        @if let Some((ipv4, port)) = example {
            ol {
                li { "In your router's settings, find port forwarding." }
                li { "As the external port, choose one of your ports, such as " (port) ". Other ports do not reach you." }
                li { "Forward it to your device's address and port." }
                li { "From the Internet, connect to " strong { (ipv4) ":" (port) } "." }
            }
        }
    }
}
