// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The port sets in which a subscriber has mappings: those of its rows, or blocks of the pool.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::keys::PortSetId;
use super::time::Seconds;
use crate::engine::counters::Reason;
use crate::engine::packet::Protocol;
use crate::engine::ports::{PortSet, Run, Shape};
use crate::engine::table::{RowId, RowRef};
use crate::platform::AtomicVec;

numbered! {
    /// How a mapping came to be.
    pub enum Kind: u32 {
        /// A packet needed a port of the set.
        Translated = 1, "translated";
        /// The CPE sent from this port of its set by itself, so translations must avoid the port.
        Claimed = 2, "claimed";
        /// The operator made the mapping.
        Reserved = 3, "reserved";
        /// The subscriber requested the mapping, by PCP or NAT-PMP.
        Requested = 4, "requested";
        /// An ALG opened the mapping as a pinhole.
        Related = 5, "related";
    }
}

/// Where a port set comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Row(RowId),
    Block(Run),
    /// A block that gets no new mappings, and goes back to the pool after `block-rest`.
    RetiredBlock(Run),
}

/// What the partner of a pair knows of a block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    Private,
    /// The partner may use the block for the same subscriber.
    Shared,
    /// The subscriber has lost the block, which is free once the partner has confirmed this round.
    Returned(Option<u32>),
}

/// A port set, and how many mappings its subscriber has in it.
#[derive(Clone, Copy)]
pub struct PortSetUsage {
    pub address: Ipv4Addr,
    pub ports: PortSet,
    /// The shape of `ports`, which every inbound packet needs.
    shape: Shape,
    pub source: Source,
    pub sharing: Sharing,
    pub mappings: u32,
    /// When the number of mappings last changed.
    pub idle_since: Seconds,
    /// For each protocol, the number of mappings whose inside end differs from their outside end.
    translations: [u32; Protocol::ALL.len()],
    /// For each protocol, the number of mappings of [`Kind::Claimed`].
    claims: [u32; Protocol::ALL.len()],
}

impl PortSetUsage {
    pub fn of_block(address: Ipv4Addr, ports: Run, now: Seconds) -> Self {
        Self::new(address, ports.into(), Source::Block(ports), now)
    }

    fn of_row(row: RowRef<'_>) -> Self {
        Self::new(row.ipv4(), row.ports(), Source::Row(row.id()), 0)
    }

    fn new(address: Ipv4Addr, ports: PortSet, source: Source, idle_since: Seconds) -> Self {
        Self {
            address,
            ports,
            shape: ports.shape(),
            source,
            sharing: Sharing::Private,
            mappings: 0,
            idle_since,
            translations: Default::default(),
            claims: Default::default(),
        }
    }

    pub fn contains(&self, port: u16) -> bool {
        self.shape.contains(port)
    }

    /// The ports, if the set is a block of the pool.
    pub fn block(&self) -> Option<Run> {
        match self.source {
            Source::Row(_) => None,
            Source::Block(ports) | Source::RetiredBlock(ports) => Some(ports),
        }
    }

    /// Whether the set is a block that may get new mappings.
    pub fn is_active_block(&self) -> bool {
        matches!(self.source, Source::Block(_))
    }

    pub fn is_returned(&self) -> bool {
        matches!(self.sharing, Sharing::Returned(_))
    }

    /// Whether any mapping of this protocol in the set changes its packets.
    pub fn is_stateful(&self, protocol: Protocol) -> bool {
        !matches!(self.translations.get(protocol as usize), None | Some(0))
    }

    /// Whether a protocol has claims in the set, but no translations.
    pub(super) fn has_needless_claims(&self) -> bool {
        let mut counts = self.claims.iter().zip(&self.translations);
        counts.any(|(&claims, &translations)| claims != 0 && translations == 0)
    }

    /// Counts a mapping that begins (1) or ends (-1).
    pub(super) fn count(&mut self, protocol: Protocol, kind: Kind, translates: bool, change: i32) {
        self.mappings = self.mappings.saturating_add_signed(change);
        let counts = match kind {
            Kind::Claimed => &mut self.claims,
            _ if translates => &mut self.translations,
            _ => return,
        };
        if let Some(count) = counts.get_mut(protocol as usize) {
            *count = count.saturating_add_signed(change);
        }
    }
}

/// The port sets of one subscriber. Each keeps its place, since mappings refer to that.
#[derive(Default)]
pub struct PortSets(AtomicVec<Option<PortSetUsage>>);

impl PortSets {
    pub fn get(&self, id: PortSetId) -> Option<&PortSetUsage> {
        self.0.get(usize::from(id))?.as_ref()
    }

    pub fn get_mut(&mut self, id: PortSetId) -> Option<&mut PortSetUsage> {
        self.0.get_mut(usize::from(id))?.as_mut()
    }

    pub fn iter(&self) -> impl Iterator<Item = (PortSetId, &PortSetUsage)> + Clone {
        let places = self.0.iter().enumerate();
        places.filter_map(|(id, set)| Some((id as PortSetId, set.as_ref()?)))
    }

    /// Every place, empty or not. This borrows nothing, so the caller can change the sets meanwhile.
    pub fn ids(&self) -> impl Iterator<Item = PortSetId> {
        (0..self.0.len()).map(|id| id as PortSetId)
    }

    /// The set that holds a public end.
    pub fn holding(&self, end: SocketAddrV4) -> Option<(PortSetId, &PortSetUsage)> {
        self.iter()
            .find(|(_, set)| set.address == *end.ip() && set.contains(end.port()))
    }

    /// The set of a row, if the subscriber uses it.
    pub fn of_row(&self, row: RowRef<'_>) -> Option<(PortSetId, &PortSetUsage)> {
        let source = Source::Row(row.id());
        self.iter().find(|(_, set)| set.source == source)
    }

    /// The set of a row, which is added if the subscriber does not use it yet.
    pub fn get_or_add_row(&mut self, row: RowRef<'_>) -> Result<PortSetId, Reason> {
        match self.of_row(row) {
            Some((id, _)) => Ok(id),
            None => self.insert_with(|| Ok(PortSetUsage::of_row(row))),
        }
    }

    /// Adds the set that `make` gives. `make` may borrow a block, so it runs only once there is room.
    pub fn insert_with(
        &mut self,
        make: impl FnOnce() -> Result<PortSetUsage, Reason>,
    ) -> Result<PortSetId, Reason> {
        let free = self.0.iter().position(Option::is_none);
        let id =
            PortSetId::try_from(free.unwrap_or(self.0.len())).map_err(|_| Reason::NoFreePort)?;
        if free.is_none() {
            self.0.push(None).map_err(|_| Reason::NoMemory)?;
        }
        *self.0.get_mut(usize::from(id)).ok_or(Reason::NoMemory)? = Some(make()?);
        Ok(id)
    }

    /// Notes that all mappings have gone.
    pub(super) fn clear_counts(&mut self, now: Seconds) {
        for set in self.0.iter_mut().flatten() {
            *set = PortSetUsage {
                sharing: set.sharing,
                ..PortSetUsage::new(set.address, set.ports, set.source, now)
            };
        }
    }

    pub fn remove(&mut self, id: PortSetId) -> Option<PortSetUsage> {
        self.0.get_mut(usize::from(id))?.take()
    }
}
