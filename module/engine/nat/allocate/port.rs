// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One free outside port, from a subscriber's rows or from its blocks of the pool.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use super::picker::{Fit, PortPreference};
use crate::engine::counters::Reason;
use crate::engine::nat::session::{reuse, Flow, Outside, Part, PortSetId, PortSetUsage, Source};
use crate::engine::nat::state::{Holder, Notice, PortBlock, Subscriber, MAX_ROWS_FOR_NAT};
use crate::engine::packet::Protocol;
use crate::engine::ports::PortSet;
use crate::engine::table::RowRef;
use crate::platform::random;

/// Where a new mapping's port will come from.
#[derive(Clone, Copy)]
pub enum Allocation<'a> {
    /// This free port of a row.
    InRow(RowRef<'a>, u16),
    /// This free port of a block that the subscriber has.
    InBlock(PortSetId, u16),
    /// A new block, on this address if the subscriber has one already (RFC 6888, REQ-2).
    NewBlock(Option<Ipv4Addr>),
    /// The port of the mapping at this position, whose TCP connections have all closed.
    Closed(u32),
}

/// Decides where a flow's port will come from. This changes nothing, so `trace` can use it too.
pub fn choose<'a>(
    subscriber: &Subscriber<'_, 'a>,
    holder: Holder<'a>,
    flow: &Flow,
) -> Result<Allocation<'a>, Reason> {
    match holder {
        // Without ports, a whole address has room for one host of each protocol.
        Holder::Row(row) if flow.protocol == Protocol::Other => {
            let (mappings, number) = (&subscriber.state.mappings, flow.subscriber_end.port());
            let outside = mappings.outside(flow.protocol, SocketAddrV4::new(row.ipv4(), number));
            let is_free = outside
                .and_then(|outside| mappings.inside_of(&outside))
                .is_none();
            is_free.then_some(Allocation::InRow(row, number))
        }
        Holder::Row(row) if subscriber.state.has_one_row => {
            pick_in_row(subscriber, row, flow).map(|(_, allocation)| allocation)
        }
        Holder::Row(row) => choose_in_rows(subscriber, row, flow),
        Holder::Pool(_) | Holder::Block(_) => choose_in_blocks(subscriber, flow),
    }
    .ok_or(Reason::NoFreePort)
}

/// Finds the port of closed connections for a flow that has no other room. This changes nothing.
pub fn choose_closed<'a>(
    subscriber: &Subscriber<'_, 'a>,
    holder: Holder<'a>,
    flow: &Flow,
) -> Option<Allocation<'a>> {
    let cx = subscriber.cx;
    let is_usable = |set: &PortSetUsage| match holder.row() {
        Some(row) if set.source == Source::Row(row.id()) => true,
        Some(row) => {
            set.address == row.ipv4()
                && subscriber
                    .row_of(set)
                    .is_some_and(|other| other.aftr() == row.aftr())
        }
        None => set.is_active_block() && cx.nat.pool.is_open(set.address, cx.table.guard()),
    };
    (flow.protocol == Protocol::Tcp).then_some(())?;
    reuse::find(&subscriber.state.mappings, flow.remote, is_usable).map(Allocation::Closed)
}

/// Gives the subscriber the port set that an allocation needs, and returns the free port in it. `b4`
/// goes into the notice of a new block.
pub fn allocate(
    subscriber: &mut Subscriber<'_, '_>,
    allocation: Allocation<'_>,
    flow: &Flow,
    b4: Ipv6Addr,
) -> Result<Outside, Reason> {
    let (port_set, port) = match allocation {
        Allocation::InRow(row, port) => (
            subscriber.state.mappings.port_sets.get_or_add_row(row)?,
            port,
        ),
        Allocation::InBlock(port_set, port) => (port_set, port),
        Allocation::NewBlock(address) => {
            let (port_set, ports) = borrow_block(subscriber, address, b4)?;
            let (_, port) = pick(subscriber, None, ports, flow).ok_or(Reason::NoFreePort)?;
            (port_set, port)
        }
        Allocation::Closed(position) => {
            return Ok(reuse::evict(
                &mut subscriber.state.mappings,
                position,
                subscriber.now,
            )?)
        }
    };
    Ok(Outside::new(port_set, flow.protocol, port))
}

/// Picks a free port of `ports`. Without `id`, the subscriber has no mapping in that set yet.
fn pick(
    subscriber: &Subscriber<'_, '_>,
    id: Option<PortSetId>,
    ports: PortSet,
    flow: &Flow,
) -> Option<(Fit, u16)> {
    let mappings = &subscriber.state.mappings;
    let taken = |first| {
        id.map_or(0, |id| {
            mappings.taken(Outside::new(id, flow.protocol, first))
        })
    };
    PortPreference::new(flow.protocol, flow.subscriber_end.port()).pick(ports.shape(), taken)
}

fn pick_in_row<'a>(
    subscriber: &Subscriber<'_, 'a>,
    row: RowRef<'a>,
    flow: &Flow,
) -> Option<(Fit, Allocation<'a>)> {
    let id = subscriber
        .state
        .mappings
        .port_sets
        .of_row(row)
        .map(|(id, _)| id);
    let (fit, port) = pick(subscriber, id, row.ports(), flow)?;
    Some((fit, Allocation::InRow(row, port)))
}

/// Picks the best port among the rows that share a public address and a tunnel with `first`.
fn choose_in_rows<'a>(
    subscriber: &Subscriber<'_, 'a>,
    first: RowRef<'a>,
    flow: &Flow,
) -> Option<Allocation<'a>> {
    let cx = subscriber.cx;
    // This is a loop because a chain of iterator adapters would take a kilobyte more of the stack.
    let mut best: Option<(Fit, Allocation<'a>)> = None;
    for row in cx
        .table
        .rows_of(subscriber.prefix, Some(first.ipv4()))
        .take(MAX_ROWS_FOR_NAT)
    {
        let is_usable = Holder::Row(row).translates(cx.settings) && row.aftr() == first.aftr();
        let Some((fit, allocation)) = is_usable
            .then(|| pick_in_row(subscriber, row, flow))
            .flatten()
        else {
            continue;
        };
        let is_beaten = |(old, _): &(Fit, _)| fit > *old || (fit == *old && random() & 1 == 0);
        if best.as_ref().map_or(true, is_beaten) {
            best = Some((fit, allocation));
        }
    }
    best.map(|(_, allocation)| allocation)
}

/// Picks in the earliest block that has room, so that the later blocks can fall idle.
fn choose_in_blocks<'a>(subscriber: &Subscriber<'_, 'a>, flow: &Flow) -> Option<Allocation<'a>> {
    let cx = subscriber.cx;
    let (mut held, mut address) = (0u32, None);
    for (id, set) in subscriber.state.mappings.port_sets.iter() {
        // All new mappings take the address of the first block that is not being drained.
        let is_usable = set.is_active_block()
            && match address {
                Some(address) => address == set.address,
                None => cx.nat.pool.is_open(set.address, cx.table.guard()),
            };
        if is_usable {
            (held, address) = (held.saturating_add(1), Some(set.address));
            if let Some((_, port)) = pick(subscriber, Some(id), set.ports, flow) {
                return Some(Allocation::InBlock(id, port));
            }
        }
    }
    (held < subscriber.quotas().blocks).then_some(Allocation::NewBlock(address))
}

#[cold]
fn borrow_block(
    subscriber: &mut Subscriber<'_, '_>,
    address: Option<Ipv4Addr>,
    b4: Ipv6Addr,
) -> Result<(PortSetId, PortSet), Reason> {
    let (cx, prefix, now) = (subscriber.cx, subscriber.prefix, subscriber.now);
    let (pool, settings, guard) = (&cx.nat.pool, cx.settings, cx.table.guard());
    subscriber.state.mappings.changes.note(Part::Header);
    let port_sets = &mut subscriber.state.mappings.port_sets;
    let id = port_sets.insert_with(|| {
        let (ipv4, ports) = match address {
            Some(address) => (address, pool.lend_on(address, prefix, settings, guard)?),
            None => pool.lend(prefix, settings, now, guard)?,
        };
        cx.environment.notify(&Notice::BlockAssigned(PortBlock {
            subscriber: prefix,
            b4: Some(b4),
            ipv4,
            ports,
        }));
        Ok(PortSetUsage::of_block(ipv4, ports, now))
    })?;
    Ok((id, port_sets.get(id).ok_or(Reason::NoMemory)?.ports))
}
