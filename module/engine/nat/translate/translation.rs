// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The new source of an outbound packet.

use core::net::{Ipv4Addr, SocketAddrV4};

use crate::engine::counters::Reason;
use crate::engine::nat::session::{Outside, Source};
use crate::engine::nat::state::{Holder, Subscriber};
use crate::engine::packet::ipv4;
use crate::engine::ports::{PortSet, Run};

/// The source that an outbound packet leaves with.
#[derive(Clone, Copy)]
pub struct Translation<'a> {
    /// The subscriber, by the row or the block that has the port.
    pub holder: Holder<'a>,
    /// The public address and port.
    pub source: SocketAddrV4,
    /// The set that the port is from.
    pub ports: PortSet,
}

impl<'a> Translation<'a> {
    /// The set from which a packet gets a new identifier, if it needs one. The hosts behind a NAT may pick
    /// the same identifiers (RFC 6864, section 5.3.1).
    pub fn identifiers(&self, ip: &ipv4::Header) -> Option<PortSet> {
        (!ip.dont_fragment).then_some(self.ports)
    }

    /// The translation to a mapping's outside end. That may lie in another row than `sender`.
    pub(in crate::engine::nat) fn to(
        subscriber: &Subscriber<'_, 'a>,
        outside: Outside,
        sender: Holder<'a>,
    ) -> Result<Self, Reason> {
        let set = subscriber.state.mappings.port_sets.get(outside.port_set);
        let set = set.ok_or(Reason::NoMapping)?;
        let holder = match (set.source, sender) {
            (Source::Row(id), Holder::Row(row)) if row.id() == id => sender,
            (Source::Row(_), _) => Holder::Row(subscriber.row_of(set).ok_or(Reason::NoMapping)?),
            _ => subscriber.lent_block(set).map_or(sender, Holder::Block),
        };
        Ok(Self {
            holder,
            source: SocketAddrV4::new(set.address, outside.port),
            ports: set.ports,
        })
    }

    /// The translation that `trace` predicts for a new mapping. Its port is 0, and so is an address
    /// that is not known yet.
    pub(in crate::engine::nat) fn predicted(holder: Holder<'a>, address: Option<Ipv4Addr>) -> Self {
        Self {
            holder,
            source: SocketAddrV4::new(address.unwrap_or(Ipv4Addr::UNSPECIFIED), 0),
            ports: Run::EVERY_PORT.into(),
        }
    }
}
