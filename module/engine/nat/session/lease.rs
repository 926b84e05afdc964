// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Leases, which keep a mapping open without outbound traffic.
//!
//! A subscriber requests a lease by PCP or NAT-PMP. A lease that an ALG has made is a *pinhole*: it
//! admits only the hosts that the ALG has named, and their packets renew it.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::time::Seconds;
use crate::engine::collections::fields::fields;

/// The most filters of one lease.
const MAX_FILTERS: usize = 8;

/// Remote hosts that a lease lets in (RFC 6887, section 13.3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RemoteFilter {
    /// The address of the hosts' prefix.
    pub address: [u8; 4],
    /// The length of that prefix, up to 32.
    pub len: u8,
    /// The hosts' port, or 0 for any.
    pub port: u16,
}

impl RemoteFilter {
    /// The filter for all ports of one host.
    pub fn host(address: Ipv4Addr) -> Self {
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

/// The filters of one lease. A lease without any lets in every host.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RemoteFilters {
    filters: [RemoteFilter; MAX_FILTERS],
    count: u8,
}

fields! {
    RemoteFilter { address, len, port }
    RemoteFilters { filters, count }
}

impl RemoteFilters {
    /// The filters, in the order in which they were added.
    pub fn members(&self) -> &[RemoteFilter] {
        self.filters.get(..self.count.into()).unwrap_or_default()
    }

    /// The list with one more filter, or `None` if it is full.
    pub fn with(mut self, filter: RemoteFilter) -> Option<Self> {
        if !self.members().contains(&filter) {
            *self.filters.get_mut(usize::from(self.count))? = filter;
            self.count = self.count.wrapping_add(1);
        }
        Some(self)
    }

    pub(super) fn admit(&self, remote: SocketAddrV4) -> bool {
        self.count == 0 || self.members().iter().any(|filter| filter.admits(remote))
    }
}

#[derive(Clone, Copy, Default)]
pub struct Lease {
    /// PCP's nonce, which a request must repeat to change the lease.
    pub nonce: [u8; 12],
    pub filters: RemoteFilters,
    /// Until this time, the hosts in `filters` can reach the mapping.
    pub open_until: Seconds,
    /// Until this time, the mapping and its connections stay however idle they are (PCP's PEER).
    pub held_until: Seconds,
    /// The seconds for which each packet renews a pinhole. 0 in a lease that was requested.
    pub pinhole_timeout: u32,
    /// The first inside port and the number of ports that were requested together (RFC 7753).
    pub run: (u16, u16),
    /// The mapping's first `last_used`, or `None` if the mapping is older than the lease. While the
    /// two times are equal, the host has sent nothing through the mapping.
    pub made_at: Option<Seconds>,
    /// When a packet last came in through a pinhole.
    pub reached_at: Option<Seconds>,
}

impl Lease {
    /// A lease that comes with a new mapping. Inserting the mapping sets the real `made_at`.
    pub fn of_new_mapping() -> Self {
        Self {
            made_at: Some(0),
            ..Self::default()
        }
    }

    pub fn is_pinhole(&self) -> bool {
        self.pinhole_timeout != 0
    }

    pub fn is_open(&self, now: Seconds) -> bool {
        now < self.open_until
    }

    pub fn is_held(&self, now: Seconds) -> bool {
        now < self.held_until
    }

    /// Keeps the lease open for at least so many seconds, though `now` is rounded down.
    pub fn open_for(&mut self, seconds: u32, now: Seconds) {
        self.open_until = now.saturating_add(seconds).saturating_add(1);
    }

    pub(super) fn seconds_left(&self, now: Seconds) -> Option<u32> {
        self.open_until
            .max(self.held_until)
            .checked_sub(now)?
            .checked_sub(1)
    }

    /// Whether a packet from `remote` may come in, or `None` if ordinary filtering decides. A packet
    /// that a pinhole admits renews it, unless this is a dry run.
    pub fn admits(&mut self, remote: SocketAddrV4, now: Seconds, dry_run: bool) -> Option<bool> {
        let is_open = self.is_open(now);
        if !is_open || !self.filters.admit(remote) {
            // If the mapping is older than the lease, only an open requested lease narrows it.
            return (self.made_at.is_some() || (is_open && !self.is_pinhole())).then_some(false);
        } else if !dry_run && self.is_pinhole() {
            self.open_for(self.pinhole_timeout, now);
            self.reached_at = Some(now);
        }
        Some(true)
    }
}
