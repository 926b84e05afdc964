// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The keys of a shard's tables. Each has a default value that no fragment leads to.

use super::fragment::{Fragment, Identity, Sender};
use crate::engine::collections::hash_table::Key;
use crate::engine::prefix::bits_of;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct SenderKey(pub Option<Sender>);

impl Key for SenderKey {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        match self.0 {
            Some(Sender::Subscriber(prefix)) => bits_of(prefix.address()),
            Some(Sender::Remote(ends)) => [u64::from_ne_bytes(ends), 0],
            None => [0; 2],
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct DatagramKey {
    pub sender: SenderKey,
    identity: Option<Identity>,
}

impl DatagramKey {
    pub fn of(fragment: &Fragment) -> Self {
        Self {
            sender: SenderKey(Some(fragment.sender)),
            identity: Some(fragment.identity),
        }
    }
}

impl Key for DatagramKey {
    fn words(&self) -> impl IntoIterator<Item = u64> {
        let identity = match self.identity {
            Some(Identity::Ipv6(softwire, aftr, id)) => {
                let [high, low] = bits_of(aftr);
                [softwire.0, high, low, id.into()]
            }
            Some(Identity::Ipv4(softwire, ends, protocol, id)) => [
                softwire.0,
                u64::from_ne_bytes(ends),
                protocol.into(),
                id.into(),
            ],
            None => [0; 4],
        };
        self.sender.words().into_iter().chain(identity)
    }
}
