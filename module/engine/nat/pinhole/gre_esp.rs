// SPDX-License-Identifier: GPL-2.0 OR MIT

//! GRE and ESP, which have no ports.
//!
//! Each call or security association still takes a number from the subscriber's ports, in a space
//! of its own. So the table finds its owner, and quotas and listings treat it as any mapping.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use crate::engine::collections::hash_table::{HashTable, Key};
use crate::engine::counters::Reason;
use crate::engine::nat::allocate::port_runs::PortRequest;
use crate::engine::nat::session::flow::Protocol;
use crate::engine::nat::session::mappings::{Inside, Outside};
use crate::engine::nat::state::subscriber::Subscriber;
use crate::engine::nat::translate::outbound::{Outbound, Translation};
use crate::engine::nat::{has_lapsed, Context, Holder};
use crate::engine::packet::transport::Payload;
use crate::engine::packet::{ipv4, Packet};

/// Calls and security associations for one subscriber, so that none can fill the table of SPIs.
const MAX_PASSAGES: u32 = 64;

/// A host's packets to a remote one, which have one SPI or call identifier.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct PassageKey {
    host: Inside,
    remote: [u8; 4],
    id: u32,
}

impl Key for PassageKey {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        let remote = (u64::from(u32::from_ne_bytes(self.remote)) << 32) | u64::from(self.id);
        self.host.words().into_iter().chain([remote])
    }
}

pub(crate) type Passages = HashTable<PassageKey, Outside>;

/// A packet of GRE or ESP whose ALG is on.
#[derive(Clone, Copy)]
pub struct GreEspPacket {
    protocol: Protocol,
    id: u32,
    source: Ipv4Addr,
    destination: Ipv4Addr,
}

impl GreEspPacket {
    /// The packet, if it is one.
    #[inline(always)]
    pub fn of(cx: &Context<'_>, Packet { ip, payload }: &Packet) -> Option<Self> {
        let (protocol, id) = match (*payload, ip.protocol) {
            (Payload::Session { id }, ipv4::GRE) if cx.settings.alg_pptp => (Protocol::Gre, id),
            (Payload::Session { id }, ipv4::ESP) if cx.settings.alg_esp => (Protocol::Esp, id),
            _ => return None,
        };
        Some(Self {
            protocol,
            id,
            source: ip.source,
            destination: ip.destination,
        })
    }

    /// Takes it from a subscriber through the NAT.
    #[inline(never)]
    pub fn send<'a>(
        self,
        cx: &Context<'a>,
        sender: &Outbound<'a>,
    ) -> Result<Translation<'a>, Reason> {
        cx.nat.with_or_make(cx, sender.holder, |subscriber| {
            let admission = subscriber.admit(sender)?;
            let host = Inside::new(
                admission.id,
                self.protocol,
                SocketAddrV4::new(self.source, 0),
            );
            let translation = subscriber.send_gre_esp(self, sender, host);
            if !cx.dry_run && (translation.is_ok() || !subscriber.state.has_rows) {
                subscriber.follow(sender, admission);
            }
            translation
        })?
    }

    /// Whose it is, the B4, and the host with its own number, if the NAT expects it.
    #[inline(never)]
    pub fn receive<'a>(self, cx: &Context<'a>) -> Option<(Holder<'a>, Ipv6Addr, SocketAddrV4)> {
        let found = self.find_host(cx);
        if found.is_none() && self.protocol == Protocol::Esp && !cx.dry_run {
            cx.nat.spis.forget(self.destination, self.source, self.id);
        }
        found
    }

    fn find_host<'a>(self, cx: &Context<'a>) -> Option<(Holder<'a>, Ipv6Addr, SocketAddrV4)> {
        let number = match self.protocol {
            Protocol::Esp => cx
                .nat
                .spis
                .number_of(cx, self.destination, self.source, self.id)?,
            _ => self.id as u16,
        };
        let (end, remote) = (
            SocketAddrV4::new(self.destination, number),
            SocketAddrV4::new(self.source, 0),
        );
        let row = cx.table.owner(self.destination, number).map(Holder::Row);
        let holder = row.or_else(|| cx.nat.pool.holder(end).map(Holder::Pool))?;
        cx.nat.with(cx, holder.subscriber(), |subscriber| {
            let mappings = &mut subscriber.state.mappings;
            let outside = mappings.outside(self.protocol, end)?;
            mappings
                .leases
                .get_mut(&outside)?
                .lets_in(remote, subscriber.now, cx.dry_run)?
                .then_some(())?;
            let inside = mappings.inside_of(&outside)?;
            Some((
                holder,
                subscriber
                    .state
                    .softwires
                    .address(inside.softwire, holder.configured_b4())?,
                inside.end(),
            ))
        })?
    }
}

impl<'a> Subscriber<'_, 'a> {
    fn send_gre_esp(
        &mut self,
        packet: GreEspPacket,
        sender: &Outbound<'a>,
        host: Inside,
    ) -> Result<Translation<'a>, Reason> {
        let (cx, remote) = (self.cx, packet.destination);
        let known = self.state.passages.get(&PassageKey {
            host,
            remote: remote.octets(),
            id: packet.id,
        });
        let outside = match known
            .copied()
            .filter(|&outside| self.is_related(outside, packet.source, remote))
        {
            Some(outside) => outside,
            // GRE is let through only for a call that its control connection has shown.
            None if packet.protocol == Protocol::Gre || !sender.may_start => {
                return Err(Reason::NoMapping)
            }
            None if cx.dry_run => {
                return Ok(Translation::predicted(
                    sender.holder,
                    sender.holder.row().map(|row| row.ipv4()),
                ))
            }
            None if self.state.passages.count() >= MAX_PASSAGES => {
                return Err(Reason::MappingQuota)
            }
            None => {
                self.check_current(sender)?;
                let wanted = PortRequest {
                    holder: sender.holder,
                    b4: sender.b4,
                    inside: host,
                    count: 1,
                    keeps_parity: false,
                };
                let outside = self.insert_related(&wanted, remote)?;
                self.add_passage(host, remote, packet.id, outside)
                    .ok_or(Reason::NoMemory)?;
                outside
            }
        };
        let translation = self.translation(outside, sender.holder)?;
        let lease = self
            .state
            .mappings
            .leases
            .get_mut(&outside)
            .ok_or(Reason::NoMapping)?;
        if cx.dry_run {
            return Ok(translation);
        }
        lease.open_for(lease.span, self.now);
        let is_answered = lease
            .reached_at
            .is_some_and(|at| !has_lapsed(at, lease.span, self.now));
        match packet.protocol == Protocol::Gre
            || is_answered
            || cx
                .nat
                .spis
                .take_turn(self.prefix, translation.source, remote, self.now)
        {
            true => Ok(translation),
            false => Err(Reason::EspWait),
        }
    }

    pub(crate) fn add_passage(
        &mut self,
        host: Inside,
        remote: Ipv4Addr,
        id: u32,
        outside: Outside,
    ) -> Option<()> {
        let (passages, key) = (
            &mut self.state.passages,
            PassageKey {
                host,
                remote: remote.octets(),
                id,
            },
        );
        passages.remove(&key);
        (passages.count() < MAX_PASSAGES)
            .then(|| passages.insert(key, outside).ok())?
            .map(drop)
    }

    /// Forgets those whose mappings have ended.
    pub(crate) fn tidy_passages(&mut self) {
        for position in (0..self.state.passages.count()).rev() {
            let is_over = |(key, &outside): (PassageKey, &Outside)| {
                !self.is_related(outside, *key.host.end().ip(), key.remote.into())
            };
            if self.state.passages.at(position).is_some_and(is_over) {
                self.state.passages.remove_at(position);
            }
        }
    }
}
