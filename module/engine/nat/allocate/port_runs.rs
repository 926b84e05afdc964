// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Public ports for leases, which need more than to be free.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use super::picker::FIRST_USER_PORT;
use crate::engine::counters::{Event, Reason};
use crate::engine::nat::session::flow::{Flow, Protocol, Signal};
use crate::engine::nat::session::lease::Lease;
use crate::engine::nat::session::mappings::{Inside, Kind, Outside};
use crate::engine::nat::session::port_sets::Source;
use crate::engine::nat::state::subscriber::Subscriber;
use crate::engine::nat::Holder;

/// PCP's own, which are never mapped (RFC 6887, section 11.3).
const PCP_PORTS: [u16; 2] = [5350, 5351];

/// Random places at which a run of ports is looked for.
const TRIES: usize = 8;

/// Consecutive ports that a host wants.
#[derive(Clone, Copy)]
pub(crate) struct PortRequest<'a> {
    pub(crate) holder: Holder<'a>,
    pub(crate) b4: Ipv6Addr,
    /// The first.
    pub(crate) inside: Inside,
    pub(crate) count: u16,
    pub(crate) keeps_parity: bool,
}

impl PortRequest<'_> {
    /// A flow that would get a port outside the system's.
    pub(crate) fn flow(&self) -> Flow {
        let end = self.inside.end();
        let near = SocketAddrV4::new(*end.ip(), end.port() | FIRST_USER_PORT);
        Flow {
            protocol: self.inside.protocol,
            near,
            far: SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0),
            signal: Signal::Datagram,
        }
    }
}

impl<'a> Subscriber<'_, 'a> {
    /// The public port that a host suggests, if the subscriber has it.
    pub(crate) fn suggested(
        &mut self,
        wanted: &PortRequest<'a>,
        end: SocketAddrV4,
    ) -> Option<Outside> {
        let (shares, port) = (&mut self.state.mappings.shares, end.port());
        let fits = |address: Ipv4Addr| end.ip().is_unspecified() || *end.ip() == address;
        let share = match wanted.holder {
            Holder::Row(first) => {
                let row = self.cx.table.owner(first.ipv4(), port)?;
                let is_ours = row.subscriber() == self.prefix
                    && Holder::Row(row).translates(self.cx.settings);
                shares
                    .for_row(Some(row).filter(|_| is_ours && fits(row.ipv4()))?)
                    .ok()?
            }
            Holder::Pool(_) => {
                let mut blocks = shares
                    .iter()
                    .filter(|(_, share)| matches!(share.source, Source::Block(_)));
                blocks
                    .find(|(_, share)| fits(share.address) && share.ports.shape().contains(port))?
                    .0
            }
        };
        Some(Outside {
            port,
            protocol: wanted.inside.protocol,
            share,
        })
    }

    /// How many ports from this one up the host can have, at most `count`.
    pub(crate) fn vacant_from(&self, first: Outside, wanted: &PortRequest<'_>) -> u16 {
        let ports = (first.port..=u16::MAX).take(wanted.count.into());
        ports
            .take_while(|&port| self.is_vacant(Outside { port, ..first }, wanted))
            .count() as u16
    }

    /// The longest run that a few tries find, and its length.
    pub(crate) fn find_vacancy(
        &mut self,
        wanted: &PortRequest<'a>,
    ) -> Result<(Outside, u16), Reason> {
        let mut best = None;
        for _ in 0..TRIES {
            let found = self.free_port(wanted.holder, &wanted.flow(), wanted.b4)?;
            let missing = wanted.count.saturating_sub(self.vacant_from(found, wanted));
            let below = (FIRST_USER_PORT..found.port).rev().take(missing.into());
            let lowest = below
                .take_while(|&port| self.is_vacant(Outside { port, ..found }, wanted))
                .last();
            let port = lowest.unwrap_or(found.port);
            let shift = (port ^ wanted.inside.end().port()) & u16::from(wanted.keeps_parity);
            let first = Outside {
                port: port.saturating_add(shift),
                ..found
            };
            let len = if first.port < FIRST_USER_PORT {
                0
            } else {
                self.vacant_from(first, wanted)
            };
            best = best
                .filter(|&(_, longest)| longest >= len)
                .or(Some((first, len)));
            if len == wanted.count {
                break;
            }
        }
        best.filter(|&(_, len)| len != 0).ok_or(Reason::NoFreePort)
    }

    fn is_vacant(&self, outside: Outside, wanted: &PortRequest<'_>) -> bool {
        let mappings = &self.state.mappings;
        let is_member = mappings
            .shares
            .get(outside.share)
            .is_some_and(|share| share.ports.shape().contains(outside.port));
        // NAT-PMP keeps a port's twin for the same host (RFC 6886, section 3.3).
        let twin = match outside.protocol {
            Protocol::Tcp => Some(Protocol::Udp),
            Protocol::Udp if PCP_PORTS.contains(&outside.port) => return false,
            Protocol::Udp => Some(Protocol::Tcp),
            _ => None,
        };
        let twin = twin
            .map(|protocol| Outside {
                protocol,
                ..outside
            })
            .filter(|twin| mappings.leases.get(twin).is_some());
        let twins_host = twin
            .and_then(|twin| mappings.inside_of(&twin))
            .map(|inside| *inside.end().ip());
        is_member
            && outside.port != 0
            && mappings.inside_of(&outside).is_none()
            && twins_host.map_or(true, |host| host == *wanted.inside.end().ip())
    }

    /// Makes `count` mappings between free ends, all with this lease, or none.
    pub(crate) fn insert_leased(
        &mut self,
        inside: Inside,
        outside: Outside,
        count: u16,
        kind: Kind,
        lease: Lease,
    ) -> Result<(), Reason> {
        // So that a packet within this second shows.
        let made_at = self.now.saturating_sub(1);
        let lease = Lease {
            made_at: lease.made_at.map(|_| made_at),
            ..lease
        };
        let (mappings, now) = (&mut self.state.mappings, self.now);
        let inserted = (0..count).try_for_each(|step| {
            let outside = Outside {
                port: outside.port.checked_add(step)?,
                ..outside
            };
            let position = mappings
                .insert(inside.plus(step)?, outside, Kind::Translated, 0, made_at)
                .ok()?;
            mappings.set_lease(position, kind, lease, now)
        });
        if inserted.is_none() {
            let had_lost = mappings.has_lost_leases;
            mappings.remove_where(now, |_, _, mapping| {
                let step = mapping.outside.port.wrapping_sub(outside.port);
                step < count
                    && Outside {
                        port: outside.port,
                        ..mapping.outside
                    } == outside
            });
            mappings.has_lost_leases = had_lost;
            return Err(Reason::NoMemory);
        }
        (0..count).for_each(|_| self.cx.environment.count(Event::MappingCreated));
        Ok(())
    }

    /// How many more mappings the quotas allow.
    pub(crate) fn room(&self) -> u32 {
        let own = self
            .cx
            .settings
            .max_mappings
            .saturating_sub(self.state.mappings.dynamic());
        own.min(
            self.cx
                .settings
                .device_max_mappings
                .saturating_sub(self.cx.nat.mappings()),
        )
    }
}
