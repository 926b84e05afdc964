// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What a decision is made with, and whom it is about.

use core::net::{Ipv4Addr, Ipv6Addr, SocketAddrV4};

use super::nat::Nat;
use super::notice::Notice;
use crate::engine::address;
use crate::engine::collections::rate_limit::{Instant, SECOND};
use crate::engine::counters::{Direction, Event, Traffic};
use crate::engine::nat::pool::{Block, Share};
use crate::engine::nat::session::{Seconds, CLOCK_START};
use crate::engine::packet::ecn;
use crate::engine::ports::PortSet;
use crate::engine::prefix::Prefix;
use crate::engine::profiles::{Profile, ProfileId, ProfileName};
use crate::engine::settings::{Mode, Settings};
use crate::engine::table::{Reader, RowRef};

/// The most rows of one subscriber that are searched for one packet.
pub const MAX_ROWS_FOR_NAT: usize = 64;

/// The clock, and the ways to report. The methods are called under locks, and must not sleep.
pub trait Environment {
    /// The time.
    fn now(&self) -> Instant;
    /// The time in whole seconds, which may be cheaper to get.
    fn seconds(&self) -> u32 {
        (self.now() / SECOND) as u32
    }
    /// Counts an event.
    fn count(&self, event: Event);
    /// Tells the operator of a change.
    fn notify(&self, notice: &Notice);
}

/// One device, as a packet or a command sees it during an RCU read-side section.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    /// The rows.
    pub table: Reader<'a>,
    /// The options.
    pub settings: &'a Settings,
    /// The subscribers' state, the pool and the prefix lists.
    pub nat: &'a Nat,
    /// The clock, the counters and the listeners.
    pub environment: &'a dyn Environment,
    /// Whether the packet is only described, for `trace`, and must change nothing.
    pub dry_run: bool,
}

impl<'a> Context<'a> {
    /// The subscriber to whom a B4 belongs: its first row, or its prefix if it may use the pool.
    pub fn identify(&self, b4: Ipv6Addr) -> Option<Holder<'a>> {
        if let Some(row) = self.nat.b4_cache.locate(self.table, b4) {
            return Some(Holder::Row(row));
        }
        let prefix = Prefix::new(b4, self.settings.subscriber_mask);
        let is_allowed = self.nat.allowed.contains(b4, self.table.guard());
        (is_allowed && self.table.first_row_in(prefix).is_none()).then_some(Holder::Pool(prefix))
    }

    /// Who holds a public port, by a row or by a block of the pool.
    pub fn holder_of(&self, end: SocketAddrV4) -> Option<Holder<'a>> {
        let row = self.table.owner(*end.ip(), end.port()).map(Holder::Row);
        row.or_else(|| self.borrower_of(end))
    }

    /// Who holds a public port by a block of the pool.
    pub fn borrower_of(&self, end: SocketAddrV4) -> Option<Holder<'a>> {
        let block = self.nat.pool.block(end, self.table.guard());
        block.map(Holder::Block)
    }

    /// The time, for the NAT's timers.
    pub fn seconds(&self) -> Seconds {
        self.environment.seconds().wrapping_add(CLOCK_START)
    }

    /// Whether the device is one of a pair, and its partner has not been declared down.
    pub fn has_partner(&self) -> bool {
        self.nat.pool.share(self.settings) != Share::All
    }

    /// Whether a flow without a mapping may be one that the partner has yet to tell of.
    pub fn may_lack_flows(&self) -> bool {
        self.nat.pool.share(self.settings) == Share::Nothing
            || self.nat.partner.is_active(self.seconds())
    }

    /// Whether a subscriber's own host may have this address, so that the NAT translates from it.
    ///
    /// An operator can share out addresses of 100.64.0.0/10 and the like too, and those are no host's.
    pub fn is_inside(&self, host: Ipv4Addr) -> bool {
        let is_operators = || {
            self.is_shared_out(host)
                || (self.nat.dynamic_ipv4).contains_ipv4(host, self.table.guard())
        };
        address::is_b4_only(host)
            || (self.settings.inside_ranges.contains(host)
                && (host.is_private() || !is_operators()))
    }

    /// The first of a subscriber's rows that translates, among those on `address` or among all.
    pub fn translating_row(
        &self,
        subscriber: Prefix,
        address: Option<Ipv4Addr>,
    ) -> Option<Holder<'a>> {
        let rows = self
            .table
            .rows_of(subscriber, address)
            .take(MAX_ROWS_FOR_NAT);
        rows.map(Holder::Row)
            .find(|holder| holder.translates(self.settings))
    }

    /// Whether the table still has this row. A packet can hold a row that has just been replaced.
    pub fn is_current(&self, row: RowRef<'_>) -> bool {
        let owner = self.table.owner(row.ipv4(), row.ports().shape().first());
        owner.is_some_and(|owner| owner.id() == row.id())
    }

    /// The place of a subscriber's profile.
    #[inline(always)]
    pub fn profile_id(&self, holder: Holder<'_>) -> Option<ProfileId> {
        match holder {
            Holder::Row(row) => row.profile(),
            Holder::Block(block) => block.profile(),
            Holder::Pool(prefix) => self.nat.allowed.tag_for(prefix, self.table.guard()),
        }
    }

    /// The profile at a place, if there is a place.
    #[inline(always)]
    pub fn profile(&self, id: Option<ProfileId>) -> Option<&'a Profile> {
        self.nat.profiles.get(id?, self.table.guard())
    }

    /// The name of the profile at a place, if there is a place.
    pub fn profile_name(&self, id: Option<ProfileId>) -> Option<ProfileName> {
        self.nat.profiles.name_of(id, self.table.guard())
    }

    /// The DS field with which a subscriber's packet leaves: `tos`, with any DSCP of the profile.
    #[inline(always)]
    pub fn marked(&self, holder: Holder<'_>, tos: u8) -> u8 {
        let dscp = self
            .profile(self.profile_id(holder))
            .and_then(|profile| profile.dscp);
        dscp.map_or(tos, |dscp| ecn::with_dscp(tos, dscp))
    }

    /// Whether traffic fits in its subscriber's rate. If so, it is counted, so this must be the last check
    /// that could send the packet to the other path.
    #[inline(always)]
    pub fn is_within_rate(
        &self,
        holder: Holder<'_>,
        direction: Direction,
        traffic: Traffic,
    ) -> bool {
        self.profile_id(holder).map_or(true, |id| {
            let (now, guard) = (self.environment.now(), self.table.guard());
            (self.nat.profiles).allow(
                (holder.subscriber(), id),
                (direction, traffic.bytes),
                now,
                guard,
            )
        })
    }

    /// Whether the operator has shut this B4 out.
    #[inline(always)]
    pub fn is_blocked(&self, b4: Ipv6Addr) -> bool {
        self.nat.blocked.contains(b4, self.table.guard())
    }

    /// Whether traffic with this host of the Internet is never translated.
    pub fn is_exempt(&self, remote: Ipv4Addr) -> bool {
        self.nat.exempt.contains_ipv4(remote, self.table.guard())
    }

    /// Whether the address belongs to the pool.
    pub fn is_pooled(&self, address: Ipv4Addr) -> bool {
        self.nat.pool.contains(address, self.table.guard())
    }

    /// Whether the address belongs to the table or to the pool.
    pub fn is_shared_out(&self, address: Ipv4Addr) -> bool {
        self.table.has_address(address) || self.is_pooled(address)
    }
}

/// A subscriber, together with where it gets its ports.
#[derive(Clone, Copy)]
pub enum Holder<'a> {
    /// The subscriber has this row.
    Row(RowRef<'a>),
    /// The subscriber has this prefix and no row, and borrows its ports from the pool.
    Pool(Prefix),
    /// The subscriber is one of the pool, and has borrowed this block.
    Block(&'a Block),
}

impl<'a> Holder<'a> {
    /// The subscriber's prefix, to which its state and its limits belong.
    pub fn subscriber(self) -> Prefix {
        match self {
            Self::Row(row) => row.subscriber(),
            Self::Pool(prefix) => prefix,
            Self::Block(block) => block.subscriber,
        }
    }

    /// The row, unless the subscriber uses the pool.
    pub fn row(self) -> Option<RowRef<'a>> {
        match self {
            Self::Row(row) => Some(row),
            Self::Pool(_) | Self::Block(_) => None,
        }
    }

    /// The ports of the row or the block.
    pub fn ports(self) -> Option<PortSet> {
        match self {
            Self::Row(row) => Some(row.ports()),
            Self::Pool(_) => None,
            Self::Block(block) => Some(block.ports.into()),
        }
    }

    /// Counts forwarded packets for the row or the block.
    #[inline(always)]
    pub fn count(self, direction: Direction, traffic: Traffic) {
        match self {
            Self::Row(row) => row.count(direction, traffic),
            Self::Pool(_) => {}
            Self::Block(block) => drop(block.counter(direction).add(traffic)),
        }
    }

    /// The B4 address that the row names, which holds until another is learned.
    pub fn configured_b4(self) -> Option<Ipv6Addr> {
        self.row()?.configured_b4()
    }

    /// The AFTR's end of the subscriber's tunnel.
    #[inline(always)]
    pub fn aftr(self, settings: &Settings) -> Option<Ipv6Addr> {
        self.row().and_then(RowRef::aftr).or(settings.local)
    }

    /// Whether packets may be translated into the ports: always in the pool, and in a compat row.
    pub fn translates(self, settings: &Settings) -> bool {
        self.row().map_or(true, |row| {
            row.mode().unwrap_or(settings.mode) == Mode::Compat
        })
    }
}
