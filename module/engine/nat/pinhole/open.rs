// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Opens pinholes. This is the deep end of the deepest chain of calls, so it takes care with the stack.

use core::net::Ipv4Addr;

use crate::engine::counters::{Event, Reason};
use crate::engine::nat::allocate::{port_runs, quotas, PortRequest};
use crate::engine::nat::session::{Kind, Lease, Outside, RemoteFilter, RemoteFilters};
use crate::engine::nat::state::Subscriber;
use crate::engine::packet::Protocol;
use crate::engine::ports::FIRST_USER_PORT;

/// Creates mappings that only `remote` can reach, and returns the outside end of the first.
pub fn on_new_mappings<'a>(
    subscriber: &mut Subscriber<'_, 'a>,
    request: &PortRequest<'a>,
    remote: Ipv4Addr,
) -> Result<Outside, Reason> {
    quotas::check_new_mapping(subscriber, &request.flow())?;
    if quotas::mappings_left(subscriber, request.inside.protocol) < request.count.into() {
        return Err(Reason::MappingQuota);
    }
    let (first, len) = port_runs::find(subscriber, request)?;
    let protocol = request.inside.protocol;
    // ESP has no inside port, so the outside port names the mapping on both sides.
    let step = if protocol == Protocol::Esp {
        first.port
    } else {
        0
    };
    let is_usable = len == request.count
        && (protocol != Protocol::Esp || subscriber.state.mappings.is_free(request.inside, step));
    let inside = request.inside.plus(step).filter(|_| is_usable);
    let lease = admitting(subscriber, Lease::of_new_mapping(), protocol, remote);
    let (inside, lease) = inside.zip(lease).ok_or(Reason::NoFreePort)?;
    port_runs::create_leased(
        subscriber,
        (inside, first),
        request.count,
        Kind::Related,
        lease,
    )?;
    subscriber.cx.environment.count(Event::AlgOpened);
    Ok(first)
}

/// Lets `remote` reach the mapping at `position`, and returns its outside end. An ALG leaves alone
/// what the operator or the subscriber has set up, and the system ports.
#[inline(never)]
pub fn on_existing_mapping(
    subscriber: &mut Subscriber<'_, '_>,
    position: u32,
    remote: Ipv4Addr,
) -> Option<Outside> {
    let mappings = &subscriber.state.mappings;
    let mapping = mappings.at(position)?;
    if matches!(mapping.kind, Kind::Reserved | Kind::Requested)
        || mapping.outside.port < FIRST_USER_PORT
    {
        return None;
    }
    let old = mappings
        .leases
        .get(&mapping.outside)
        .copied()
        .unwrap_or_default();
    let lease = admitting(subscriber, old, mapping.inside.protocol, remote)?;
    (subscriber.state.mappings).set_lease(position, Kind::Related, lease, subscriber.now)?;
    Some(mapping.outside)
}

/// The lease `old`, made a pinhole that also admits `remote`. `None` says that it has too many filters.
fn admitting(
    subscriber: &Subscriber<'_, '_>,
    old: Lease,
    protocol: Protocol,
    remote: Ipv4Addr,
) -> Option<Lease> {
    let (settings, now) = (subscriber.cx.settings, subscriber.now);
    let pinhole_timeout = match protocol {
        Protocol::Tcp => settings.tcp_opening_timeout,
        Protocol::Gre => settings.tcp_timeout,
        _ => settings.udp_timeout,
    };
    let filters = match old.is_open(now) {
        true => old.filters,
        false => RemoteFilters::default(),
    };
    let mut lease = Lease {
        pinhole_timeout,
        filters: filters.with(RemoteFilter::host(remote))?,
        ..old
    };
    lease.open_for(pinhole_timeout, now);
    Some(lease)
}
