// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The commands for a server of PCP.

use std::net::{Ipv4Addr, Ipv6Addr};

use neli::consts::nl::NlmF;
use sdaftr_engine::nat::pcp::{Denied, Grant, LeaseRequest};
use sdaftr_engine::netlink::attr::{ReadError, Writer};
use sdaftr_engine::netlink::{lease, Attr, Command};

use super::Client;
use crate::model::Device;
use sdaftr_common::error::{Error, Result};

/// What the module knows of a B4's subscriber.
pub(crate) struct Served {
    /// The seconds for which it has lost no lease.
    pub(crate) epoch: u32,
    /// What its hosts are translated to, if that was asked for.
    pub(crate) address: Option<Ipv4Addr>,
}

impl Client {
    /// `None` if the B4 is unknown or blocked. For the address, the pool lends a block.
    pub(crate) fn served(
        &mut self,
        device: &Device,
        b4: Ipv6Addr,
        with_address: bool,
    ) -> Result<Option<Served>> {
        let select = |writer: &mut Writer<'_>| {
            writer.put(Attr::Ifindex, device.ifindex)?;
            writer.put(Attr::Ipv6, b4)?;
            writer.put_some(Attr::WithAddress, with_address.then_some(()))
        };
        let mut served = None;
        let asked = self
            .family
            .query(Command::SubscriberGet, NlmF::empty(), select, |attrs| {
                let read = || {
                    Ok::<_, ReadError>(Served {
                        epoch: attrs.require(Attr::Epoch)?,
                        address: attrs.get(Attr::Ipv4)?,
                    })
                };
                read()
                    .map(|read| served = Some(read))
                    .map_err(Error::netlink)
            });
        match asked {
            Err(error) if !error.is_not_found() => Err(error),
            _ => Ok(served),
        }
    }

    pub(crate) fn set_lease(
        &mut self,
        device: &Device,
        request: &LeaseRequest,
    ) -> Result<Result<Grant, Denied>> {
        let select = |writer: &mut Writer<'_>| {
            writer.nest(Attr::Lease, |writer| lease::write_request(writer, request))
        };
        let mut outcomes = self.collect(
            (Command::LeaseSet, NlmF::empty()),
            device,
            select,
            Attr::Lease,
            lease::read_outcome,
        )?;
        outcomes
            .pop()
            .ok_or_else(|| Error::netlink("the reply has no lease"))
    }
}
