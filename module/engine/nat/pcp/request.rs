// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Mappings that a subscriber asks for, as PCP and NAT-PMP do (RFC 6887, 6886 and 7753).

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use crate::engine::address;
use crate::engine::counters::Reason;
use crate::engine::nat::allocate::port_runs::PortRequest;
use crate::engine::nat::session::flow::Protocol;
use crate::engine::nat::session::lease::{Lease, RemoteFilters};
use crate::engine::nat::session::mappings::Inside;
use crate::engine::nat::session::softwires::SoftwireId;
use crate::engine::nat::state::subscriber::Subscriber;
use crate::engine::nat::translate::outbound::Outbound;
use crate::engine::nat::{Context, Holder, Nat, MAX_ROWS_FOR_NAT};

/// Seconds after which a B4's next packet may have made its address known.
const SOON: u32 = 30;

/// A request to make, renew or end a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LeaseRequest {
    /// The B4 that it came from.
    pub b4: Ipv6Addr,
    /// Whether that may be a new address of the subscriber, as the source of a tunnel packet may.
    pub may_move: bool,
    /// TCP or UDP.
    pub protocol: Protocol,
    /// The host's end. With port 0, a lifetime of 0 ends all its leases that have this nonce.
    pub inside: SocketAddrV4,
    /// The public end that it would like. Either part can be 0.
    pub suggested: SocketAddrV4,
    /// Whether no other will do.
    pub insists: bool,
    /// Seconds. 0 ends the lease.
    pub lifetime: u32,
    /// What later requests must repeat.
    pub nonce: [u8; 12],
    /// The most consecutive ports to map.
    pub count: u16,
    /// Whether the public ports must be odd where the host's are.
    pub keeps_parity: bool,
    /// Whether the filters that the lease has go first.
    pub clears_filters: bool,
    /// Filters to add.
    pub filters: RemoteFilters,
    /// Opens nothing, and only keeps the mapping and its connections for this remote host.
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
    /// Seconds. A reservation has the highest number.
    pub lifetime: u32,
}

numbered! {
    /// Why a request was turned down. It has then changed no mapping.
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

/// A request that was turned down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Denied {
    /// Why.
    pub denial: Denial,
    /// For how many seconds it will be again, if that is known.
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

/// Where a translation of this host of a B4 would take its port from.
fn translator<'a>(cx: &Context<'a>, b4: Ipv6Addr, host: Ipv4Addr) -> Option<Holder<'a>> {
    let public = Some(host).filter(|&host| !address::is_private(host));
    match cx.identify(b4).filter(|_| !cx.is_blocked(b4))? {
        Holder::Row(row) => (cx
            .table
            .rows_of(row.subscriber(), public)
            .take(MAX_ROWS_FOR_NAT))
        .map(Holder::Row)
        .find(|holder| holder.translates(cx.settings)),
        pool => public.is_none().then_some(pool),
    }
}

/// Runs `f` on a B4's subscriber, and follows the B4 if that succeeds.
fn as_b4<'a, R>(
    cx: &Context<'a>,
    (b4, may_move): (Ipv6Addr, bool),
    holder: Holder<'a>,
    f: impl FnOnce(&mut Subscriber<'_, 'a>, SoftwireId) -> Result<R, Denial>,
) -> Result<R, Denial> {
    let sender = Outbound {
        holder,
        is_owned: false,
        may_start: true,
        b4,
        flow: None,
    };
    cx.nat.with_or_make(cx, holder, |subscriber| {
        subscriber.check_current(&sender)?;
        let admission = subscriber.admit(&sender)?;
        let has_a_b4 = subscriber.latest_b4(holder.configured_b4()).is_some();
        if admission.is_new && has_a_b4 && !may_move {
            return Err(Denial::SoftwireLimit);
        }
        let result = f(subscriber, admission.id);
        // A block that a failure has left behind must have its B4 too.
        if result.is_ok() || !subscriber.state.has_rows {
            subscriber.follow(&sender, admission);
        }
        subscriber.tidy();
        result
    })?
}

impl Nat {
    /// The address that a B4's private hosts are translated to. The pool lends a block for it.
    pub fn public_address(&self, cx: &Context<'_>, b4: Ipv6Addr) -> Result<Ipv4Addr, Denial> {
        let host = SocketAddrV4::new(address::B4_IPV4, 0);
        let holder = translator(cx, b4, *host.ip()).ok_or(Denial::NotTranslated)?;
        if let Some(row) = holder.row() {
            return Ok(row.ipv4());
        }
        as_b4(cx, (b4, true), holder, |subscriber, softwire| {
            let inside = Inside::new(softwire, Protocol::Esp, host);
            let wanted = PortRequest {
                holder,
                b4,
                inside,
                count: 1,
                keeps_parity: false,
            };
            let any = subscriber.free_port(holder, &wanted.flow(), b4)?;
            Ok(*subscriber.public_end(any)?.ip())
        })
    }
}

impl LeaseRequest {
    /// Carries it out.
    pub fn run(&self, cx: &Context<'_>) -> Result<Grant, Denied> {
        let mut left = None;
        self.try_run(cx, &mut left).map_err(|denial| {
            let lifetime = match denial {
                Denial::WrongNonce => left,
                Denial::SoftwireLimit => Some(SOON),
                _ => None,
            };
            Denied { denial, lifetime }
        })
    }

    /// Sets `left` to the time that the end's lease still has.
    fn try_run(&self, cx: &Context<'_>, left: &mut Option<u32>) -> Result<Grant, Denial> {
        let is_valid = matches!(self.protocol, Protocol::Tcp | Protocol::Udp)
            && (self.inside.port() != 0 || self.ends());
        let holder = translator(cx, self.b4, *self.inside.ip())
            .filter(|_| is_valid)
            .ok_or(Denial::NotTranslated)?;
        as_b4(
            cx,
            (self.b4, self.may_move),
            holder,
            |subscriber, softwire| {
                let inside = Inside::new(softwire, self.protocol, self.inside);
                match subscriber.state.mappings.position(&inside) {
                    _ if self.inside.port() == 0 => Ok(subscriber.end_all(self, inside)),
                    Some(position) => {
                        let mappings = &subscriber.state.mappings;
                        *left = mappings.at(position).and_then(|(_, mapping)| {
                            mappings.lifetime(mapping.outside, subscriber.now)
                        });
                        subscriber.renew(self, position)
                    }
                    None if self.ends() => {
                        Ok(self.grant(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 0), 1))
                    }
                    None => subscriber.start(self, holder, inside),
                }
            },
        )
    }

    pub(crate) fn ends(&self) -> bool {
        self.lifetime == 0 && self.peer.is_none()
    }

    pub(crate) fn grant(&self, outside: SocketAddrV4, count: u16) -> Grant {
        Grant {
            outside,
            inside_port: self.inside.port(),
            count,
            lifetime: self.lifetime,
        }
    }

    pub(crate) fn suggests(&self, end: SocketAddrV4) -> bool {
        [0, end.port()].contains(&self.suggested.port())
            && [Ipv4Addr::UNSPECIFIED, *end.ip()].contains(self.suggested.ip())
    }

    /// What it makes of a lease.
    pub(crate) fn applied_to(&self, mut lease: Lease, now: u32) -> Result<Lease, Denial> {
        if self.peer.is_some() {
            lease.held_until = lease
                .held_until
                .max(now.saturating_add(self.lifetime).saturating_add(1));
            return Ok(lease);
        }
        if self.clears_filters || lease.span != 0 || !lease.is_open(now) {
            lease.filters = RemoteFilters::default();
        }
        let mut filters = self.filters.members().iter();
        lease.filters = filters
            .try_fold(lease.filters, |all, &filter| all.with(filter))
            .ok_or(Denial::TooManyFilters)?;
        (lease.nonce, lease.span) = (self.nonce, 0);
        match self.lifetime {
            0 => lease.open_until = 0,
            lifetime => lease.open_for(lifetime, now),
        }
        Ok(lease)
    }
}
