// SPDX-License-Identifier: GPL-2.0 OR MIT

//! GRE and ESP, which have no ports.
//!
//! Each PPTP call or security association still takes a number from its subscriber's port set, in a
//! space of its own. So the table finds its owner, and quotas and listings treat it as any mapping.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use super::open;
use crate::engine::counters::Reason;
use crate::engine::nat::allocate::PortRequest;
use crate::engine::nat::session::{has_lapsed, GreEspKey, Inside, Outside, Part, SentId};
use crate::engine::nat::state::{admission, Context, Holder, Subscriber};
use crate::engine::nat::translate::{Outbound, Translation};
use crate::engine::packet::transport::{Payload, Quote};
use crate::engine::packet::{ipv4, Packet, Protocol};

/// A packet of GRE or ESP whose ALG is on, or an ICMP error about one.
#[derive(Clone, Copy)]
pub struct GreEspPacket {
    protocol: Protocol,
    /// The SPI, or the receiver's call identifier.
    id: u32,
    /// An error has the addresses of the packet that it quotes, swapped.
    source: Ipv4Addr,
    destination: Ipv4Addr,
    is_error: bool,
}

impl GreEspPacket {
    /// `None` for any other protocol, and while the protocol's ALG is off.
    pub fn of(cx: &Context<'_>, Packet { ip, payload }: &Packet) -> Option<Self> {
        match payload {
            &Payload::Session { id } => Self::new(cx, ip.protocol, id, [ip.source, ip.destination]),
            Payload::Error(quote) => Self::quoted(cx, quote),
            _ => None,
        }
    }

    /// An error with this quote, if the quoted packet's ALG is on.
    pub fn quoted(cx: &Context<'_>, quote: &Quote) -> Option<Self> {
        let addresses = [quote.destination, quote.source];
        Some(Self {
            is_error: true,
            ..Self::new(cx, quote.protocol, quote.session_id?, addresses)?
        })
    }

    fn new(
        cx: &Context<'_>,
        number: u8,
        id: u32,
        [source, destination]: [Ipv4Addr; 2],
    ) -> Option<Self> {
        let protocol = match number {
            ipv4::GRE if cx.settings.alg_pptp => Protocol::Gre,
            ipv4::ESP if cx.settings.alg_esp => Protocol::Esp,
            _ => return None,
        };
        Some(Self {
            protocol,
            id,
            source,
            destination,
            is_error: false,
        })
    }

    /// Whose packet an ICMPv6 error quotes, if the AFTR would have sent that packet to this B4, and the
    /// public end that the packet's sender addressed.
    #[cold]
    pub fn trace_back<'a>(
        self,
        cx: &Context<'a>,
        b4: Ipv6Addr,
    ) -> Option<(Holder<'a>, SocketAddrV4)> {
        let sender = cx.identify(b4)?;
        cx.nat.with(cx, sender.subscriber(), |subscriber| {
            let softwire = subscriber
                .state
                .softwires
                .find(b4, sender.configured_b4())?;
            let host = Inside::new(softwire, self.protocol, SocketAddrV4::new(self.source, 0));
            let outside = self.mapping_of_quote(subscriber, host)?;
            let to = Translation::to(subscriber, outside, sender).ok()?;
            Some((to.holder, to.source))
        })?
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
        if found.is_none() && self.protocol == Protocol::Esp && !self.is_error && !cx.dry_run {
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
        if self.is_error {
            let outside = self.mapping_of_quote(subscriber, host);
            return Translation::to(subscriber, outside.ok_or(Reason::NoMapping)?, sender.holder);
        }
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
        let mappings = &mut subscriber.state.mappings;
        if let Some((position, _)) = mappings.by_outside(&outside) {
            mappings.note_use(position);
        }
        let may_send = self.protocol == Protocol::Gre
            || is_answered
            || cx
                .nat
                .spis
                .take_turn(subscriber.prefix, translation.source, remote, now);
        may_send.then_some(()).ok_or(Reason::EspWait)?;
        let (public, port) = (*translation.source.ip(), translation.source.port());
        (cx.nat.spis).note_sent(
            SentId::new(self.protocol, public, remote, self.id),
            port,
            now,
        );
        Ok(translation)
    }

    /// The open pinhole through which the packet that an error quotes has come to `host`.
    fn mapping_of_quote(self, subscriber: &Subscriber<'_, '_>, host: Inside) -> Option<Outside> {
        let (mappings, now, remote) =
            (&subscriber.state.mappings, subscriber.now, self.destination);
        match self.protocol {
            Protocol::Gre => {
                let outside = mappings.get(&host.plus(self.id as u16)?)?.outside;
                (mappings.is_pinhole(outside, host.host(), remote, now)).then_some(outside)
            }
            // An inbound SPI names no mapping, but all between these hosts have one public address.
            _ => (subscriber.state.gre_esp_flows).find_any(
                GreEspKey::new(host, remote, 0),
                mappings,
                now,
            ),
        }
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
        subscriber.state.mappings.changes.note(Part::Algs);
        Ok(outside)
    }

    fn find_host<'a>(self, cx: &Context<'a>) -> Option<(Holder<'a>, Ipv6Addr, SocketAddrV4)> {
        let port = match self.protocol {
            _ if self.is_error => {
                let sent = SentId::new(self.protocol, self.destination, self.source, self.id);
                cx.nat.spis.sender_of(sent)?
            }
            Protocol::Esp => {
                let now = cx.seconds();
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
                    // An error keeps no mapping alive (RFC 5508, REQ-6).
                    cx.dry_run || self.is_error,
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
