// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Packets from a subscriber: the softwire and the mapping that each uses.

use core::net::Ipv6Addr;

use super::translation::Translation;
use super::{create, exhaustion};
use crate::engine::counters::{Direction, Reason};
use crate::engine::nat::allocate::quotas;
use crate::engine::nat::session::{filtering, reuse, Flow, Inside, Kind, Mapping, PacketKind};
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
    /// Whether the packet is judged again if it is refused, and so must not use up `mapping-rate` twice.
    pub is_tentative: bool,
}

impl<'a> Outbound<'a> {
    /// Takes the packet through its subscriber's state. `None` lets it pass unchanged.
    pub fn translate(&self, cx: &Context<'a>) -> Result<Option<Translation<'a>>, Reason> {
        cx.nat.with_or_create(cx, self.holder, |subscriber| {
            let admission = admission::admit(subscriber, self.holder, self.b4)?;
            let mapping = match &self.flow {
                Some(flow) => {
                    let inside = Inside::new(admission.id, flow.protocol, flow.subscriber_end);
                    if cx.dry_run && subscriber.state.mappings.position(&inside).is_none() {
                        return create::predict(subscriber, self, flow);
                    }
                    self.pass_mapping(subscriber, flow, inside)
                        .inspect_err(|&reason| exhaustion::report(subscriber, self, flow, reason))?
                }
                None => None,
            };
            let translation = (mapping.as_ref())
                .map(|(_, mapping)| Translation::to(subscriber, mapping.outside, self.holder))
                .transpose()?;
            if !cx.dry_run {
                admission::follow(subscriber, self.holder, self.b4, admission);
            }
            if let Some(((position, mapping), to)) = mapping.as_ref().zip(translation.as_ref()) {
                // A row of the subscriber can name another B4, which then gets the mapping's answers.
                let softwires = &subscriber.state.softwires;
                if softwires.address(admission.id, to.holder.configured_b4()) == Some(self.b4) {
                    subscriber.publish(*position, mapping, self.b4, Direction::Upstream);
                }
            }
            Ok(translation)
        })?
    }

    /// Finds or creates the packet's mapping, and refreshes it. `None` lets the packet pass unchanged.
    fn pass_mapping(
        &self,
        subscriber: &mut Subscriber<'_, 'a>,
        flow: &Flow,
        inside: Inside,
    ) -> Result<Option<(u32, Mapping)>, Reason> {
        let found = match subscriber.state.mappings.by_inside(&inside) {
            None => {
                let limiter = flow.protocol as usize;
                let before = subscriber
                    .state
                    .new_mappings
                    .get(limiter)
                    .filter(|_| self.is_tentative)
                    .cloned();
                create::create_mapping(subscriber, self, flow, inside).inspect_err(|_| {
                    if let Some((spent, before)) =
                        subscriber.state.new_mappings.get_mut(limiter).zip(before)
                    {
                        *spent = before;
                    }
                })?
            }
            found => found,
        };
        let Some((position, mapping)) = &found else {
            return Ok(None);
        };
        let refreshed = refresh(subscriber, *position, mapping, flow);
        match mapping.kind {
            // The port is the CPE's own, so no quota of the NAT may stop the packet.
            Kind::Claimed => Ok(None),
            _ => refreshed.map(|()| found),
        }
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
            filtering::widen_pinhole(&mut subscriber.state.mappings, position, *flow.remote.ip());
        }
        // The port was taken from a closed connection to this very server, which may still be in TIME-WAIT.
        // The mapping cannot change its port, so the SYN is refused.
        (Kind::Translated, PacketKind::Segment(_))
            if flow.opens()
                && reuse::is_in_time_wait(
                    &subscriber.state.mappings,
                    mapping.outside,
                    flow.remote,
                ) =>
        {
            return Err(Reason::NoFreePort)
        }
        _ => {}
    }
    if mapping.kind != Kind::Reserved && flow.refreshes() {
        quotas::check_sessions(subscriber, Some(mapping), flow)?;
    }
    if !cx.dry_run {
        filtering::note_outbound(
            &mut subscriber.state.mappings,
            (position, mapping),
            flow,
            cx.settings,
            subscriber.now,
        )?;
    }
    Ok(())
}
