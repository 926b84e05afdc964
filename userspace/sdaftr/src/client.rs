// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The module's commands.

use std::net::{Ipv4Addr, Ipv6Addr};

use neli::consts::nl::NlmF;
use nix::errno::Errno;
use sdaftr_engine::netlink::attr::{Attrs, Full, Writer};
use sdaftr_engine::netlink::{row, Attr, Command, RowAttr};

use crate::error::{Error, Result};
use crate::health::{self, Addresses, Warning};
use crate::netlink::family::Family;
use crate::netlink::route::{Link, Rtnetlink};
use crate::{Binding, Device, Options, RowCounters, Selector};

/// How often a listing is started before a table that keeps changing makes it fail.
const DUMP_ATTEMPTS: usize = 10;

/// A connection to the module, in the network namespace where it was made.
pub struct Client {
    family: Family,
    rtnetlink: Rtnetlink,
}

impl Client {
    /// Connects. If the module is installed, the kernel loads it now.
    pub fn connect() -> Result<Self> {
        Ok(Self {
            family: Family::connect()?,
            rtnetlink: Rtnetlink::connect()?,
        })
    }

    /// Makes a device with these options, or none at all if they are refused.
    pub fn add_device(&mut self, name: &str, options: &Options) -> Result<()> {
        self.rtnetlink.add_link(name)?;
        let device = self.device(name)?;
        self.set_options(&device, options).inspect_err(|_| {
            // The refusal is the error to report.
            let _ = self.delete_device(&device);
        })
    }

    /// Changes the given options, all or none.
    pub fn set_options(&mut self, device: &Device, options: &Options) -> Result<()> {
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

    /// Replaces the table, all or nothing. `progress` learns how many rows have been sent.
    ///
    /// Without `force`, it refuses what looks like a cut-off export: no rows at all, or fewer
    /// than the device has by more than 20% and more than 1,000.
    pub fn load(
        &mut self,
        device: &Device,
        bindings: &[Binding],
        force: bool,
        mut progress: impl FnMut(usize),
    ) -> Result<()> {
        if !force {
            check_not_cut_off(device.rows as usize, bindings.len())?;
        }
        let count = u32::try_from(bindings.len()).unwrap_or(u32::MAX);
        self.command(Command::LoadBegin, device, |writer| {
            writer.put(Attr::RowCount, count)
        })?;
        let mut sent = 0;
        while sent < bindings.len() {
            self.command(Command::LoadAppend, device, |writer| {
                let unsent = bindings[sent..].iter();
                sent += unsent
                    .take_while(|binding| write_binding(writer, binding).is_ok())
                    .count();
                Ok(())
            })?;
            progress(sent);
        }
        self.command(Command::LoadCommit, device, |_| Ok(()))
    }

    /// Adds one row.
    pub fn add_row(&mut self, device: &Device, binding: &Binding) -> Result<()> {
        self.command(Command::RowAdd, device, |writer| {
            write_binding(writer, binding)
        })
    }

    /// Removes the selected rows, of which there must be one at least.
    pub fn delete_rows(&mut self, device: &Device, selector: &Selector) -> Result<()> {
        self.command(Command::RowDel, device, |writer| {
            writer.nest(Attr::Row, |writer| row::write_selector(writer, &selector.0))
        })
    }

    /// One version of the whole table, by IPv4 address and port.
    pub fn table(&mut self, device: &Device) -> Result<Vec<Binding>> {
        let mut bindings = self.dump_rows(device, |_| Ok(()), read_binding)?;
        bindings.sort_unstable_by_key(|b| (b.row.ipv4.to_bits(), b.row.ports.shape().first()));
        Ok(bindings)
    }

    /// The rows of one subscriber or of all, with their counters, by subscriber.
    pub fn rows(
        &mut self,
        device: &Device,
        only: Option<&Selector>,
    ) -> Result<Vec<(Binding, RowCounters)>> {
        let select = |writer: &mut Writer<'_>| {
            writer.put_some(Attr::Ipv6, only.map(|selector| selector.0.b4))?;
            writer.put(Attr::WithCounters, ())
        };
        let mut rows = self.dump_rows(device, select, |attrs| {
            let counted = attrs.require(RowAttr::Counters).and_then(RowCounters::read);
            Ok((read_binding(attrs)?, counted.map_err(Error::netlink)?))
        })?;
        rows.retain(|(binding, _)| only.is_none_or(|selector| selector.0.picks(&binding.row)));
        Ok(rows)
    }

    /// The row that holds this port of this address.
    pub fn owner(&mut self, device: &Device, ipv4: Ipv4Addr, port: u16) -> Result<Option<Binding>> {
        let select = |writer: &mut Writer<'_>| {
            writer.put(Attr::Ifindex, device.ifindex)?;
            writer.put(Attr::Ipv4, ipv4)?;
            writer.put(Attr::Port, port)
        };
        match self.read_rows(NlmF::empty(), select, read_binding) {
            Err(error) if error.is_errno(Errno::ENOENT) => Ok(None),
            found => Ok(found?.pop()),
        }
    }

    /// What would keep traffic from passing the device.
    ///
    /// The thread must be in the connection's namespace, since this reads `/proc/sys/net`.
    pub fn warnings(&mut self, device: &Device) -> Result<Vec<Warning>> {
        let addresses = until_whole(|| {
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
        })?;
        health::check(&mut self.rtnetlink, device, addresses)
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

    fn dump_rows<T>(
        &mut self,
        device: &Device,
        select: impl Fn(&mut Writer<'_>) -> Result<(), Full>,
        read: impl Fn(Attrs<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let select = |writer: &mut Writer<'_>| {
            writer.put(Attr::Ifindex, device.ifindex)?;
            select(writer)
        };
        until_whole(|| self.read_rows(NlmF::DUMP, select, &read))
    }

    fn read_rows<T>(
        &mut self,
        flags: NlmF,
        select: impl FnOnce(&mut Writer<'_>) -> Result<(), Full>,
        read: impl Fn(Attrs<'_>) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut rows = Vec::new();
        self.family.query(Command::RowGet, flags, select, |attrs| {
            for row in attrs.all(Attr::Row) {
                rows.push(read(row.map_err(Error::netlink)?)?);
            }
            Ok(())
        })?;
        Ok(rows)
    }
}

/// Repeats a dump that a change has interrupted.
fn until_whole<T>(dump: impl FnMut() -> Result<T>) -> Result<T> {
    let mut attempts = std::iter::repeat_with(dump).take(DUMP_ATTEMPTS);
    let finished = attempts.find(|result| !matches!(result, Err(Error::Interrupted)));
    finished.unwrap_or(Err(Error::Interrupted))
}

fn named(device: Device, link: Link) -> Device {
    Device {
        name: link.name,
        up: link.up,
        ..device
    }
}

fn write_binding(writer: &mut Writer<'_>, binding: &Binding) -> Result<(), Full> {
    writer.nest(Attr::Row, |writer| {
        row::write(writer, &binding.row, binding.label.as_bytes())
    })
}

fn read_binding(attrs: Attrs<'_>) -> Result<Binding> {
    let (row, label) = row::read(attrs).map_err(Error::netlink)?;
    let label = label.into();
    Ok(Binding { row, label })
}

fn check_not_cut_off(old: usize, new: usize) -> Result<()> {
    let lost = old.saturating_sub(new);
    let problem = if new == 0 {
        "the new table has no rows".to_owned()
    } else if lost > 1000 && lost * 5 > old {
        format!("the table would shrink from {old} rows to {new}")
    } else {
        return Ok(());
    };
    Err(Error::Invalid(format!(
        "{problem}, which looks like a cut-off export. Nothing was changed; use --force to load it"
    )))
}
