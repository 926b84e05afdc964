// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Picks mappings for a listing or a flush.

use core::net::Ipv4Addr;

use crate::engine::nat::session::{Kind, Mapping};
use crate::engine::nat::state::Context;
use crate::engine::packet::Protocol;
use crate::engine::prefix::Prefix;

/// Picks the mappings that agree with every field that is set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Filter {
    /// A prefix that holds the subscriber's, or lies inside it.
    pub subscriber: Option<Prefix>,
    /// The protocol.
    pub protocol: Option<Protocol>,
    /// The public address.
    pub ipv4: Option<Ipv4Addr>,
    /// The public port.
    pub port: Option<u16>,
    /// The inside host's address.
    pub inside_ipv4: Option<Ipv4Addr>,
    /// The inside host's port.
    pub inside_port: Option<u16>,
    /// How the mapping came to be.
    pub kind: Option<Kind>,
}

impl Filter {
    pub(super) fn picks_subscriber(&self, subscriber: Prefix) -> bool {
        self.subscriber
            .map_or(true, |prefix| prefix.overlaps(subscriber))
    }

    /// The only subscriber that the filter can pick, if it names no more than one.
    pub(super) fn only_subscriber(&self, cx: &Context<'_>) -> Option<Prefix> {
        let named = self.subscriber?;
        let holder = cx.identify(named.address())?.subscriber();
        (holder.length() <= named.length()).then_some(holder)
    }

    pub(super) fn picks(&self, mapping: &Mapping) -> bool {
        fn agrees<T: PartialEq>(wanted: Option<T>, value: Option<T>) -> bool {
            wanted.is_none() || wanted == value
        }
        let inside = mapping.inside;
        agrees(self.protocol, Some(inside.protocol))
            && agrees(self.ipv4, Some(mapping.address))
            && agrees(self.port, Some(mapping.outside.port))
            && agrees(self.inside_ipv4, Some(inside.host()))
            && agrees(self.inside_port, Some(inside.end().port()))
            && agrees(self.kind, Some(mapping.kind))
    }
}
