// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The netlink commands.

#![deny(
    clippy::arithmetic_side_effects,
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::unwrap_used
)]

mod addresses;
mod device;
mod load;
mod operations;
mod refusal;
mod rows;

use core::net::Ipv6Addr;

use kernel::prelude::*;
use kernel::sync::Arc;

use crate::device::Aftr;
use crate::engine::netlink::attr::{Attrs, Full, Writer};
use crate::engine::netlink::{Attr, Command, FAMILY_NAME, FAMILY_VERSION};
use crate::engine::table::Key;
use crate::platform::ReadGuard;
use crate::sys::genl::{Family, Handler, Page, Progress, Request, SocketId};
use crate::sys::link::LinkKind;
use load::Loads;
use refusal::Refusal;

type Outcome<T = ()> = Result<T, Refusal>;

/// Registers the link kind, and the family that configures its devices.
pub fn register(module: &'static ThisModule) -> Result<Family<Control>> {
    let control = Control {
        loads: Loads::new()?,
        links: LinkKind::register()?,
    };
    Family::register(
        module,
        FAMILY_NAME,
        FAMILY_VERSION,
        operations::all()?,
        control,
    )
}

/// What the commands share.
pub struct Control {
    links: LinkKind<Aftr>,
    loads: Loads,
}

/// Where a dump goes on.
#[derive(Clone, Copy, Default)]
pub struct Cursor {
    next_ifindex: u32,
    next_row: Key,
    next_address: addresses::Cursor,
}

impl Handler for Control {
    type Cursor = Cursor;
    type Refusal = Refusal;

    fn act(&self, request: &Request<'_>) -> Outcome {
        let command = Command::from_number(request.command()).ok_or(Refusal::UnknownCommand)?;
        let call = Call::new(self, request);
        match command {
            Command::DeviceGet => device::get(&call),
            Command::DeviceSet => device::set(&call),
            Command::RowGet => rows::get(&call),
            Command::RowAdd => rows::add(&call),
            Command::RowDel => rows::del(&call),
            Command::LoadBegin => load::begin(&call),
            Command::LoadAppend => load::append(&call),
            Command::LoadCommit => load::commit(&call),
            Command::LoadAbort => load::abort(&call),
            Command::AddressGet => Err(Refusal::UnknownCommand),
        }
    }

    fn dump(
        &self,
        request: &Request<'_>,
        page: &mut Page<'_>,
        cursor: &mut Cursor,
    ) -> Outcome<Progress> {
        let call = Call::new(self, request);
        match Command::from_number(request.command()) {
            Some(Command::DeviceGet) => device::dump(&call, page, &mut cursor.next_ifindex),
            Some(Command::RowGet) => rows::dump(&call, page, &mut cursor.next_row),
            Some(Command::AddressGet) => addresses::dump(&call, page, &mut cursor.next_address),
            _ => Err(Refusal::UnknownCommand),
        }
    }

    fn socket_closed(&self, socket: SocketId) {
        self.loads.take(socket);
    }
}

/// One request being carried out.
struct Call<'a> {
    control: &'a Control,
    request: &'a Request<'a>,
    attrs: Attrs<'a>,
}

impl<'a> Call<'a> {
    fn new(control: &'a Control, request: &'a Request<'a>) -> Self {
        Self {
            control,
            request,
            attrs: Attrs(request.payload()),
        }
    }

    /// The devices of the sender's namespace, from an index on.
    fn devices_from(&self, start: u32) -> impl Iterator<Item = (u32, Arc<Aftr>)> + 'a {
        let (links, net) = (&self.control.links, self.request.net());
        let mut next = Some(start);
        core::iter::from_fn(move || {
            let (ifindex, aftr) = links.find_from(net, next?)?;
            next = ifindex.checked_add(1);
            Some((ifindex, aftr))
        })
    }

    fn ifindex(&self) -> Outcome<u32> {
        Ok(self.attrs.require(Attr::Ifindex)?)
    }

    /// The device that the request names.
    fn device(&self) -> Outcome<Arc<Aftr>> {
        let wanted = self.ifindex()?;
        match self.devices_from(wanted).next() {
            Some((ifindex, aftr)) if ifindex == wanted => Ok(aftr),
            _ => Err(Refusal::NoSuchDevice(wanted)),
        }
    }

    /// Refuses tunnel addresses that another device has, since only one could get their packets.
    fn check_unclaimed(&self, addresses: impl Iterator<Item = Ipv6Addr> + Clone) -> Outcome {
        let own = self.ifindex()?;
        for (_, other) in self.devices_from(0).filter(|&(ifindex, _)| ifindex != own) {
            for address in addresses.clone() {
                if other.terminates(address, &ReadGuard::new()) {
                    return Err(Refusal::AddressInUse(address));
                }
                crate::platform::relax();
            }
        }
        Ok(())
    }

    fn reply(&self, fill: impl FnOnce(&mut Writer<'_>) -> Result<(), Full>) -> Outcome {
        let sent = self.request.reply(|buffer| write_into(buffer, fill));
        sent.map_err(Refusal::ReplyFailed)
    }
}

/// The length of the attributes that `fill` writes, if they fit.
fn write_into(
    buffer: &mut [u8],
    fill: impl FnOnce(&mut Writer<'_>) -> Result<(), Full>,
) -> Option<usize> {
    let mut writer = Writer::new(buffer);
    fill(&mut writer).ok().map(|()| writer.written())
}
