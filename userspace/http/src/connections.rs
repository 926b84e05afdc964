// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Counts open connections, so that no client can take all of them.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};

/// The most connections, which stays well below the usual limit of 1,024 open files.
const MAX_CONNECTIONS: usize = 256;

/// The most connections of one IPv4 address or IPv6 site. A browser opens up to six.
const MAX_OF_A_SITE: usize = 16;

/// The length of the prefix that one subscriber usually has.
const SITE_LEN: u32 = 56;

#[derive(Clone, Default)]
pub(crate) struct Connections(Arc<Mutex<HashMap<u128, usize>>>);

/// A connection's place in the counts. Dropping the permit frees the place.
pub(crate) struct Permit(Connections, u128);

impl Connections {
    /// A proxy speaks for many clients, so only the total limits it.
    pub(crate) fn admit(&self, client: IpAddr, is_proxy: bool) -> Option<Permit> {
        let site = match client {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => address.to_bits() & !(u128::MAX >> SITE_LEN),
        };
        let mut counts = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let has_room = counts.values().sum::<usize>() < MAX_CONNECTIONS
            && (is_proxy || counts.get(&site).is_none_or(|&count| count < MAX_OF_A_SITE));
        has_room.then(|| {
            *counts.entry(site).or_default() += 1;
            Permit(self.clone(), site)
        })
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let Self(Connections(counts), site) = self;
        let mut counts = counts.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(count) = counts.remove(site).filter(|&count| count > 1) {
            counts.insert(*site, count - 1);
        }
    }
}
