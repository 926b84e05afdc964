// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Mappings that are kept open without traffic: on request, or by an ALG.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::flow::Protocol;
use super::mappings::{Inside, Kind, Mappings, Outside};
use crate::engine::nat::Seconds;

/// The most filters of one mapping.
pub const MAX_FILTERS: usize = 8;

/// Remote hosts that a mapping lets in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RemoteFilter {
    /// The prefix's address.
    pub address: [u8; 4],
    /// Its length, up to 32.
    pub len: u8,
    /// 0 stands for any.
    pub port: u16,
}

impl RemoteFilter {
    pub(crate) fn host(address: Ipv4Addr) -> Self {
        Self {
            address: address.octets(),
            len: 32,
            port: 0,
        }
    }

    fn admits(&self, remote: SocketAddrV4) -> bool {
        let difference = u32::from_be_bytes(self.address) ^ u32::from(*remote.ip());
        difference.leading_zeros() >= self.len.into()
            && (self.port == 0 || self.port == remote.port())
    }
}

/// A list of those. An empty one lets in all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RemoteFilters {
    filters: [RemoteFilter; MAX_FILTERS],
    count: u8,
}

impl RemoteFilters {
    /// The members.
    pub fn members(&self) -> &[RemoteFilter] {
        self.filters.get(..self.count.into()).unwrap_or_default()
    }

    /// The list with one more, unless it is full.
    pub fn with(mut self, filter: RemoteFilter) -> Option<Self> {
        if !self.members().contains(&filter) {
            *self.filters.get_mut(usize::from(self.count))? = filter;
            self.count = self.count.wrapping_add(1);
        }
        Some(self)
    }

    pub(crate) fn admit(&self, remote: SocketAddrV4) -> bool {
        self.count == 0 || self.members().iter().any(|filter| filter.admits(remote))
    }
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Lease {
    /// What a request must repeat to change it.
    pub(crate) nonce: [u8; 12],
    pub(crate) filters: RemoteFilters,
    /// Until then, those hosts can reach the port.
    pub(crate) open_until: Seconds,
    /// Until then, the mapping and its connections stay, however idle.
    pub(crate) held_until: Seconds,
    /// The seconds that each packet renews it for, if an ALG made it.
    pub(crate) span: u32,
    /// The first inside port of its set, and their number.
    pub(crate) set: (u16, u16),
    /// The mapping's `last_used`, if the lease made the mapping and while nothing is sent.
    pub(crate) made_at: Option<Seconds>,
    /// When a packet last came in.
    pub(crate) reached_at: Option<Seconds>,
}

impl Lease {
    pub(crate) fn is_open(&self, now: Seconds) -> bool {
        now < self.open_until
    }

    /// Keeps it open for at least so many seconds.
    pub(crate) fn open_for(&mut self, seconds: u32, now: Seconds) {
        self.open_until = now.saturating_add(seconds).saturating_add(1);
    }

    /// Whether a packet may come in, or `None` if the device's filtering decides.
    pub(crate) fn lets_in(
        &mut self,
        remote: SocketAddrV4,
        now: Seconds,
        dry_run: bool,
    ) -> Option<bool> {
        let is_open = self.is_open(now);
        if !is_open || !self.filters.admit(remote) {
            // An ALG takes nothing from a mapping that was there before it.
            return (self.made_at.is_some() || (is_open && self.span == 0)).then_some(false);
        } else if !dry_run && self.span != 0 {
            self.open_for(self.span, now);
            self.reached_at = Some(now);
        }
        Some(true)
    }
}

impl Mappings {
    /// Gives the mapping at a position a lease, or a new one.
    pub(crate) fn set_lease(
        &mut self,
        position: u32,
        kind: Kind,
        lease: Lease,
        now: Seconds,
    ) -> Option<()> {
        let outside = self.at(position)?.1.outside;
        match self.leases.get_mut(&outside) {
            Some(old) => *old = lease,
            None => drop(self.leases.insert(outside, lease).ok()?),
        }
        self.set_kind(position, kind, now)
    }

    /// Winds up the lease of the mapping at a position, if its time is up.
    ///
    /// `None` if the mapping has no lease.
    #[cold]
    pub(crate) fn review_lease(&mut self, position: u32, now: Seconds) -> Option<()> {
        let (inside, &mapping) = self.at(position)?;
        let lease = *self.leases.get(&mapping.outside)?;
        if lease.is_open(now) {
            return Some(());
        }
        self.set_kind(position, Kind::Translated, now);
        let is_needed = match inside.protocol {
            Protocol::Tcp => mapping.peers != 0,
            Protocol::Udp => lease.made_at != Some(mapping.last_used),
            _ => false,
        };
        match lease.made_at {
            _ if now < lease.held_until => {}
            // Its connections go on, and it takes no new ones.
            Some(_) if is_needed && inside.protocol == Protocol::Tcp => {}
            Some(_) if !is_needed && mapping.peers == 0 => drop(self.remove_at(position, now)),
            // Traffic keeps it, as it does any mapping (RFC 6887, section 15).
            _ => drop(self.leases.remove(&mapping.outside)),
        }
        Some(())
    }

    pub(crate) fn is_held(&self, outside: Outside, now: Seconds) -> bool {
        self.leases
            .get(&outside)
            .is_some_and(|lease| now < lease.held_until)
    }

    /// The seconds that a mapping's lease has left.
    pub(crate) fn lifetime(&self, outside: Outside, now: Seconds) -> Option<u32> {
        let lease = self.leases.get(&outside)?;
        lease
            .open_until
            .max(lease.held_until)
            .checked_sub(now)?
            .checked_sub(1)
    }

    /// Whether a mapping's lease lets a packet in, or `None` if the device's filtering decides.
    #[cold]
    pub(crate) fn lease_lets_in(
        &mut self,
        inside: &Inside,
        remote: SocketAddrV4,
        now: Seconds,
        dry_run: bool,
    ) -> Option<bool> {
        let (_, &mapping) = self.at(self.position(inside)?)?;
        let lease = self.leases.get_mut(&mapping.outside)?;
        let is_in_use = lease.made_at != Some(mapping.last_used) || now < lease.held_until;
        match inside.protocol == Protocol::Udp && is_in_use && !lease.is_open(now) {
            true => None,
            false => lease.lets_in(remote, now, dry_run),
        }
    }

    /// Lets in the answers of one more host, to which a port of an ALG has sent.
    #[cold]
    pub(crate) fn widen_lease(&mut self, outside: Outside, remote: Ipv4Addr) -> Option<()> {
        let lease = self.leases.get_mut(&outside)?;
        lease.filters = lease.filters.with(RemoteFilter::host(remote))?;
        Some(())
    }
}
