// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The operations that add and remove a reservation. Each refusal has a name, for a portal to explain.

use std::collections::HashSet;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};
use std::num::NonZeroU16;
use std::time::Duration;

use sdaftr_engine::address::is_b4_only;
use sdaftr_engine::nat::Filter;
use sdaftr_engine::ports::FIRST_USER_PORT;
use sdaftr_http::StatusCode;
use serde::Deserialize;

use super::request::{Call, Transport};
use super::subscriber::{Holding, Shown, Subscriber};
use super::{json, no_content, Answer};
use crate::daemon::provisioning::{Kind, Origin, Provisioner, Refusal, Reserved};
use crate::model::MappingFilter;

/// A portal may add a reservation only while it has made fewer changes of the subscriber within a day.
/// Each change is kept for the history's whole retention.
const MAX_DAILY_CHANGES: u32 = 200;

const DAY: Duration = Duration::from_secs(86_400);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted {
    protocol: Transport,
    ipv4: Option<Ipv4Addr>,
    port: Option<NonZeroU16>,
    inside_ipv4: Option<Ipv4Addr>,
    inside_port: Option<NonZeroU16>,
}

pub(super) fn add(call: &Call<'_>, device: &str, address: Ipv6Addr) -> Answer {
    call.routes(device)?;
    let wanted: Wanted = call.body()?;
    let mut provisioner = call.provisioner(device)?;
    let subscriber = Subscriber::read(
        &mut provisioner.client,
        &provisioner.device,
        address,
        call.is_from_portal(),
    )?;
    let public = choose_port(&mut provisioner, &subscriber, &wanted)?;
    let new = Reserved {
        protocol: wanted.protocol.name().into(),
        public,
        to: (wanted.inside_ipv4).map(|host| {
            SocketAddrV4::new(
                host,
                wanted.inside_port.map_or(public.port(), NonZeroU16::get),
            )
        }),
        origin: if call.is_from_portal() {
            Origin::Portal
        } else {
            Origin::Api
        },
        b4: subscriber.b4.unwrap_or(subscriber.ipv6.bits.address()),
        id: provisioner.id_of(subscriber.ipv6)?,
    };
    let ranges = provisioner.device.options.inside_ranges();
    match (wanted.inside_ipv4, wanted.inside_port) {
        (None, Some(_)) => return Err(Kind::BadHost.with("inside_port needs inside_ipv4")),
        (Some(host), _) if !ranges.contains(host) && !is_b4_only(host) => {
            return Err(Kind::BadHost.with(format!("{host} is not a host of inside-ranges")))
        }
        _ => check_room(&subscriber, &new)?,
    }
    let (actor, journal) = (&call.token.name, &provisioner.journal);
    if call.is_from_portal()
        && journal.count_recent(subscriber.ipv6, actor, DAY)? >= MAX_DAILY_CHANGES
    {
        return Err(Kind::TooManyChanges.with(format!(
            "the subscriber has made {MAX_DAILY_CHANGES} changes within a day"
        )));
    }
    provisioner.reserve(subscriber.ipv6, &new, actor)?;
    Ok(json(StatusCode::CREATED, &Shown::from(new)))
}

pub(super) fn remove(
    call: &Call<'_>,
    device: &str,
    address: Ipv6Addr,
    (protocol, public): (Transport, SocketAddrV4),
) -> Answer {
    let mut provisioner = call.provisioner(device)?;
    let subscriber = Subscriber::read(
        &mut provisioner.client,
        &provisioner.device,
        address,
        call.is_from_portal(),
    )?;
    let mut reservations = subscriber.reservations.iter().map(|shown| &shown.whole);
    let Some(old) =
        reservations.find(|old| (old.protocol.as_str(), old.public) == (protocol.name(), public))
    else {
        return Err(
            Kind::NoReservation.with(format!("the subscriber has no reservation at {public}"))
        );
    };
    match old.origin {
        Origin::Configuration => {
            return Err(
                Kind::NotYours.with("the reservation is in the configuration. Remove it there")
            )
        }
        Origin::Command | Origin::Api if call.is_from_portal() => {
            return Err(Kind::NotYours.with("the operator has made the reservation"))
        }
        _ => provisioner.release(subscriber.ipv6, old, &call.token.name)?,
    }
    Ok(no_content())
}

/// The wanted public end. Without a port, that is the inside port if the subscriber has it, and else the
/// first one that no flow uses.
fn choose_port(
    provisioner: &mut Provisioner,
    subscriber: &Subscriber,
    wanted: &Wanted,
) -> Result<SocketAddrV4, Refusal> {
    if subscriber.blocked {
        return Err(Kind::Blocked.with("the subscriber is blocked"));
    } else if subscriber.ports.iter().all(|own| own.retired) {
        return Err(Kind::NoPorts
            .with("the subscriber has no block of the pool now. Its first flow borrows one"));
    }
    let fits = |own: &&Holding| {
        wanted.ipv4.is_none_or(|ipv4| ipv4 == own.ipv4)
            && wanted
                .port
                .is_none_or(|port| own.ports.contains(port.get()))
    };
    let (usable, strict): (Vec<_>, Vec<_>) = subscriber
        .ports
        .iter()
        .filter(fits)
        .partition(|own| own.translates);
    match (usable.first(), wanted.port) {
        (None, _) if strict.iter().all(|own| own.kind == "block") => {
            return Err(Kind::ForeignPort.with("that address or port is not the subscriber's"))
        }
        (None, _) => {
            return Err(Kind::Stateless
                .with("the row is strict, so the subscriber's own router forwards its ports"))
        }
        (Some(own), Some(port)) => return Ok(SocketAddrV4::new(own.ipv4, port.get())),
        _ => {}
    }
    let filter = MappingFilter(Filter {
        subscriber: Some(subscriber.ipv6.bits),
        ..Filter::default()
    });
    let mappings = provisioner
        .client
        .mappings(&provisioner.device, &filter)?
        .into_iter();
    let of_protocol =
        mappings.filter(|mapping| mapping.protocol.to_string() == wanted.protocol.name());
    let taken: HashSet<_> = of_protocol
        .map(|mapping| SocketAddrV4::new(mapping.ipv4, mapping.port))
        .collect();
    let ports = wanted
        .inside_port
        .map(NonZeroU16::get)
        .into_iter()
        .chain(FIRST_USER_PORT..=u16::MAX);
    let mut ends = ports.filter_map(|port| {
        let own = usable.iter().find(|own| own.ports.contains(port))?;
        Some(SocketAddrV4::new(own.ipv4, port))
    });
    (ends.find(|end| !taken.contains(end)))
        .ok_or_else(|| Kind::PortTaken.with("all ports are in use. Name one"))
}

fn check_room(subscriber: &Subscriber, new: &Reserved) -> Result<(), Refusal> {
    let others = subscriber.reservations.iter().map(|shown| &shown.whole);
    let others = || {
        others
            .clone()
            .filter(|other| other.protocol == new.protocol)
    };
    let most = subscriber.quotas.reservations;
    if others().any(|other| other.public == new.public) {
        Err(Kind::PortTaken.with(format!("{} has a reservation already", new.public)))
    } else if let Some(other) = others().find(|other| other.to.is_some() && other.to == new.to) {
        Err(Kind::HostTaken.with(format!(
            "{} leads to that host and port already",
            other.public
        )))
    } else if subscriber.reservations.len() >= most as usize {
        Err(Kind::Quota.with(format!(
            "the subscriber may have at most {most} reservations"
        )))
    } else {
        Ok(())
    }
}
