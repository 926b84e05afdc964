// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The port sets in which a subscriber has mappings.

use core::net::{Ipv4Addr, SocketAddrV4};

use super::flow::Protocol;
use super::mappings::Kind;
use crate::engine::counters::Reason;
use crate::engine::nat::Seconds;
use crate::engine::ports::{PortSet, Run, Shape};
use crate::engine::table::{RowId, RowRef};
use crate::platform::AtomicVec;

/// A share's place among those of its subscriber.
pub(crate) type PortSetId = u8;

/// Where a share's ports come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Source {
    Row(RowId),
    Block(Run),
    /// A block that rests before it goes back, and gets no new mappings.
    RetiredBlock(Run),
}

#[derive(Clone, Copy)]
pub(crate) struct PortSetUsage {
    pub(crate) address: Ipv4Addr,
    pub(crate) ports: PortSet,
    shape: Shape,
    pub(crate) source: Source,
    pub(crate) mappings: u32,
    /// When the last mapping ended.
    pub(crate) idle_since: Seconds,
    /// For each protocol, the mappings that change their packets.
    translations: [u32; Protocol::ALL.len()],
    claims: [u32; Protocol::ALL.len()],
}

impl PortSetUsage {
    pub(crate) fn of_row(row: RowRef<'_>) -> Self {
        Self::new(row.ipv4(), row.ports(), Source::Row(row.id()), 0)
    }

    pub(crate) fn of_block(address: Ipv4Addr, ports: Run, now: Seconds) -> Self {
        Self::new(address, ports.into(), Source::Block(ports), now)
    }

    fn new(address: Ipv4Addr, ports: PortSet, source: Source, idle_since: Seconds) -> Self {
        Self {
            address,
            ports,
            shape: ports.shape(),
            source,
            mappings: 0,
            idle_since,
            translations: Default::default(),
            claims: Default::default(),
        }
    }

    /// Its ports, if it is a block.
    pub(crate) fn block(&self) -> Option<Run> {
        match self.source {
            Source::Row(_) => None,
            Source::Block(ports) | Source::RetiredBlock(ports) => Some(ports),
        }
    }

    pub(crate) fn is_stateful(&self, protocol: Protocol) -> bool {
        !matches!(self.translations.get(protocol as usize), None | Some(0))
    }

    /// Whether it has claims that no translation could take the port from any more.
    pub(crate) fn has_needless_claims(&self) -> bool {
        let mut counts = self.claims.iter().zip(&self.translations);
        counts.any(|(&claims, &translations)| claims != 0 && translations == 0)
    }

    /// Counts a mapping that begins (1) or ends (-1).
    pub(crate) fn count(&mut self, protocol: Protocol, kind: Kind, translates: bool, change: i32) {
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

/// PortSets keep their places, since mappings refer to them.
#[derive(Default)]
pub(crate) struct PortSets(AtomicVec<Option<PortSetUsage>>);

impl PortSets {
    pub(crate) fn get(&self, id: PortSetId) -> Option<&PortSetUsage> {
        self.0.get(usize::from(id))?.as_ref()
    }

    pub(crate) fn get_mut(&mut self, id: PortSetId) -> Option<&mut PortSetUsage> {
        self.0.get_mut(usize::from(id))?.as_mut()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (PortSetId, &PortSetUsage)> + Clone {
        let places = self.0.iter().enumerate();
        places.filter_map(|(id, share)| Some((id as PortSetId, share.as_ref()?)))
    }

    /// Every place that may hold a share, for a caller that changes them.
    pub(crate) fn ids(&self) -> impl Iterator<Item = PortSetId> {
        (0..self.0.len()).map(|id| id as PortSetId)
    }

    /// The share that holds a port.
    #[inline(always)]
    pub(crate) fn holding(&self, end: SocketAddrV4) -> Option<(PortSetId, &PortSetUsage)> {
        for (id, share) in self.0.iter().enumerate() {
            match share {
                Some(share) if share.address == *end.ip() && share.shape.contains(end.port()) => {
                    return Some((id as PortSetId, share))
                }
                _ => {}
            }
        }
        None
    }

    pub(crate) fn of_row(&self, row: RowRef<'_>) -> Option<(PortSetId, &PortSetUsage)> {
        let source = Source::Row(row.id());
        self.iter().find(|(_, share)| share.source == source)
    }

    /// The share of a row, which is made if there is none.
    pub(crate) fn for_row(&mut self, row: RowRef<'_>) -> Result<PortSetId, Reason> {
        match self.of_row(row) {
            Some((id, _)) => Ok(id),
            None => self.insert_with(|| Ok(PortSetUsage::of_row(row))),
        }
    }

    /// Calls `make` only if its share can then be kept.
    pub(crate) fn insert_with(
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

    pub(crate) fn remove(&mut self, id: PortSetId) -> Option<PortSetUsage> {
        self.0.get_mut(usize::from(id))?.take()
    }
}
