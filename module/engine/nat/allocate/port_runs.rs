// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Runs of consecutive outside ports, for the mappings that have a lease.
//!
//! A leased port must be more than free: see [`is_leasable`].

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use super::port;
use crate::engine::counters::{Event, Reason};
use crate::engine::nat::session::{
    Flow, Inside, Kind, Lease, Mapping, Mappings, Outside, PacketKind,
};
use crate::engine::nat::state::{Holder, Subscriber};
use crate::engine::packet::Protocol;
use crate::engine::ports::FIRST_USER_PORT;

/// PCP's own UDP ports, which are never leased (RFC 6887, section 11.3).
const PCP_PORTS: [u16; 2] = [5350, 5351];

/// The number of random places at which a run is looked for.
const TRIES: usize = 8;

/// Consecutive inside ports of one host, which want consecutive outside ports.
#[derive(Clone, Copy)]
pub struct PortRequest<'a> {
    pub holder: Holder<'a>,
    pub b4: Ipv6Addr,
    /// The first inside end.
    pub inside: Inside,
    pub count: u16,
    /// Whether the outside ports must be odd where the inside ports are.
    pub keeps_parity: bool,
}

impl<'a> PortRequest<'a> {
    /// A request for any one port.
    pub fn single(holder: Holder<'a>, b4: Ipv6Addr, inside: Inside) -> Self {
        Self {
            holder,
            b4,
            inside,
            count: 1,
            keeps_parity: false,
        }
    }

    /// A made-up flow that stands for the request before the quotas and the picker. Its port is never
    /// a system port, so that the picker does not look for one.
    pub fn flow(&self) -> Flow {
        let end = self.inside.end();
        Flow {
            protocol: self.inside.protocol,
            subscriber_end: SocketAddrV4::new(*end.ip(), end.port() | FIRST_USER_PORT),
            remote: SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0),
            kind: PacketKind::Datagram,
        }
    }
}

/// Any one free port, such as the first packet of a flow would get.
pub fn any_port<'a>(
    subscriber: &mut Subscriber<'_, 'a>,
    request: &PortRequest<'a>,
) -> Result<Outside, Reason> {
    let flow = request.flow();
    let allocation = port::choose(subscriber, request.holder, &flow)?;
    port::allocate(subscriber, allocation, &flow, request.b4)
}

/// The key of the public end that a host suggests, if the subscriber has that port. The end's address
/// may be 0.
pub fn suggested(
    subscriber: &mut Subscriber<'_, '_>,
    request: &PortRequest<'_>,
    end: SocketAddrV4,
) -> Option<Outside> {
    let (cx, port) = (subscriber.cx, end.port());
    let port_sets = &mut subscriber.state.mappings.port_sets;
    let fits = |address: Ipv4Addr| end.ip().is_unspecified() || *end.ip() == address;
    let id = match request.holder {
        Holder::Row(first) => {
            let row = cx.table.owner(first.ipv4(), port).filter(|&row| {
                row.subscriber() == subscriber.prefix
                    && Holder::Row(row).translates(cx.settings)
                    && fits(row.ipv4())
            })?;
            port_sets.get_or_add_row(row).ok()?
        }
        Holder::Pool(_) | Holder::Block(_) => {
            let mut sets = port_sets.iter();
            sets.find(|(_, set)| set.is_active_block() && fits(set.address) && set.contains(port))?
                .0
        }
    };
    Some(Outside::new(id, request.inside.protocol, port))
}

/// How many consecutive ports from `first` on the host can lease, up to the number that it wants.
pub fn run_length(mappings: &Mappings, first: Outside, request: &PortRequest<'_>) -> u16 {
    let ports = (first.port..=u16::MAX).take(request.count.into());
    ports
        .take_while(|&port| is_leasable(mappings, first.with_port(port), request))
        .count() as u16
}

/// The first port and the length of the longest run that a few tries find. It may be too short.
pub fn find<'a>(
    subscriber: &mut Subscriber<'_, 'a>,
    request: &PortRequest<'a>,
) -> Result<(Outside, u16), Reason> {
    let mut best = None;
    for _ in 0..TRIES {
        let found = any_port(subscriber, request)?;
        let (first, len) = run_around(&subscriber.state.mappings, found, request);
        best = best
            .filter(|&(_, longest)| longest >= len)
            .or(Some((first, len)));
        if len == request.count {
            break;
        }
    }
    best.filter(|&(_, len)| len != 0).ok_or(Reason::NoFreePort)
}

/// The run that starts at a free port, or as far below it as the ports above it fall short.
fn run_around(mappings: &Mappings, free: Outside, request: &PortRequest<'_>) -> (Outside, u16) {
    let missing = request
        .count
        .saturating_sub(run_length(mappings, free, request));
    let below = (FIRST_USER_PORT..free.port).rev().take(missing.into());
    let lowest = below
        .take_while(|&port| is_leasable(mappings, free.with_port(port), request))
        .last();
    let port = lowest.unwrap_or(free.port);
    let parity_step = (port ^ request.inside.end().port()) & u16::from(request.keeps_parity);
    let first = free.with_port(port.saturating_add(parity_step));
    match first.port < FIRST_USER_PORT {
        true => (first, 0),
        false => (first, run_length(mappings, first, request)),
    }
}

/// Whether a port is in its set, free, and not PCP's own. Also, the same port of the other one of TCP
/// and UDP must not be leased to another host (RFC 6886, section 3.3).
fn is_leasable(mappings: &Mappings, outside: Outside, request: &PortRequest<'_>) -> bool {
    let companion = match outside.protocol {
        Protocol::Tcp => Some(Protocol::Udp),
        Protocol::Udp if PCP_PORTS.contains(&outside.port) => return false,
        Protocol::Udp => Some(Protocol::Tcp),
        _ => None,
    };
    let leased_companion = companion
        .map(|protocol| Outside {
            protocol,
            ..outside
        })
        .filter(|companion| mappings.leases.get(companion).is_some())
        .and_then(|companion| mappings.inside_of(&companion));
    (mappings.port_sets.get(outside.port_set)).is_some_and(|set| set.contains(outside.port))
        && outside.port != 0
        && mappings.inside_of(&outside).is_none()
        && leased_companion.map_or(true, |inside| inside.host() == request.inside.host())
}

/// Creates `count` mappings between free runs that start at these ends, each with this lease. After
/// an error, none has been created.
pub fn create_leased(
    subscriber: &mut Subscriber<'_, '_>,
    (inside, outside): (Inside, Outside),
    count: u16,
    kind: Kind,
    mut lease: Lease,
) -> Result<(), Reason> {
    let now = subscriber.now;
    // The mappings are backdated, so that even a packet in this second changes `last_used`.
    let made_at = now.saturating_sub(1);
    lease.made_at = lease.made_at.map(|_| made_at);
    let inserted = (0..count).try_for_each(|step| {
        let outside = outside.with_port(outside.port.checked_add(step)?);
        let mapping = &mut Mapping::new(inside.plus(step)?, outside, Kind::Translated, made_at);
        let position = subscriber.insert(mapping).ok()?;
        subscriber
            .state
            .mappings
            .set_lease(position, kind, lease, now)
    });
    let mappings = &mut subscriber.state.mappings;
    if inserted.is_none() {
        // The host never learned of these leases, so removing them is no loss.
        let had_lost = mappings.has_lost_leases;
        mappings.remove_where(now, |_, mapping| {
            let step = mapping.outside.port.wrapping_sub(outside.port);
            step < count && mapping.outside.with_port(outside.port) == outside
        });
        mappings.has_lost_leases = had_lost;
        return Err(Reason::NoMemory);
    }
    (0..count).for_each(|_| subscriber.cx.environment.count(Event::MappingCreated));
    Ok(())
}
