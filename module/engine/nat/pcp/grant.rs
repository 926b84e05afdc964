// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a request for a lease does to its subscriber's mappings.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::request::{Denial, Grant, LeaseRequest};
use crate::engine::address;
use crate::engine::nat::allocate::port_runs::PortRequest;
use crate::engine::nat::session::flow::{Flow, Signal};
use crate::engine::nat::session::lease::Lease;
use crate::engine::nat::session::mappings::{Inside, Kind, Outside};
use crate::engine::nat::state::subscriber::Subscriber;
use crate::engine::nat::Holder;

/// The most ports of one request.
const MAX_SET: u16 = 1024;

impl<'a> Subscriber<'_, 'a> {
    pub(crate) fn public_end(&self, outside: Outside) -> Result<SocketAddrV4, Denial> {
        self.state
            .mappings
            .public_end(outside)
            .ok_or(Denial::NoResources)
    }

    fn leases_left(&self) -> u32 {
        self.cx
            .settings
            .max_leases
            .saturating_sub(self.state.mappings.requested())
    }

    pub(crate) fn start(
        &mut self,
        request: &LeaseRequest,
        holder: Holder<'a>,
        inside: Inside,
    ) -> Result<Grant, Denial> {
        let is_peer = request.peer.is_some();
        let most = if is_peer {
            1
        } else {
            self.leases_left()
                .min(request.count.clamp(1, MAX_SET).into())
        };
        let is_free = |&step: &u16| {
            inside
                .plus(step)
                .is_some_and(|inside| self.state.mappings.position(&inside).is_none())
        };
        let count = (0..most.min(self.room()) as u16)
            .take_while(is_free)
            .count() as u16;
        let wanted = PortRequest {
            holder,
            b4: request.b4,
            inside,
            count,
            keeps_parity: request.keeps_parity,
        };
        self.check_limits(&wanted.flow())?;
        if count == 0 {
            return Err(Denial::Quota);
        }
        let lease = Lease {
            made_at: (!is_peer).then_some(0),
            ..Lease::default()
        };
        let lease = request.applied_to(lease, self.now)?;

        // A host on the public address keeps its own port, if the set has it.
        let is_public = !address::is_private(*request.inside.ip()) && request.suggested.port() == 0;
        let hint = if is_public {
            request.inside
        } else {
            request.suggested
        };
        let has_parity = |first: &Outside| {
            !request.keeps_parity || (first.port ^ request.inside.port()) & 1 == 0
        };
        let hinted = self
            .suggested(&wanted, hint)
            .filter(has_parity)
            .map(|first| (first, self.vacant_from(first, &wanted)));
        let insists = request.insists || is_peer;
        let (first, count) = match hinted {
            Some((first, len)) if len == count => (first, len),
            _ if insists && request.suggested.port() != 0 => return Err(Denial::Unavailable),
            _ => self.find_vacancy(&wanted)?,
        };
        let end = self.public_end(first)?;
        if insists && !request.suggests(end) {
            return Err(Denial::Unavailable);
        }
        let kind = if is_peer {
            Kind::Translated
        } else {
            Kind::Requested
        };
        self.insert_leased(
            inside,
            first,
            count,
            kind,
            Lease {
                set: (request.inside.port(), count),
                ..lease
            },
        )?;
        self.permit_peer(request, inside);
        Ok(request.grant(end, count))
    }

    pub(crate) fn renew(&mut self, request: &LeaseRequest, position: u32) -> Result<Grant, Denial> {
        let (mappings, now) = (&self.state.mappings, self.now);
        let (inside, &mapping) = mappings.at(position).ok_or(Denial::NoResources)?;
        let (end, old) = (
            self.public_end(mapping.outside)?,
            mappings.leases.get(&mapping.outside).copied(),
        );
        let is_leased = mapping.kind == Kind::Requested && old.is_some_and(|old| old.is_open(now));
        let is_peer = request.peer.is_some();
        if request.ends() && !is_leased {
            let has_ended = old.is_some_and(|old| old.nonce == request.nonce && !old.is_open(now));
            return has_ended
                .then(|| request.grant(end, 1))
                .ok_or(Denial::NotLeased);
        } else if request.insists && !request.suggests(end) {
            return Err(Denial::Unavailable);
        } else if mapping.kind == Kind::Reserved {
            return Ok(Grant {
                lifetime: u32::MAX,
                ..request.grant(end, 1)
            });
        } else if is_leased && !is_peer && old.is_some_and(|old| old.nonce != request.nonce) {
            return Err(Denial::WrongNonce);
        } else if mapping.kind != Kind::Requested && !is_peer && self.leases_left() == 0 {
            return Err(Denial::Quota);
        }

        let alone = (request.inside.port(), 1);
        let (first, count) = old
            .filter(|_| is_leased && !is_peer)
            .map_or(alone, |old| old.set);
        let lease = request.applied_to(old.unwrap_or_default(), now)?;
        if is_peer {
            // A claim ends with its row's translations, whatever its lease.
            let kind = if mapping.kind == Kind::Claimed {
                Kind::Translated
            } else {
                mapping.kind
            };
            self.state
                .mappings
                .set_lease(position, kind, lease, now)
                .ok_or(Denial::NoResources)?;
            self.permit_peer(request, inside);
            return Ok(Grant {
                lifetime: lease.held_until.saturating_sub(now).saturating_sub(1),
                ..request.grant(end, 1)
            });
        }
        let start = Inside::new(
            inside.softwire,
            inside.protocol,
            SocketAddrV4::new(*request.inside.ip(), first),
        );
        for member in (0..count).filter_map(|step| start.plus(step)) {
            self.renew_member(request, member, (first, count), member == inside)
                .ok_or(Denial::NoResources)?;
        }
        let first_public = end
            .port()
            .wrapping_sub(request.inside.port().wrapping_sub(first));
        Ok(Grant {
            inside_port: first,
            ..request.grant(SocketAddrV4::new(*end.ip(), first_public), count)
        })
    }

    /// A set renews and ends whole, as far as it is still there.
    fn renew_member(
        &mut self,
        request: &LeaseRequest,
        member: Inside,
        set: (u16, u16),
        is_named: bool,
    ) -> Option<()> {
        let (mappings, now) = (&mut self.state.mappings, self.now);
        let Some(position) = mappings.position(&member) else {
            return Some(());
        };
        let old = mappings
            .leases
            .get(&mappings.at(position)?.1.outside)
            .copied();
        if is_named || old.is_some_and(|old| old.set == set && old.nonce == request.nonce) {
            let lease = request.applied_to(old.unwrap_or_default(), now).ok()?;
            mappings.set_lease(position, Kind::Requested, Lease { set, ..lease }, now)?;
            mappings.review_lease(position, now);
        }
        Some(())
    }

    pub(crate) fn end_all(&mut self, request: &LeaseRequest, host: Inside) -> Grant {
        let mappings = &mut self.state.mappings;
        for position in (0..mappings.count()).rev() {
            let Some((inside, &mapping)) = mappings.at(position) else {
                continue;
            };
            let is_hosts =
                mapping.kind == Kind::Requested && host.plus(inside.end().port()) == Some(inside);
            if let Some(lease) = mappings
                .leases
                .get_mut(&mapping.outside)
                .filter(|lease| is_hosts && lease.nonce == request.nonce)
            {
                lease.open_until = 0;
                mappings.review_lease(position, self.now);
            }
        }
        request.grant(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0), 1)
    }

    /// Has filtering let the peer in, as a packet to it would.
    fn permit_peer(&mut self, request: &LeaseRequest, inside: Inside) -> Option<()> {
        let position = self.state.mappings.position(&inside)?;
        let far = SocketAddrV4::new(request.peer?, 0);
        let flow = Flow {
            protocol: inside.protocol,
            near: inside.end(),
            far,
            signal: Signal::Datagram,
        };
        self.check_peers(Some(self.state.mappings.at(position)?.1.outside), &flow)
            .ok()?;
        self.state
            .mappings
            .sent(position, &flow, self.cx.settings, self.now)
            .ok()
    }
}
