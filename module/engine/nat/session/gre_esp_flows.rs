// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which mapping each outbound flow of GRE or ESP uses, for one subscriber.

use core::net::Ipv4Addr;

use super::keys::{Inside, Outside};
use super::mappings::Mappings;
use super::time::Seconds;
use crate::engine::collections::hash_table::{HashTable, Key};

/// The most flows of one subscriber, so that none can fill the device's table of SPIs.
const MAX_FLOWS: u32 = 64;

/// The packets from an inside host to a remote host that have one SPI or call identifier.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct GreEspKey {
    /// The inside host, with port 0.
    host: Inside,
    remote: [u8; 4],
    id: u32,
}

impl GreEspKey {
    pub fn new(host: Inside, remote: Ipv4Addr, id: u32) -> Self {
        let remote = remote.octets();
        Self { host, remote, id }
    }

    fn is_open(&self, outside: Outside, mappings: &Mappings, now: Seconds) -> bool {
        mappings.is_pinhole(outside, self.host.host(), self.remote.into(), now)
    }
}

impl Key for GreEspKey {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        let remote = (u64::from(u32::from_ne_bytes(self.remote)) << 32) | u64::from(self.id);
        self.host.words().into_iter().chain([remote])
    }
}

#[derive(Default)]
pub struct GreEspFlows(HashTable<GreEspKey, Outside>);

impl GreEspFlows {
    pub fn count(&self) -> u32 {
        self.0.count()
    }

    /// The mapping, the remote host and the identifier of the flow at a position.
    pub fn at(&self, position: u32) -> Option<(Outside, Ipv4Addr, u32)> {
        let (key, &outside) = self.0.at(position)?;
        Some((outside, key.remote.into(), key.id))
    }

    pub fn is_full(&self) -> bool {
        self.0.count() >= MAX_FLOWS
    }

    /// The mapping of a flow, while its pinhole is open.
    pub fn find(&self, key: GreEspKey, mappings: &Mappings, now: Seconds) -> Option<Outside> {
        let outside = *self.0.get(&key)?;
        key.is_open(outside, mappings, now).then_some(outside)
    }

    /// The mapping of any flow between the hosts of `key` whose pinhole is open.
    pub fn find_any(&self, key: GreEspKey, mappings: &Mappings, now: Seconds) -> Option<Outside> {
        let mut flows = (0..self.0.count()).filter_map(|position| self.0.at(position));
        let is_wanted = |&(other, &outside): &(GreEspKey, &Outside)| {
            (other.host, other.remote) == (key.host, key.remote)
                && key.is_open(outside, mappings, now)
        };
        flows.find(is_wanted).map(|(_, &outside)| outside)
    }

    /// Ties a flow to a mapping, in place of any earlier one. `None` says that there is no room.
    pub fn insert(&mut self, key: GreEspKey, outside: Outside) -> Option<()> {
        self.0.remove(&key);
        (!self.is_full())
            .then(|| self.0.insert(key, outside).ok())?
            .map(drop)
    }

    /// Forgets the flows whose pinholes have closed.
    pub fn remove_ended(&mut self, mappings: &Mappings, now: Seconds) {
        self.0
            .retain(|key, &outside| key.is_open(outside, mappings, now));
    }
}
