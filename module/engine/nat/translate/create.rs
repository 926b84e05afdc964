// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A flow's first packet: the limits that it must pass, and the port that it gets.

use core::net::{Ipv4Addr, Ipv6Addr};

use super::outbound::{Outbound, Translation};
use crate::engine::collections::rate_limit::Limiter;
use crate::engine::counters::{Event, Reason};
use crate::engine::nat::allocate::picker::{Fit, PortPreference};
use crate::engine::nat::session::flow::Flow;
use crate::engine::nat::session::mappings::{Inside, Kind, Outside};
use crate::engine::nat::session::port_sets::{PortSetId, PortSetUsage, Source};
use crate::engine::nat::state::subscriber::Subscriber;
use crate::engine::nat::{Holder, Notice, PortBlock, MAX_ROWS_FOR_NAT};
use crate::engine::ports::PortSet;
use crate::engine::table::RowRef;
use crate::platform::random;

/// A quota of mappings allows this many times as many TCP connections and filter entries.
const PEERS_PER_MAPPING: u32 = 4;

/// What a packet without a mapping needs. Finding that out changes nothing.
enum Allocation<'a> {
    Nothing,
    /// A claim on the CPE's own port.
    Claim(Outside),
    /// This free port of a row.
    InRow(RowRef<'a>, u16),
    /// This free port of a block.
    InBlock(PortSetId, u16),
    /// Another block, on this address if the subscriber has one (RFC 6888, REQ-2).
    Block(Option<Ipv4Addr>),
}

impl<'a> Subscriber<'_, 'a> {
    /// Makes a mapping for a packet that has none, unless it can do without.
    #[inline(never)]
    pub(crate) fn map(
        &mut self,
        packet: &Outbound<'a>,
        flow: &Flow,
        inside: Inside,
    ) -> Result<Option<u32>, Reason> {
        self.check_current(packet)?;
        let note_source = |row: RowRef<'_>| {
            if row.ipv4() == *flow.near.ip() {
                row.note_public_source();
            }
        };
        packet.holder.row().into_iter().for_each(note_source);
        let need = self.need(packet, flow)?;
        match need {
            Allocation::Nothing => return Ok(None),
            Allocation::Claim(own) => return Ok(self.claim(flow, inside, own)),
            Allocation::InRow(row, _) => note_source(row),
            _ => {}
        }
        let outside = self.meet(need, flow, packet.b4)?;
        self.insert(inside, outside, Kind::Translated).map(Some)
    }

    /// A free port, such as the flow's first packet would get.
    pub(crate) fn free_port(
        &mut self,
        holder: Holder<'a>,
        flow: &Flow,
        b4: Ipv6Addr,
    ) -> Result<Outside, Reason> {
        self.meet(self.pick(holder, flow)?, flow, b4)
    }

    /// Gets the share that a port needs.
    #[inline(always)]
    fn meet(&mut self, need: Allocation<'a>, flow: &Flow, b4: Ipv6Addr) -> Result<Outside, Reason> {
        let (share, port) = match need {
            Allocation::InRow(row, port) => (self.state.mappings.shares.for_row(row)?, port),
            Allocation::InBlock(share, port) => (share, port),
            Allocation::Block(address) => {
                let (share, ports) = self.borrow_block(address, b4)?;
                (
                    share,
                    self.pick_in(None, ports, flow).ok_or(Reason::NoFreePort)?.1,
                )
            }
            Allocation::Nothing | Allocation::Claim(_) => return Err(Reason::NoFreePort),
        };
        Ok(Outside {
            port,
            protocol: flow.protocol,
            share,
        })
    }

    /// What [`Self::map`] would lead to. The port, and the address of a first block, are left at 0.
    #[cold]
    pub(crate) fn predict(
        &self,
        packet: &Outbound<'a>,
        flow: &Flow,
    ) -> Result<Option<Translation<'a>>, Reason> {
        let (holder, address) = match self.need(packet, flow)? {
            Allocation::Nothing | Allocation::Claim(_) => return Ok(None),
            Allocation::InRow(row, _) => (Holder::Row(row), Some(row.ipv4())),
            Allocation::InBlock(id, _) => (
                packet.holder,
                self.state
                    .mappings
                    .shares
                    .get(id)
                    .map(|share| share.address),
            ),
            Allocation::Block(address)
                if self.cx.nat.pool.has_room(address, self.cx.table.guard()) =>
            {
                (packet.holder, address)
            }
            Allocation::Block(_) => return Err(Reason::NoFreeBlock),
        };
        Ok(Some(Translation::predicted(holder, address)))
    }

    #[inline(always)]
    fn need(&self, packet: &Outbound<'a>, flow: &Flow) -> Result<Allocation<'a>, Reason> {
        if packet.is_owned {
            let mappings = &self.state.mappings;
            match mappings.outside(flow.protocol, flow.near) {
                None => return Ok(Allocation::Nothing),
                Some(own) if mappings.inside_of(&own).is_none() => {
                    return Ok(Allocation::Claim(own))
                }
                Some(_) => {}
            }
        }
        if !packet.may_start {
            return Err(Reason::WrongSource);
        } else if !flow.opens() {
            return Err(Reason::NoMapping);
        }
        self.check_limits(flow)?;
        self.pick(packet.holder, flow)
    }

    #[inline(always)]
    fn pick(&self, holder: Holder<'a>, flow: &Flow) -> Result<Allocation<'a>, Reason> {
        match holder.row() {
            Some(row) => self.pick_in_rows(row, flow),
            None => self.pick_in_blocks(flow),
        }
        .ok_or(Reason::NoFreePort)
    }

    /// Keeps translations off a port that the CPE uses itself, while its row is stateful.
    fn claim(&mut self, flow: &Flow, inside: Inside, own: Outside) -> Option<u32> {
        let share = self.state.mappings.shares.get(own.share)?;
        (share.is_stateful(flow.protocol) && flow.refreshes()).then_some(())?;
        self.check_limits(flow).ok()?;
        self.insert(inside, own, Kind::Claimed).ok()
    }

    fn insert(&mut self, inside: Inside, outside: Outside, kind: Kind) -> Result<u32, Reason> {
        let position = self
            .state
            .mappings
            .insert(inside, outside, kind, 0, self.now)?;
        self.cx.environment.count(Event::MappingCreated);
        Ok(position)
    }

    pub(crate) fn check_limits(&self, flow: &Flow) -> Result<(), Reason> {
        let settings = self.cx.settings;
        if self.state.mappings.dynamic() >= settings.max_mappings {
            return Err(Reason::MappingQuota);
        } else if self.cx.nat.mappings() >= settings.device_max_mappings {
            return Err(Reason::DeviceFull);
        }
        self.check_peers(None, flow)?;
        let limiter = &self.state.new_mappings;
        let allow = if self.cx.dry_run {
            Limiter::would_allow
        } else {
            Limiter::allow
        };
        let is_in_time = allow(limiter, self.cx.environment.now(), settings.mapping_rate);
        is_in_time.then_some(()).ok_or(Reason::MappingRate)
    }

    #[inline(always)]
    pub(crate) fn check_peers(&self, outside: Option<Outside>, flow: &Flow) -> Result<(), Reason> {
        let (settings, mappings) = (self.cx.settings, &self.state.mappings);
        let is_full = |peers: u32, quota: u32| peers >= quota.saturating_mul(PEERS_PER_MAPPING);
        let reason = if is_full(mappings.peers(), settings.max_mappings) {
            Reason::MappingQuota
        } else if is_full(self.cx.nat.peers(), settings.device_max_mappings) {
            Reason::DeviceFull
        } else {
            return Ok(());
        };
        match mappings.adds_a_peer(outside, flow, settings) {
            true => Err(reason),
            false => Ok(()),
        }
    }

    fn pick_in(&self, share: Option<PortSetId>, ports: PortSet, flow: &Flow) -> Option<(Fit, u16)> {
        PortPreference::new(flow.protocol, flow.near.port()).pick(ports.shape(), |port| {
            let protocol = flow.protocol;
            share.map_or(0, |share| {
                self.state.mappings.taken(Outside {
                    port,
                    protocol,
                    share,
                })
            })
        })
    }

    /// Picks among the rows that share an address and a tunnel with `first`.
    #[inline(always)]
    fn pick_in_rows(&self, first: RowRef<'a>, flow: &Flow) -> Option<Allocation<'a>> {
        let cx = self.cx;
        let pick = |row: RowRef<'a>| {
            let share = self.state.mappings.shares.of_row(row).map(|(id, _)| id);
            let (fit, port) = self.pick_in(share, row.ports(), flow)?;
            Some((fit, Allocation::InRow(row, port)))
        };
        if self.state.has_one_row {
            return pick(first).map(|(_, need)| need);
        }
        let rows = cx.table.rows_of(self.prefix, Some(first.ipv4()));
        // A chain of adapters would take a kilobyte more of the stack.
        let mut best: Option<(Fit, Allocation<'a>)> = None;
        for row in rows.take(MAX_ROWS_FOR_NAT) {
            let is_usable = Holder::Row(row).translates(cx.settings) && row.aftr() == first.aftr();
            let Some((fit, need)) = is_usable.then(|| pick(row)).flatten() else {
                continue;
            };
            let is_beaten = |(old, _): &(Fit, _)| fit > *old || (fit == *old && random() & 1 == 0);
            if best.as_ref().map_or(true, is_beaten) {
                best = Some((fit, need));
            }
        }
        best.map(|(_, need)| need)
    }

    /// Picks in the earliest block that has room, so that the later ones can fall idle.
    fn pick_in_blocks(&self, flow: &Flow) -> Option<Allocation<'a>> {
        let (mut held, mut address) = (0u32, None);
        let (pool, guard) = (&self.cx.nat.pool, self.cx.table.guard());
        for (id, share) in self.state.mappings.shares.iter() {
            let is_usable = matches!(share.source, Source::Block(_))
                && address.map_or_else(
                    || pool.is_open(share.address, guard),
                    |a| a == share.address,
                );
            if is_usable {
                (held, address) = (held.saturating_add(1), Some(share.address));
                if let Some((_, port)) = self.pick_in(Some(id), share.ports, flow) {
                    return Some(Allocation::InBlock(id, port));
                }
            }
        }
        (held < self.cx.settings.max_blocks).then_some(Allocation::Block(address))
    }

    fn borrow_block(
        &mut self,
        address: Option<Ipv4Addr>,
        b4: Ipv6Addr,
    ) -> Result<(PortSetId, PortSet), Reason> {
        let (cx, subscriber, now) = (self.cx, self.prefix, self.now);
        let (pool, size, guard) = (&cx.nat.pool, cx.settings.block_size, cx.table.guard());
        let shares = &mut self.state.mappings.shares;
        let id = shares.insert_with(|| {
            let (ipv4, ports) = match address {
                Some(address) => (address, pool.lend_on(address, subscriber, size, guard)?),
                None => pool.lend(subscriber, size, now, guard)?,
            };
            cx.environment.notify(&Notice::BlockAssigned(PortBlock {
                subscriber,
                b4: Some(b4),
                ipv4,
                ports,
            }));
            Ok(PortSetUsage::of_block(ipv4, ports, now))
        })?;
        Ok((id, shares.get(id).ok_or(Reason::NoMemory)?.ports))
    }
}
