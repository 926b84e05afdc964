// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The commands that a PCP server needs.

use std::net::{Ipv4Addr, Ipv6Addr};

use neli::consts::nl::NlmF;
use sdaftr_engine::nat::pcp::{Denied, Grant, LeaseRequest};
use sdaftr_engine::netlink::attr::{ReadError, Writer};
use sdaftr_engine::netlink::{lease, Attr, Command};

use super::Client;
use crate::model::{Device, Prefix};
use sdaftr_common::error::{Error, Result};

/// What the module knows of a B4's subscriber.
pub(crate) struct Served {
    pub(crate) subscriber: Prefix,
    pub(crate) profile: Option<String>,
    /// PCP's epoch: the seconds since the subscriber last lost a lease.
    pub(crate) epoch: u32,
    /// The public address of the subscriber's hosts, if the request asked for it.
    pub(crate) address: Option<Ipv4Addr>,
}

impl Client {
    /// Looks up a B4's subscriber. `None` if the B4 is unknown or blocked. Asking for the address
    /// makes the pool lend a block.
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
                        subscriber: Prefix::of_ipv6(attrs.require(Attr::Prefix)?),
                        profile: attrs.get::<&str>(Attr::ProfileName)?.map(String::from),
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
