// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Carries out the netlink commands.
//!
//! The kernel has checked a request's attributes against `operations` before it calls [`Control`].
//! Each command gets a `Call`, finds its device, and goes to the file for its object: `device`,
//! `rows`, `load`, `prefixes`, `profiles`, `state`, `transfer`, `leases` or `trace`. A command that fails returns a
//! `Refusal`, which becomes an error number and a text. A dump fills one page at a time, and keeps
//! its place in a `Cursor`.
//!
//! Commands with large stack frames are not inlined, since the others would carry those frames too.

mod addresses;
mod cursor;
mod device;
mod leases;
mod load;
mod operations;
mod prefixes;
mod profiles;
mod refusal;
mod rows;
mod state;
mod trace;
mod transfer;

use core::net::Ipv6Addr;
use core::sync::atomic::Ordering;

use kernel::prelude::*;
use kernel::sync::Arc;

use crate::device::Aftr;
use crate::engine::nat::reservations;
use crate::engine::netlink::attr::{Attrs, Full, Writer};
use crate::engine::netlink::{Attr, Command, Group, FAMILY_NAME, FAMILY_VERSION};
use crate::environment::DeviceHandle;
use crate::platform::ReadGuard;
use crate::sys::genl::{Family, Handler, Page, Progress, Request, SocketId};
use crate::sys::link::LinkKind;
use crate::sys::net::{Device, Origin};
use cursor::Cursor;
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
        Group::ALL.iter().map(|group| group.name()),
        operations::all()?,
        control,
    )
}

/// What the commands share.
pub struct Control {
    links: LinkKind<Aftr>,
    loads: Loads,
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
            Command::PrefixAdd => prefixes::add(&call),
            Command::PrefixDel => prefixes::del(&call),
            Command::PrefixSet => prefixes::set(&call),
            Command::ProfileAdd => profiles::add(&call),
            Command::ProfileSet => profiles::set(&call),
            Command::ProfileDel => profiles::del(&call),
            Command::SubscriberSet => profiles::assign(&call),
            Command::BlockGet => state::get_block(&call),
            Command::MappingFlush => state::flush(&call),
            Command::ReservationAdd if call.attrs.has(Attr::Force) => {
                state::change_reservation(&call, reservations::restore)
            }
            Command::ReservationAdd => state::change_reservation(&call, reservations::add),
            Command::ReservationDel => state::change_reservation(&call, reservations::remove),
            Command::SubscriberForget => state::forget(&call),
            Command::SubscriberGet => leases::get_subscriber(&call),
            Command::LeaseSet => leases::set(&call),
            Command::Trace => trace::run(&call),
            Command::StateAdd => transfer::add(&call),
            Command::ShareSet => transfer::set_share(&call),
            _ => Err(Refusal::UnknownCommand),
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
            Some(Command::DeviceGet) => cursor.in_devices(|at| device::dump(&call, page, at)),
            Some(Command::RowGet) => cursor.in_rows(|at| rows::dump(&call, page, at)),
            Some(Command::LoadCommit) => {
                cursor.in_commit(|at| load::commit_as_dump(&call, page, at))
            }
            Some(Command::AddressGet) => cursor.in_addresses(|at| addresses::dump(&call, page, at)),
            Some(Command::PrefixGet) => cursor.in_prefixes(|at| prefixes::dump(&call, page, at)),
            Some(Command::ProfileGet) => cursor.in_profiles(|at| profiles::dump(&call, page, at)),
            Some(Command::BlockGet) => cursor.in_state(|at| state::dump_blocks(&call, page, at)),
            Some(Command::UsageGet) => cursor.in_state(|at| state::dump_usage(&call, page, at)),
            Some(Command::MappingGet) => {
                cursor.in_state(|at| state::dump_mappings(&call, page, at))
            }
            Some(Command::FlowRecordGet) => {
                cursor.in_state(|at| state::dump_flow_records(&call, page, at))
            }
            Some(Command::StateGet) => cursor.in_state(|at| transfer::dump(&call, page, at)),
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

    /// The named device together with its namespace and index.
    fn handle<'s>(&'s self, aftr: &'s Aftr) -> Outcome<DeviceHandle<'s>> {
        let (net, ifindex) = (self.request.net(), self.ifindex()?);
        let origin = Origin { net, ifindex };
        Ok(DeviceHandle { aftr, origin })
    }

    /// To be called after a change of the table. If the device has moved meanwhile, its new
    /// namespace is told.
    fn catch_up_with(&self, aftr: &Aftr) {
        if !self
            .device()
            .is_ok_and(|named| core::ptr::eq(&*named, aftr))
        {
            aftr.must_announce_table.store(true, Ordering::Release);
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
        let sent = self.request.reply(|buffer| Writer::fill(buffer, fill));
        sent.map_err(Refusal::ReplyFailed)
    }

    /// Runs `f`, which must not sleep, on the named device, unless that device is no longer `aftr`.
    fn with_device<R>(
        &self,
        ifindex: u32,
        aftr: &Aftr,
        f: impl FnOnce(&Device<'_>) -> R,
    ) -> Option<R> {
        let on_device =
            |named: &Aftr, device: &Device<'_>| core::ptr::eq(named, aftr).then(|| f(device));
        self.control
            .links
            .with_device(self.request.net(), ifindex, on_device)?
    }

    /// Sends a reply that `fill`, which must not sleep, makes from the named device.
    fn reply_about_device(
        &self,
        aftr: &Aftr,
        fill: impl FnOnce(&mut Writer<'_>, &Device<'_>) -> Result<(), Full>,
    ) -> Outcome {
        let (ifindex, mut has_gone) = (self.ifindex()?, false);
        let sent = self.reply(|writer| {
            let filled = self.with_device(ifindex, aftr, |device| fill(writer, device));
            has_gone = filled.is_none();
            filled.unwrap_or(Err(Full))
        });
        match has_gone {
            true => Err(Refusal::NoSuchDevice(ifindex)),
            false => sent,
        }
    }

    /// Starts one message on a page, and calls `step` until the message is full or the dump is
    /// done.
    fn fill_page(
        &self,
        page: &mut Page<'_>,
        mut step: impl FnMut(&mut Writer<'_>) -> Result<Progress, Full>,
    ) -> Outcome<Progress> {
        let (ifindex, mut progress) = (self.ifindex()?, Progress::More);
        let fill = |writer: &mut Writer<'_>| {
            writer.put(Attr::Ifindex, ifindex)?;
            let start = writer.written();
            while let Progress::More = progress {
                match step(writer) {
                    Ok(made) => progress = made,
                    Err(Full) if writer.written() == start => return Err(Full),
                    Err(Full) => break,
                }
            }
            Ok(())
        };
        let put = page.put(self.request, |buffer| Writer::fill(buffer, fill));
        put.map(|()| progress).ok_or(Refusal::PageTooSmall)
    }
}
