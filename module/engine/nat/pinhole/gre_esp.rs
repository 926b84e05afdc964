// SPDX-License-Identifier: GPL-2.0 OR MIT

//! GRE and ESP, which have no ports.
//!
//! Each PPTP call or security association still takes a number from its subscriber's port set, in a
//! space of its own. So the table finds its owner, and quotas and listings treat it as any mapping.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use super::open;
use crate::engine::counters::Reason;
use crate::engine::nat::allocate::PortRequest;
use crate::engine::nat::session::{has_lapsed, GreEspKey, Inside, Outside};
use crate::engine::nat::state::{admission, Context, Holder, Subscriber};
use crate::engine::nat::translate::{Outbound, Translation};
use crate::engine::packet::transport::Payload;
use crate::engine::packet::{ipv4, Packet, Protocol};

/// A packet of GRE or ESP whose ALG is on.
#[derive(Clone, Copy)]
pub struct GreEspPacket {
    protocol: Protocol,
    /// The SPI, or the receiver's call identifier.
    id: u32,
    source: Ipv4Addr,
    destination: Ipv4Addr,
}

impl GreEspPacket {
    /// `None` for any other protocol, and while the protocol's ALG is off.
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

    /// The new source of a packet from a subscriber.
    #[cold]
    pub fn translate_outbound<'a>(
        self,
        cx: &Context<'a>,
        sender: &Outbound<'a>,
    ) -> Result<Translation<'a>, Reason> {
        cx.nat.with_or_create(cx, sender.holder, |subscriber| {
            let admission = admission::admit(subscriber, sender.holder, sender.b4)?;
            let host = Inside::new(
                admission.id,
                self.protocol,
                SocketAddrV4::new(self.source, 0),
            );
            let translation = self.translate_from(subscriber, sender, host);
            // Even a refused packet may have borrowed a block, and a block needs its B4.
            if !cx.dry_run && (translation.is_ok() || !subscriber.state.has_rows) {
                admission::follow(subscriber, sender.holder, sender.b4, admission);
            }
            translation
        })?
    }

    /// The subscriber, the B4 and the inside end of a packet from the Internet, if a pinhole admits it.
    #[cold]
    pub fn translate_inbound<'a>(
        self,
        cx: &Context<'a>,
    ) -> Option<(Holder<'a>, Ipv6Addr, SocketAddrV4)> {
        let found = self.find_host(cx);
        if found.is_none() && self.protocol == Protocol::Esp && !cx.dry_run {
            cx.nat.spis.forget(self.destination, self.source, self.id);
        }
        found
    }

    fn translate_from<'a>(
        self,
        subscriber: &mut Subscriber<'_, 'a>,
        sender: &Outbound<'a>,
        host: Inside,
    ) -> Result<Translation<'a>, Reason> {
        let (cx, now, remote) = (subscriber.cx, subscriber.now, self.destination);
        let key = GreEspKey::new(host, remote, self.id);
        let outside =
            match subscriber
                .state
                .gre_esp_flows
                .find(key, &subscriber.state.mappings, now)
            {
                Some(outside) => outside,
                // GRE passes only for a call that its control connection has announced.
                None if self.protocol == Protocol::Gre || !sender.may_start => {
                    return Err(Reason::NoMapping)
                }
                None if cx.dry_run => {
                    let address = sender.holder.row().map(|row| row.ipv4());
                    return Ok(Translation::predicted(sender.holder, address));
                }
                None => self.open_esp(subscriber, sender, host)?,
            };
        let translation = Translation::to(subscriber, outside, sender.holder)?;
        let lease = subscriber
            .state
            .mappings
            .leases
            .get_mut(&outside)
            .ok_or(Reason::NoMapping)?;
        if cx.dry_run {
            return Ok(translation);
        }
        lease.open_for(lease.pinhole_timeout, now);
        let is_answered = lease
            .reached_at
            .is_some_and(|at| !has_lapsed(at, lease.pinhole_timeout, now));
        let may_send = self.protocol == Protocol::Gre
            || is_answered
            || cx
                .nat
                .spis
                .take_turn(subscriber.prefix, translation.source, remote, now);
        may_send.then_some(translation).ok_or(Reason::EspWait)
    }

    /// Opens a pinhole for the first packet of a security association.
    fn open_esp<'a>(
        self,
        subscriber: &mut Subscriber<'_, 'a>,
        sender: &Outbound<'a>,
        host: Inside,
    ) -> Result<Outside, Reason> {
        if subscriber.state.gre_esp_flows.is_full() {
            return Err(Reason::MappingQuota);
        }
        admission::check_current(subscriber, sender.holder)?;
        let request = PortRequest::single(sender.holder, sender.b4, host);
        let outside = open::on_new_mappings(subscriber, &request, self.destination)?;
        let key = GreEspKey::new(host, self.destination, self.id);
        subscriber
            .state
            .gre_esp_flows
            .insert(key, outside)
            .ok_or(Reason::NoMemory)?;
        Ok(outside)
    }

    fn find_host<'a>(self, cx: &Context<'a>) -> Option<(Holder<'a>, Ipv6Addr, SocketAddrV4)> {
        let port = match self.protocol {
            Protocol::Esp => {
                let now = cx.environment.seconds();
                cx.nat
                    .spis
                    .port_of(self.destination, self.source, self.id, now, cx.dry_run)?
            }
            _ => self.id as u16,
        };
        let end = SocketAddrV4::new(self.destination, port);
        let holder = cx.holder_of(end)?;
        cx.nat.with(cx, holder.subscriber(), |subscriber| {
            let mappings = &mut subscriber.state.mappings;
            let outside = mappings.outside(self.protocol, end)?;
            let lease = mappings.leases.get_mut(&outside)?;
            lease
                .admits(
                    SocketAddrV4::new(self.source, 0),
                    subscriber.now,
                    cx.dry_run,
                )?
                .then_some(())?;
            let inside = mappings.inside_of(&outside)?;
            let b4 = subscriber
                .state
                .softwires
                .address(inside.softwire, holder.configured_b4())?;
            Some((holder, b4, inside.end()))
        })?
    }
}
