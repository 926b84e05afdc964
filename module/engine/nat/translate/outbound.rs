// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Packets from a subscriber: its softwire, and the mapping that each uses.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use crate::engine::counters::Reason;
use crate::engine::nat::session::flow::{Flow, Signal};
use crate::engine::nat::session::mappings::{Inside, Kind, Outside};
use crate::engine::nat::session::port_sets::Source;
use crate::engine::nat::session::softwires::Admission;
use crate::engine::nat::state::subscriber::Subscriber;
use crate::engine::nat::{Context, Holder, Move, Notice};
use crate::engine::packet::tcp::{ACK, SYN};
use crate::engine::ports::{PortSet, Run};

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

impl<'a> Translation<'a> {
    /// That of a mapping that a trial has not made. What it would pick is left at 0.
    pub(crate) fn predicted(holder: Holder<'a>, address: Option<Ipv4Addr>) -> Self {
        let source = SocketAddrV4::new(address.unwrap_or(Ipv4Addr::UNSPECIFIED), 0);
        Self {
            holder,
            source,
            ports: Run::EVERY_PORT.into(),
        }
    }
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
        if !self.cx.dry_run {
            self.follow(packet, admission);
        }
        Ok(translation)
    }

    #[inline(always)]
    pub(crate) fn admit(&mut self, packet: &Outbound<'a>) -> Result<Admission, Reason> {
        let softwires = &mut self.state.softwires;
        match softwires.admit(
            packet.b4,
            packet.holder.configured_b4(),
            self.cx.settings,
            self.now,
        ) {
            Ok(admission) if !admission.is_new || self.cx.dry_run => Ok(admission),
            Ok(admission) => {
                softwires.reserve(admission)?;
                self.check_current(packet).map(|()| admission)
            }
            Err(old) => {
                if !self.cx.dry_run && softwires.note_refusal(self.now) {
                    self.notify_move(Notice::B4Refused, packet.b4, old);
                }
                Err(Reason::SoftwireLimit)
            }
        }
    }

    /// Keeps the last packet of a row's old owner from leaving state to the new one.
    pub(crate) fn check_current(&self, packet: &Outbound<'a>) -> Result<(), Reason> {
        let is_current = packet
            .holder
            .row()
            .map_or(!self.state.has_rows, |row| self.cx.is_current(row));
        is_current.then_some(()).ok_or(Reason::UnknownB4)
    }

    /// Lets return traffic follow a packet that has proved valid.
    #[inline(always)]
    pub(crate) fn follow(&mut self, packet: &Outbound<'a>, admission: Admission) {
        // The first address of a subscriber without a row is in the notice of its block.
        let is_news = self.state.has_rows || self.state.softwires.has_learned();
        let (b4, home) = (packet.b4, packet.holder.configured_b4());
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
            None if self.cx.dry_run => return self.predict(packet, flow),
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
        self.translation(mapping.outside, packet.holder).map(Some)
    }

    #[inline(always)]
    pub(crate) fn translation(
        &self,
        outside: Outside,
        sender: Holder<'a>,
    ) -> Result<Translation<'a>, Reason> {
        let share = self.state.mappings.shares.get(outside.share);
        let share = share.ok_or(Reason::NoMapping)?;
        let holder = match (share.source, sender) {
            (Source::Row(id), Holder::Row(row)) if row.id() == id => sender,
            (Source::Row(_), _) => Holder::Row(self.row_of(share).ok_or(Reason::NoMapping)?),
            _ => sender,
        };
        Ok(Translation {
            holder,
            source: SocketAddrV4::new(share.address, outside.port),
            ports: share.ports,
        })
    }

    #[inline(always)]
    fn follow_flow(
        &mut self,
        position: u32,
        outside: Outside,
        kind: Kind,
        flow: &Flow,
    ) -> Result<(), Reason> {
        match (kind, flow.signal) {
            (Kind::Translated, _) => {}
            // Anybody's SYN draws this from a server, so it must cost none of the subscriber's peers.
            (Kind::Requested, Signal::Segment(segment)) if segment.has(SYN) && segment.has(ACK) => {
                return Ok(())
            }
            (Kind::Related, Signal::Datagram) if !self.cx.dry_run => {
                self.state.mappings.widen_lease(outside, *flow.far.ip());
            }
            _ => {}
        }
        if kind != Kind::Reserved && flow.refreshes() {
            self.check_peers(Some(outside), flow)?;
        }
        if !self.cx.dry_run {
            (self.state.mappings).sent(position, flow, self.cx.settings, self.now)?;
        }
        Ok(())
    }
}
