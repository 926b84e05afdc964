// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a request for a lease does to its subscriber's mappings.

use core::net::SocketAddrV4;

use super::request::{Denial, Grant, LeaseRequest};
use crate::engine::nat::allocate::{port_runs, quotas, PortRequest};
use crate::engine::nat::session::{
    expiry, filtering, Flow, Inside, Kind, Lease, Mapping, Mappings, Outside, PacketKind, Seconds,
};
use crate::engine::nat::state::{Holder, Subscriber};

/// The most ports that one request gets.
const MAX_PORTS: u16 = 1024;

/// Creates the mappings for a request whose first inside end has none.
pub fn create<'a>(
    subscriber: &mut Subscriber<'_, 'a>,
    request: &LeaseRequest,
    holder: Holder<'a>,
    inside: Inside,
) -> Result<Grant, Denial> {
    let (allowed, kind, lease) = match request.peer {
        Some(_) => (1, Kind::Translated, Lease::default()),
        None => {
            let wanted = request.count.clamp(1, MAX_PORTS);
            (
                leases_left(subscriber).min(wanted.into()),
                Kind::Requested,
                Lease::of_new_mapping(),
            )
        }
    };
    let steps = 0..allowed.min(quotas::mappings_left(subscriber, inside.protocol)) as u16;
    let ports = PortRequest {
        holder,
        b4: request.b4,
        inside,
        count: steps
            .take_while(|&step| subscriber.state.mappings.is_free(inside, step))
            .count() as u16,
        keeps_parity: request.keeps_parity,
    };
    quotas::check_new_mapping(subscriber, &ports.flow())?;
    if ports.count == 0 {
        return Err(Denial::Quota);
    }
    let mut lease = request.applied_to(lease, subscriber.now)?;
    let (first, count) = choose_ports(subscriber, request, &ports)?;
    let end = public_end(subscriber, first)?;
    if insists(request) && !request.suggests(end) {
        return Err(Denial::Unavailable);
    }
    lease.run = (request.inside.port(), count);
    port_runs::create_leased(subscriber, (inside, first), count, kind, lease)?;
    admit_peer(subscriber, request, inside);
    Ok(request.grant(end, count))
}

/// A PEER request always insists on its suggested end (RFC 6887, section 12.3).
fn insists(request: &LeaseRequest) -> bool {
    request.insists || request.peer.is_some()
}

/// The first outside port and the number of ports: the suggested ones if all are free, or else others.
fn choose_ports<'a>(
    subscriber: &mut Subscriber<'_, 'a>,
    request: &LeaseRequest,
    ports: &PortRequest<'a>,
) -> Result<(Outside, u16), Denial> {
    // A host on the public address keeps its own port, if the set has it.
    let keeps_own_port =
        !subscriber.cx.is_inside(*request.inside.ip()) && request.suggested.port() == 0;
    let hint = if keeps_own_port {
        request.inside
    } else {
        request.suggested
    };
    let has_parity =
        |first: &Outside| !request.keeps_parity || (first.port ^ request.inside.port()) & 1 == 0;
    match port_runs::suggested(subscriber, ports, hint).filter(has_parity) {
        Some(first)
            if port_runs::run_length(&subscriber.state.mappings, first, ports) == ports.count =>
        {
            Ok((first, ports.count))
        }
        _ if insists(request) && request.suggested.port() != 0 => Err(Denial::Unavailable),
        _ => Ok(port_runs::find(subscriber, ports)?),
    }
}

/// Renews or ends the lease of the mapping at `position`, or gives that mapping its first lease.
pub fn renew(
    subscriber: &mut Subscriber<'_, '_>,
    request: &LeaseRequest,
    position: u32,
) -> Result<Grant, Denial> {
    let (mappings, now) = (&subscriber.state.mappings, subscriber.now);
    let mapping = mappings.at(position).ok_or(Denial::NoResources)?;
    let inside = mapping.inside;
    let end = public_end(subscriber, mapping.outside)?;
    let old = mappings.leases.get(&mapping.outside).copied();
    let granted = old.filter(|old| mapping.kind == Kind::Requested && old.is_open(now));
    let is_peer = request.peer.is_some();

    if request.ends_lease() && granted.is_none() {
        // The client may be repeating a request whose answer was lost.
        let has_ended = old.is_some_and(|old| old.nonce == request.nonce && !old.is_open(now));
        return has_ended
            .then(|| request.grant(end, 1))
            .ok_or(Denial::NotLeased);
    } else if request.insists && !request.suggests(end) {
        return Err(Denial::Unavailable);
    } else if mapping.kind == Kind::Reserved {
        return Ok(Grant {
            lifetime: u32::MAX,
            ..request.grant(end, 1)
        });
    } else if !is_peer && granted.is_some_and(|granted| granted.nonce != request.nonce) {
        return Err(Denial::WrongNonce);
    } else if !is_peer && mapping.kind != Kind::Requested && leases_left(subscriber) == 0 {
        return Err(Denial::Quota);
    }

    let lease = request.applied_to(old.unwrap_or_default(), now)?;
    if is_peer {
        // A claim would end with its set's last translation, whatever its lease.
        let kind = match mapping.kind {
            Kind::Claimed => Kind::Translated,
            kind => kind,
        };
        subscriber
            .state
            .mappings
            .set_lease(position, kind, lease, now)
            .ok_or(Denial::NoResources)?;
        admit_peer(subscriber, request, inside);
        let lifetime = lease.held_until.saturating_sub(now).saturating_sub(1);
        return Ok(Grant {
            lifetime,
            ..request.grant(end, 1)
        });
    }
    let run @ (first_port, count) =
        granted.map_or((request.inside.port(), 1), |granted| granted.run);
    let first = inside.with_port(inside.protocol, first_port);
    for member in (0..count).filter_map(|step| first.plus(step)) {
        renew_member(subscriber, request, member, run, member == inside)
            .ok_or(Denial::NoResources)?;
    }
    let first_public = end
        .port()
        .wrapping_sub(request.inside.port().wrapping_sub(first_port));
    Ok(Grant {
        inside_port: first_port,
        ..request.grant(SocketAddrV4::new(*end.ip(), first_public), count)
    })
}

/// Applies a request to one mapping of a run of ports, since a run renews and ends as a whole.
/// `is_named` is set for the mapping that the request names. The others must still belong to the run.
fn renew_member(
    subscriber: &mut Subscriber<'_, '_>,
    request: &LeaseRequest,
    member: Inside,
    run: (u16, u16),
    is_named: bool,
) -> Option<()> {
    let (mappings, now) = (&mut subscriber.state.mappings, subscriber.now);
    let Some(position) = mappings.position(&member) else {
        return Some(());
    };
    let old = mappings
        .leases
        .get(&mappings.at(position)?.outside)
        .copied();
    if is_named || old.is_some_and(|old| old.run == run && old.nonce == request.nonce) {
        let lease = request.applied_to(old.unwrap_or_default(), now).ok()?;
        mappings.set_lease(position, Kind::Requested, Lease { run, ..lease }, now)?;
        review_lease(mappings, position, now);
    }
    Some(())
}

/// Ends a lease that a request has closed. If the mapping ends with it, so does the partner's copy.
fn review_lease(mappings: &mut Mappings, position: u32, now: Seconds) -> Option<()> {
    let mapping = mappings.at(position)?;
    expiry::review_lease(mappings, position, now);
    (mappings.at(position).is_none()).then(|| mappings.note_ended(position, &mapping))
}

/// Ends all of a host's leases that have the request's nonce. `host` has port 0.
pub fn end_all(subscriber: &mut Subscriber<'_, '_>, request: &LeaseRequest, host: Inside) -> Grant {
    let mappings = &mut subscriber.state.mappings;
    for position in 0..mappings.positions() {
        let Some(mapping @ Mapping { inside, .. }) = mappings.at(position) else {
            continue;
        };
        let is_hosts =
            mapping.kind == Kind::Requested && host.plus(inside.end().port()) == Some(inside);
        let lease = mappings.leases.get_mut(&mapping.outside);
        if let Some(lease) = lease.filter(|lease| is_hosts && lease.nonce == request.nonce) {
            lease.open_until = 0;
            mappings.note_change(position);
            review_lease(mappings, position, subscriber.now);
        }
    }
    request.empty_grant()
}

pub fn public_end(
    subscriber: &Subscriber<'_, '_>,
    outside: Outside,
) -> Result<SocketAddrV4, Denial> {
    subscriber
        .state
        .mappings
        .public_end(outside)
        .ok_or(Denial::NoResources)
}

fn leases_left(subscriber: &Subscriber<'_, '_>) -> u32 {
    subscriber
        .cx
        .settings
        .max_leases
        .saturating_sub(subscriber.state.mappings.requested())
}

/// Has filtering let in the remote host of a PEER request, as an outbound packet to that host would.
fn admit_peer(
    subscriber: &mut Subscriber<'_, '_>,
    request: &LeaseRequest,
    inside: Inside,
) -> Option<()> {
    let flow = Flow {
        protocol: inside.protocol,
        subscriber_end: inside.end(),
        remote: SocketAddrV4::new(request.peer?, 0),
        kind: PacketKind::Datagram,
    };
    let (position, mapping) = subscriber.state.mappings.by_inside(&inside)?;
    quotas::check_sessions(subscriber, Some(&mapping), &flow).ok()?;
    let mappings = &mut subscriber.state.mappings;
    filtering::note_outbound(
        mappings,
        (position, &mapping),
        &flow,
        subscriber.cx.settings,
        subscriber.now,
    )
    .ok()
}
