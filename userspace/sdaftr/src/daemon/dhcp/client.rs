// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds out whose request a DHCP message is.

use std::net::Ipv6Addr;

use sdaftr_engine::address::is_tunnel_end;
use sdaftr_protocols::dhcp6::Relay;

use crate::daemon::worker::Kernel;
use crate::model::{Prefix, Row};
use sdaftr_common::error::Result;

/// The subscriber behind a request.
pub(super) struct Client {
    /// The B4's address. `None` if the request shows only the link that it came from.
    pub(super) b4: Option<Ipv6Addr>,
    /// The subscriber's rows on its lowest public address.
    pub(super) rows: Vec<Row>,
    pub(super) is_blocked: bool,
}

/// What a request shows of its origin.
pub(super) struct Origin<'a> {
    pub(super) sender: Ipv6Addr,
    pub(super) relays: &'a [Relay<'a>],
    /// The address in option 109.
    pub(super) claimed: Option<Ipv6Addr>,
}

impl Origin<'_> {
    /// The subscriber, or `None` if the request speaks for somebody for whom it may not. `trusted` has
    /// the relays, unless it is empty.
    pub(super) fn client(&self, kernel: &mut Kernel, trusted: &[Prefix]) -> Result<Option<Client>> {
        let is_trusted =
            trusted.is_empty() || trusted.iter().any(|relay| relay.bits.contains(self.sender));
        let is_global =
            |address: &Ipv6Addr| is_tunnel_end(*address) && !address.is_unicast_link_local();
        let source = match self.relays.last() {
            None => Some(self.sender),
            Some(_) if !is_trusted => return Ok(None),
            Some(first) => Some(first.peer).filter(is_global),
        };
        let b4 = self.claimed.filter(is_global).or(source);
        // A relay inside a switch leaves the link's address to the next relay (RFC 6221).
        let link = self
            .relays
            .iter()
            .rev()
            .map(|relay| relay.link)
            .find(is_global);
        let Some(address) = b4.or(link) else {
            return Ok(Some(Client {
                b4,
                rows: Vec::new(),
                is_blocked: false,
            }));
        };
        let (rows, is_blocked) = kernel.rows_of(address)?;
        let is_its_own = |own: &Ipv6Addr| {
            *own == address
                || rows
                    .iter()
                    .any(|row| row.fields.subscriber().contains(*own))
        };
        for other in [Some(self.sender), source]
            .into_iter()
            .flatten()
            .filter(|own| !is_its_own(own))
        {
            // A subscriber must not learn another's address and ports by naming it.
            if !is_trusted || !kernel.rows_of(other)?.0.is_empty() {
                return Ok(None);
            }
        }
        Ok(Some(Client {
            b4,
            rows,
            is_blocked,
        }))
    }
}
