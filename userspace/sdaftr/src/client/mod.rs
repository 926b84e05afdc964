// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Talks to the module over netlink.
//!
//! A [`Client`] has a method for each command, spread by subject over `rows`, `nat`, `profiles`, `leases`,
//! `transfer` and `trace`. Each method writes attributes, sends them through `family`, and reads the reply into a
//! type of `model`. `monitor` and `listener` receive notifications. `health` combines the module's
//! answers with rtnetlink's, to say what would stop traffic.

pub(crate) mod family;
pub(crate) mod health;
mod interfaces;
mod leases;
pub(crate) mod listener;
mod monitor;
mod nat;
pub(crate) mod profiles;
mod rows;
mod trace;
pub(crate) mod transfer;
pub(crate) mod underlay;

use std::net::{Ipv4Addr, Ipv6Addr};

use neli::consts::nl::NlmF;
use nix::errno::Errno;
use sdaftr_engine::netlink::attr::{Attrs, Full, Writer};
use sdaftr_engine::netlink::{Attr, Command, FAMILY_NAME};

use crate::model::{Device, Options, PrefixList};
use family::Family;
use health::Addresses;
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::route::{Link, Rtnetlink};
use sdaftr_common::netlink::socket::until_whole;

pub(crate) use rows::check_not_cut_off;

pub use health::Warning;
pub use monitor::{Change, Event, Monitor, Move};
pub use trace::{Packet, Trace};

/// A connection to the module, in the network namespace where it was made.
pub struct Client {
    pub(crate) family: Family,
    pub(crate) rtnetlink: Rtnetlink,
}

impl Client {
    /// Connects. If the module is installed, the kernel loads it now.
    pub fn connect() -> Result<Self> {
        Ok(Self {
            family: Family::connect()?,
            rtnetlink: Rtnetlink::connect()?,
        })
    }

    /// Makes a device with these options. If the options are refused, no device is left behind.
    pub fn add_device(&mut self, name: &str, options: &Options) -> Result<()> {
        self.check_interfaces(name, &Options::default(), options)?;
        self.rtnetlink.add_link(name, FAMILY_NAME)?;
        let device = self.device(name)?;
        self.write_options(&device, options).inspect_err(|_| {
            // The refusal of the options is the error to report, even if the deletion fails too.
            let _ = self.delete_device(&device);
        })
    }

    /// Changes the given options, all or none. An interface that is newly named must exist.
    pub fn set_options(&mut self, device: &Device, options: &Options) -> Result<()> {
        self.check_interfaces(&device.name, &device.options, options)?;
        self.write_options(device, options)
    }

    /// Changes options, without checking that the interfaces they name exist.
    pub(crate) fn write_options(&mut self, device: &Device, options: &Options) -> Result<()> {
        let options = options.supported_by(&device.options)?;
        self.command(Command::DeviceSet, device, |writer| {
            writer.nest(Attr::Settings, |writer| options.write(writer))
        })
    }

    /// Deletes a device and its table.
    pub fn delete_device(&mut self, device: &Device) -> Result<()> {
        self.rtnetlink.delete_link(device.ifindex)
    }

    /// The device of this name.
    pub fn device(&mut self, name: &str) -> Result<Device> {
        let link = self.rtnetlink.link_named(name)?;
        let link = link.ok_or_else(|| Error::NoSuchDevice(name.into()))?;
        let select = |writer: &mut Writer<'_>| writer.put(Attr::Ifindex, link.ifindex);
        match self
            .read_devices(NlmF::empty(), select)
            .map(|mut found| found.pop())
        {
            Ok(Some(device)) => Ok(named(device, link)),
            Err(error) if !error.is_errno(Errno::ENODEV) => Err(error),
            _ => Err(Error::WrongKind(name.into())),
        }
    }

    /// A device's options now. Unlike `device`, this asks only the module.
    pub(crate) fn options(&mut self, device: &Device) -> Result<Options> {
        self.read_again(device).map(|found| found.options)
    }

    /// Brings up to date all that the module knows of a device.
    pub(crate) fn refresh(&mut self, device: &mut Device) -> Result<()> {
        let found = self.read_again(device)?;
        *device = Device {
            name: std::mem::take(&mut device.name),
            up: device.up,
            ..found
        };
        Ok(())
    }

    fn read_again(&mut self, device: &Device) -> Result<Device> {
        let select = |writer: &mut Writer<'_>| writer.put(Attr::Ifindex, device.ifindex);
        let found = match self.read_devices(NlmF::empty(), select) {
            Err(error) if error.is_errno(Errno::ENODEV) => None,
            found => found?.pop(),
        };
        found.ok_or_else(|| Error::NoSuchDevice(device.name.clone()))
    }

    /// Every device of the namespace.
    pub fn devices(&mut self) -> Result<Vec<Device>> {
        let mut devices = Vec::new();
        for device in self.read_devices(NlmF::DUMP, |_| Ok(()))? {
            devices.extend(
                self.rtnetlink
                    .link_at(device.ifindex)?
                    .map(|link| named(device, link)),
            );
        }
        Ok(devices)
    }

    /// The faults that would stop the device's traffic, followed by the obstacles to the fast path.
    ///
    /// The thread must be in the connection's namespace, since this reads `/proc/sys/net`.
    pub fn warnings(&mut self, device: &Device) -> Result<Vec<Warning>> {
        let mut addresses = self.addresses(device)?;
        for member in self.prefixes(device, PrefixList::Pool)? {
            addresses
                .ipv4
                .extend(member.prefix.bits.ipv4_range().map(Ipv4Addr::from));
        }
        let mut warnings = health::check(&mut self.rtnetlink, device, addresses)?;
        warnings.extend(self.fast_path_warnings(device)?);
        Ok(warnings)
    }

    /// The obstacles that keep traffic off the fast path. The general path still forwards that
    /// traffic.
    pub fn fast_path_warnings(&mut self, device: &Device) -> Result<Vec<Warning>> {
        health::fast_path::check(&mut self.rtnetlink, device)
    }

    /// The addresses that a device's table names.
    pub(crate) fn addresses(&mut self, device: &Device) -> Result<Addresses> {
        until_whole(|| {
            let mut found = Addresses::default();
            let select = |writer: &mut Writer<'_>| writer.put(Attr::Ifindex, device.ifindex);
            self.family
                .query(Command::AddressGet, NlmF::DUMP, select, |attrs| {
                    found
                        .ipv4
                        .extend(attrs.all::<Ipv4Addr>(Attr::TableIpv4).flatten());
                    found
                        .aftr
                        .extend(attrs.all::<Ipv6Addr>(Attr::TableAftr).flatten());
                    Ok(())
                })?;
            Ok(found)
        })
    }

    fn command(
        &mut self,
        command: Command,
        device: &Device,
        fill: impl FnOnce(&mut Writer<'_>) -> Result<(), Full>,
    ) -> Result<()> {
        self.family.command(command, |writer| {
            writer.put(Attr::Ifindex, device.ifindex)?;
            fill(writer)
        })
    }

    fn read_devices(
        &mut self,
        flags: NlmF,
        select: impl FnOnce(&mut Writer<'_>) -> Result<(), Full>,
    ) -> Result<Vec<Device>> {
        let mut devices = Vec::new();
        self.family
            .query(Command::DeviceGet, flags, select, |attrs| {
                devices.push(Device::read(attrs).map_err(Error::netlink)?);
                Ok(())
            })?;
        Ok(devices)
    }

    /// Sends a request, and reads each `item` of each reply.
    fn collect<T, E: ToString>(
        &mut self,
        (command, flags): (Command, NlmF),
        device: &Device,
        select: impl FnOnce(&mut Writer<'_>) -> Result<(), Full>,
        item: Attr,
        mut read: impl FnMut(Attrs<'_>) -> Result<T, E>,
    ) -> Result<Vec<T>> {
        let select = |writer: &mut Writer<'_>| {
            writer.put(Attr::Ifindex, device.ifindex)?;
            select(writer)
        };
        let mut items = Vec::new();
        self.family.query(command, flags, select, |attrs| {
            for attrs in attrs.all(item) {
                items.push(read(attrs.map_err(Error::netlink)?).map_err(Error::netlink)?);
            }
            Ok(())
        })?;
        Ok(items)
    }
}

fn named(device: Device, link: Link) -> Device {
    Device {
        name: link.name,
        up: link.up,
        ..device
    }
}
