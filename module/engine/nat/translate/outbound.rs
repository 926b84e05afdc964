// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Packets from a subscriber: the softwire and the mapping that each uses.

use core::net::Ipv6Addr;

use super::create;
use super::translation::Translation;
use crate::engine::counters::Reason;
use crate::engine::nat::allocate::quotas;
use crate::engine::nat::session::{filtering, Flow, Inside, Kind, Mapping, PacketKind};
use crate::engine::nat::state::{admission, Context, Holder, Subscriber};
use crate::engine::packet::tcp::{ACK, SYN};

/// A packet from a subscriber that has passed the stateless checks.
pub struct Outbound<'a> {
    /// The row that owns the packet's source, or else where a translation may take its port from.
    pub holder: Holder<'a>,
    /// Whether `holder` owns the packet's source address and port, so that it may pass unchanged.
    pub is_owned: bool,
    /// Whether the packet's source address is one that a new mapping may have.
    pub may_start: bool,
    /// The tunnel's source.
    pub b4: Ipv6Addr,
    /// The packet's flow, if the packet may be translated.
    pub flow: Option<Flow>,
}

impl<'a> Outbound<'a> {
    /// Takes the packet through its subscriber's state. `None` lets it pass unchanged.
    pub fn translate(&self, cx: &Context<'a>) -> Result<Option<Translation<'a>>, Reason> {
        cx.nat.with_or_create(cx, self.holder, |subscriber| {
            let admission = admission::admit(subscriber, self.holder, self.b4)?;
            let translation = match &self.flow {
                Some(flow) => {
                    let inside = Inside::new(admission.id, flow.protocol, flow.subscriber_end);
                    self.translate_flow(subscriber, flow, inside)?
                }
                None => None,
            };
            if !cx.dry_run {
                admission::follow(subscriber, self.holder, self.b4, admission);
            }
            Ok(translation)
        })?
    }

    fn translate_flow(
        &self,
        subscriber: &mut Subscriber<'_, 'a>,
        flow: &Flow,
        inside: Inside,
    ) -> Result<Option<Translation<'a>>, Reason> {
        let position = match subscriber.state.mappings.position(&inside) {
            Some(position) => position,
            None if subscriber.cx.dry_run => return create::predict(subscriber, self, flow),
            None => match create::create_mapping(subscriber, self, flow, inside)? {
                Some(position) => position,
                None => return Ok(None),
            },
        };
        let (_, &mapping) = subscriber
            .state
            .mappings
            .at(position)
            .ok_or(Reason::NoMapping)?;
        let refreshed = refresh(subscriber, position, &mapping, flow);
        if mapping.kind == Kind::Claimed {
            // The port is the CPE's own, so no quota of the NAT may stop the packet.
            return Ok(None);
        }
        refreshed?;
        Translation::to(subscriber, mapping.outside, self.holder).map(Some)
    }
}

/// Notes an outbound packet in its mapping and its sessions, if the quota of sessions allows.
fn refresh(
    subscriber: &mut Subscriber<'_, '_>,
    position: u32,
    mapping: &Mapping,
    flow: &Flow,
) -> Result<(), Reason> {
    let cx = subscriber.cx;
    match (mapping.kind, flow.kind) {
        // Any stranger's SYN draws a SYN-ACK from a server, so that must not cost a session.
        (Kind::Requested, PacketKind::Segment(segment)) if segment.has(SYN) && segment.has(ACK) => {
            return Ok(())
        }
        (Kind::Related, PacketKind::Datagram) if !cx.dry_run => {
            filtering::widen_pinhole(
                &mut subscriber.state.mappings,
                mapping.outside,
                *flow.remote.ip(),
            );
        }
        _ => {}
    }
    if mapping.kind != Kind::Reserved && flow.refreshes() {
        quotas::check_sessions(subscriber, Some(mapping.outside), flow)?;
    }
    if !cx.dry_run {
        filtering::note_outbound(
            &mut subscriber.state.mappings,
            position,
            flow,
            cx.settings,
            subscriber.now,
        )?;
    }
    Ok(())
}
