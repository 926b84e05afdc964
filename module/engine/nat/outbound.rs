// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Packets from a subscriber: its softwire, and the mapping that each uses or makes.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use super::flow::Flow;
use super::mappings::{Inside, Kind, Outside};
use super::picker::{Fit, Wish};
use super::shares::{Share, ShareId, Source};
use super::softwires::Admission;
use super::subscriber::Subscriber;
use super::MAX_ROWS_FOR_NAT;
use crate::engine::context::{Context, Holder};
use crate::engine::counters::{Event, Reason};
use crate::engine::notice::{Move, Notice, PortBlock};
use crate::engine::ports::PortSet;
use crate::engine::table::Entry;
use crate::platform::random;

/// A quota of mappings allows this many times as many TCP connections and filter entries.
const PEERS_PER_MAPPING: u32 = 4;

/// A valid packet from a subscriber.
pub struct Outbound<'a> {
    /// The row that owns its source, or else where a translation may take its port from.
    pub holder: Holder<'a>,
    /// Whether `holder` owns its source, so that it needs no translation.
    pub is_owned: bool,
    /// Whether its source address is one that a new mapping may have.
    pub may_start: bool,
    /// The tunnel's source.
    pub b4: Ipv6Addr,
    /// Its flow, if it may be translated.
    pub flow: Option<Flow>,
}

/// The source that a packet leaves with.
#[derive(Clone, Copy)]
pub struct Translation<'a> {
    /// What gives the subscriber that port.
    pub holder: Holder<'a>,
    /// The address and port.
    pub source: SocketAddrV4,
    /// The set that the port is from.
    pub ports: PortSet,
}

impl<'a> Outbound<'a> {
    /// Takes the packet through its subscriber's state. `None` lets it pass as it is.
    #[inline(always)]
    pub fn pass(&self, cx: &Context<'a>) -> Result<Option<Translation<'a>>, Reason> {
        cx.nat.with_or_make(
            cx,
            self.holder,
            #[inline(always)]
            |subscriber| subscriber.pass(self),
        )?
    }
}

impl<'a> Subscriber<'_, 'a> {
    #[inline(always)]
    fn pass(&mut self, packet: &Outbound<'a>) -> Result<Option<Translation<'a>>, Reason> {
        let admission = self.admit(packet)?;
        let translation = match &packet.flow {
            Some(flow) => self.send(packet, flow, admission)?,
            None => None,
        };
        self.follow(packet, admission);
        Ok(translation)
    }

    #[inline(always)]
    fn admit(&mut self, packet: &Outbound<'a>) -> Result<Admission, Reason> {
        let softwires = &mut self.state.softwires;
        match softwires.admit(packet.b4, packet.holder.home(), self.cx.settings, self.now) {
            Ok(admission) if !admission.is_new => Ok(admission),
            Ok(admission) => {
                softwires.reserve(admission)?;
                self.check_current(packet).map(|()| admission)
            }
            Err(old) => {
                if softwires.note_refusal(self.now) {
                    self.notify_move(Notice::B4Refused, packet.b4, old);
                }
                Err(Reason::SoftwireLimit)
            }
        }
    }

    /// Keeps the last packet of a row's old owner from leaving state to the new one.
    fn check_current(&self, packet: &Outbound<'a>) -> Result<(), Reason> {
        let is_current = packet
            .holder
            .row()
            .map_or(!self.state.has_rows, |row| self.cx.is_current(row));
        is_current.then_some(()).ok_or(Reason::UnknownB4)
    }

    /// Lets return traffic follow a packet that has proved valid.
    #[inline(always)]
    fn follow(&mut self, packet: &Outbound<'a>, admission: Admission) {
        // The first address of a subscriber without a row is in the notice of its block.
        let is_news = self.state.has_rows || self.state.softwires.has_learned();
        let (b4, home) = (packet.b4, packet.holder.home());
        self.state.softwires.commit(admission, b4, home, self.now);
        if admission.is_new && is_news {
            self.notify_move(Notice::B4Changed, b4, admission.displaced);
        }
    }

    fn notify_move(&self, kind: fn(Move) -> Notice, b4: Ipv6Addr, old: Option<Ipv6Addr>) {
        let subscriber = self.prefix;
        self.cx.environment.notify(&kind(Move {
            subscriber,
            b4,
            old,
        }));
    }

    #[inline(always)]
    fn send(
        &mut self,
        packet: &Outbound<'a>,
        flow: &Flow,
        admission: Admission,
    ) -> Result<Option<Translation<'a>>, Reason> {
        let inside = Inside::new(admission.id, flow.protocol, flow.near);
        let position = match self.state.mappings.position(&inside) {
            Some(position) => position,
            None => match self.map(packet, flow, inside)? {
                Some(position) => position,
                None => return Ok(None),
            },
        };
        let (_, &mapping) = self.state.mappings.at(position).ok_or(Reason::NoMapping)?;
        let followed = self.follow_flow(position, mapping.outside, mapping.kind, flow);
        if mapping.kind == Kind::Claimed {
            // The port is the CPE's own, so no limit of ours may stop it.
            return Ok(None);
        }
        followed?;

        let share = self.state.mappings.shares.get(mapping.outside.share);
        let share = share.ok_or(Reason::NoMapping)?;
        let holder = match (share.source, packet.holder) {
            (Source::Row(id), Holder::Row(row)) if row.id() == id => packet.holder,
            (Source::Row(_), _) => Holder::Row(self.row_of(share).ok_or(Reason::NoMapping)?),
            _ => packet.holder,
        };
        Ok(Some(Translation {
            holder,
            source: SocketAddrV4::new(share.address, mapping.outside.port),
            ports: share.ports,
        }))
    }

    #[inline(always)]
    fn follow_flow(
        &mut self,
        position: u32,
        outside: Outside,
        kind: Kind,
        flow: &Flow,
    ) -> Result<(), Reason> {
        if kind != Kind::Reserved && flow.refreshes() {
            self.check_peers(Some(outside), flow)?;
        }
        let mappings = &mut self.state.mappings;
        Ok(mappings.sent(position, flow, self.cx.settings, self.now)?)
    }

    /// Makes a mapping for a packet that has none, unless it can do without.
    #[inline(never)]
    fn map(
        &mut self,
        packet: &Outbound<'a>,
        flow: &Flow,
        inside: Inside,
    ) -> Result<Option<u32>, Reason> {
        self.check_current(packet)?;
        let row = packet.holder.row();
        if let Some(row) = row.filter(|row| row.ipv4() == *flow.near.ip()) {
            row.note_public_source();
        }
        if packet.is_owned {
            let mappings = &self.state.mappings;
            let Some(own) = mappings.outside(flow.protocol, flow.near) else {
                return Ok(None);
            };
            if mappings.inside_of(&own).is_none() {
                return Ok(self.claim(flow, inside, own));
            }
        }
        if !packet.may_start {
            return Err(Reason::WrongSource);
        } else if !flow.opens() {
            return Err(Reason::NoMapping);
        }
        self.check_limits(flow)?;
        let wish = Wish::new(flow.protocol, flow.near.port());
        let (share, port) = match row {
            Some(row) => self.pick_in_rows(row, flow, wish)?,
            None => self.pick_in_blocks(packet.b4, flow, wish)?,
        };
        let outside = Outside {
            port,
            protocol: flow.protocol,
            share,
        };
        self.insert(inside, outside, Kind::Translated).map(Some)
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
            .insert(inside, outside, kind, self.now)?;
        self.cx.environment.count(Event::MappingCreated);
        Ok(position)
    }

    fn check_limits(&self, flow: &Flow) -> Result<(), Reason> {
        let settings = self.cx.settings;
        if self.state.mappings.dynamic() >= settings.max_mappings {
            return Err(Reason::MappingQuota);
        } else if self.cx.nat.mappings() >= settings.device_max_mappings {
            return Err(Reason::DeviceFull);
        }
        self.check_peers(None, flow)?;
        let limiter = &self.state.new_mappings;
        let is_in_time = limiter.allow(self.cx.environment.now(), settings.mapping_rate);
        is_in_time.then_some(()).ok_or(Reason::MappingRate)
    }

    #[inline(always)]
    fn check_peers(&self, outside: Option<Outside>, flow: &Flow) -> Result<(), Reason> {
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

    fn pick_in(
        &self,
        share: Option<ShareId>,
        ports: PortSet,
        flow: &Flow,
        wish: Wish,
    ) -> Option<(Fit, u16)> {
        wish.pick(ports.shape(), |port| {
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
    fn pick_in_rows(
        &mut self,
        first: Entry<'a>,
        flow: &Flow,
        wish: Wish,
    ) -> Result<(ShareId, u16), Reason> {
        let (cx, is_public) = (self.cx, first.ipv4() == *flow.near.ip());
        if self.state.has_one_row {
            let share = self.state.mappings.shares.for_row(first)?;
            let picked = self.pick_in(Some(share), first.ports(), flow, wish);
            return picked
                .map(|(_, port)| (share, port))
                .ok_or(Reason::NoFreePort);
        }
        let rows = cx.table.rows_of(self.prefix, Some(first.ipv4()));
        let picks = rows
            .take(MAX_ROWS_FOR_NAT)
            .filter(|&row| Holder::Row(row).translates(cx.settings) && row.aftr() == first.aftr())
            .filter_map(|row| {
                let share = self.state.mappings.shares.of_row(row).map(|(id, _)| id);
                let (fit, port) = self.pick_in(share, row.ports(), flow, wish)?;
                Some((fit, row, port))
            });
        let best = picks.reduce(|a, b| match a.0.cmp(&b.0) {
            core::cmp::Ordering::Equal if random() & 1 == 0 => b,
            core::cmp::Ordering::Less => b,
            _ => a,
        });
        let (_, row, port) = best.ok_or(Reason::NoFreePort)?;
        if is_public {
            row.note_public_source();
        }
        Ok((self.state.mappings.shares.for_row(row)?, port))
    }

    /// Picks in the earliest block that has room, so that the later ones can fall idle.
    fn pick_in_blocks(
        &mut self,
        b4: Ipv6Addr,
        flow: &Flow,
        wish: Wish,
    ) -> Result<(ShareId, u16), Reason> {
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
                if let Some((_, port)) = self.pick_in(Some(id), share.ports, flow, wish) {
                    return Ok((id, port));
                }
            }
        }
        if held >= self.cx.settings.max_blocks {
            return Err(Reason::NoFreePort);
        }
        let (id, ports) = self.borrow_block(address, b4)?;
        let (_, port) = self
            .pick_in(None, ports, flow, wish)
            .ok_or(Reason::NoFreePort)?;
        Ok((id, port))
    }

    /// Takes a block, on the subscriber's address if it has one (RFC 6888, REQ-2).
    fn borrow_block(
        &mut self,
        address: Option<Ipv4Addr>,
        b4: Ipv6Addr,
    ) -> Result<(ShareId, PortSet), Reason> {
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
            Ok(Share::of_block(ipv4, ports, now))
        })?;
        Ok((id, shares.get(id).ok_or(Reason::NoMemory)?.ports))
    }
}
