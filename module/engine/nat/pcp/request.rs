// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A request for a lease, and its two kinds of answer.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use crate::engine::counters::Reason;
use crate::engine::nat::session::{Lease, RemoteFilters, Seconds};
use crate::engine::packet::Protocol;

/// A request to create, renew or end a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeaseRequest {
    /// The B4 that the request came from.
    pub b4: Ipv6Addr,
    /// Whether `b4` may be a new address of the subscriber, as the source of a tunnel packet may.
    pub may_move: bool,
    /// TCP or UDP.
    pub protocol: Protocol,
    /// The host's end. Port 0 with lifetime 0 ends all of the host's leases that have this nonce.
    pub inside: SocketAddrV4,
    /// The public end that the host would like. The address, the port or both can be 0.
    pub suggested: SocketAddrV4,
    /// Whether the request fails unless it gets the suggested end (PCP's PREFER_FAILURE).
    pub insists: bool,
    /// The seconds that the lease is to last. 0 ends the lease.
    pub lifetime: u32,
    /// What later requests for the same lease must repeat.
    pub nonce: [u8; 12],
    /// The most consecutive ports to map.
    pub count: u16,
    /// Whether the public ports must be odd where the host's are.
    pub keeps_parity: bool,
    /// Whether the lease's present filters are removed before `filters` are added.
    pub clears_filters: bool,
    /// Filters to add.
    pub filters: RemoteFilters,
    /// The remote host of a PEER request, which opens the port to nobody else. Such a request only
    /// keeps the mapping and its connections from expiring.
    pub peer: Option<Ipv4Addr>,
}

/// What a request has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    /// The first public end.
    pub outside: SocketAddrV4,
    /// The first of the host's ports.
    pub inside_port: u16,
    /// The number of ports.
    pub count: u16,
    /// The seconds that the lease lasts. For a reservation, this is `u32::MAX`.
    pub lifetime: u32,
}

numbered! {
    /// Why a request was refused. A refused request has changed no mapping.
    pub enum Denial: u32 {
        /// The B4 has no NAT here, or the host is not one of its own.
        NotTranslated = 1, "not-translated";
        /// The lease is another client's.
        WrongNonce = 2, "wrong-nonce";
        /// The mapping to end is not from a request.
        NotLeased = 3, "not-leased";
        /// The subscriber has `max-leases` or `max-mappings`, or exceeds `mapping-rate`.
        Quota = 4, "quota";
        /// There is no free port, block or memory.
        NoResources = 5, "no-resources";
        /// The suggested end cannot be had.
        Unavailable = 6, "unavailable";
        /// The lease would have too many filters.
        TooManyFilters = 7, "too-many-filters";
        /// The B4's address is not one that the subscriber may use now.
        SoftwireLimit = 8, "softwire-limit";
    }
}

/// A refusal of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Denied {
    /// The cause.
    pub denial: Denial,
    /// For how many seconds the same request would be refused again, if that is known.
    pub lifetime: Option<u32>,
}

impl From<Reason> for Denial {
    fn from(reason: Reason) -> Self {
        match reason {
            Reason::MappingQuota | Reason::MappingRate => Self::Quota,
            Reason::SoftwireLimit => Self::SoftwireLimit,
            Reason::UnknownB4 => Self::NotTranslated,
            _ => Self::NoResources,
        }
    }
}

impl LeaseRequest {
    pub(super) fn ends_lease(&self) -> bool {
        self.lifetime == 0 && self.peer.is_none()
    }

    pub(super) fn grant(&self, outside: SocketAddrV4, count: u16) -> Grant {
        Grant {
            outside,
            inside_port: self.inside.port(),
            count,
            lifetime: self.lifetime,
        }
    }

    /// The answer to a request that ends leases, where there is no public end to name.
    pub(super) fn empty_grant(&self) -> Grant {
        self.grant(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0), 1)
    }

    /// Whether a public end agrees with the suggested one.
    pub(super) fn suggests(&self, end: SocketAddrV4) -> bool {
        [0, end.port()].contains(&self.suggested.port())
            && [Ipv4Addr::UNSPECIFIED, *end.ip()].contains(self.suggested.ip())
    }

    /// The lease as this request leaves it. A pinhole becomes a requested lease.
    pub(super) fn applied_to(&self, mut lease: Lease, now: Seconds) -> Result<Lease, Denial> {
        if self.peer.is_some() {
            lease.held_until = lease
                .held_until
                .max(now.saturating_add(self.lifetime).saturating_add(1));
            return Ok(lease);
        }
        if self.clears_filters || lease.is_pinhole() || !lease.is_open(now) {
            lease.filters = RemoteFilters::default();
        }
        let mut filters = self.filters.members().iter();
        lease.filters = filters
            .try_fold(lease.filters, |all, &filter| all.with(filter))
            .ok_or(Denial::TooManyFilters)?;
        (lease.nonce, lease.pinhole_timeout) = (self.nonce, 0);
        match self.lifetime {
            0 => lease.open_until = 0,
            lifetime => lease.open_for(lifetime, now),
        }
        Ok(lease)
    }
}
