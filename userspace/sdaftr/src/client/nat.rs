// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The commands for lists, blocks, mappings and reservations.

use std::net::Ipv4Addr;

use neli::consts::nl::NlmF;
use sdaftr_engine::nat::Kind;
use sdaftr_engine::netlink::attr::{Attrs, Full, Writer};
use sdaftr_engine::netlink::{nat, Attr, Command};

use super::Client;
use crate::model::{
    BlockStatus, Device, ListedPrefix, Mapping, MappingFilter, MappingUsage, Prefix, PrefixList,
    Reservation,
};
use sdaftr_common::error::{Error, Result};

impl Client {
    /// The members of a list, in order.
    pub fn prefixes(&mut self, device: &Device, list: PrefixList) -> Result<Vec<ListedPrefix>> {
        let select = |writer: &mut Writer<'_>| writer.put(Attr::List, list.on_the_wire());
        self.collect(
            (Command::PrefixGet, NlmF::DUMP),
            device,
            select,
            Attr::Prefix,
            ListedPrefix::read,
        )
    }

    /// Adds a prefix to a list.
    pub fn add_prefix(&mut self, device: &Device, list: PrefixList, prefix: Prefix) -> Result<()> {
        list.check(prefix)?;
        self.command(Command::PrefixAdd, device, |writer| {
            write_member(writer, list, prefix)
        })
    }

    /// Removes a prefix from a list. A prefix of the pool is drained first, unless `force` is set.
    pub fn delete_prefix(
        &mut self,
        device: &Device,
        list: PrefixList,
        prefix: Prefix,
        force: bool,
    ) -> Result<()> {
        list.check(prefix)?;
        self.command(Command::PrefixDel, device, |writer| {
            write_member(writer, list, prefix)?;
            writer.put_some(Attr::Force, force.then_some(()))
        })
    }

    /// The blocks of the subscribers in a prefix, or of all subscribers, sorted by subscriber.
    pub fn blocks(&mut self, device: &Device, only: Option<Prefix>) -> Result<Vec<BlockStatus>> {
        let select = select_subscribers(only)?;
        let blocks = self.collect(
            (Command::BlockGet, NlmF::DUMP),
            device,
            select,
            Attr::Block,
            BlockStatus::read,
        )?;
        Ok(in_order(blocks, |BlockStatus { block, .. }| {
            (block.subscriber, block.ipv4, block.ports.0.shape())
        }))
    }

    /// The block that holds this port of this address.
    pub fn block_at(
        &mut self,
        device: &Device,
        ipv4: Ipv4Addr,
        port: u16,
    ) -> Result<Option<BlockStatus>> {
        let select = |writer: &mut Writer<'_>| {
            writer.put(Attr::Ipv4, ipv4)?;
            writer.put(Attr::Port, port)
        };
        match self.collect(
            (Command::BlockGet, NlmF::empty()),
            device,
            select,
            Attr::Block,
            BlockStatus::read,
        ) {
            Err(error) if error.is_not_found() => Ok(None),
            found => Ok(found?.pop()),
        }
    }

    /// The mappings that the filter picks, sorted by subscriber. Every mapping that exists
    /// throughout the call is listed.
    pub fn mappings(&mut self, device: &Device, filter: &MappingFilter) -> Result<Vec<Mapping>> {
        let read = |attrs: Attrs<'_>| nat::read_mapping(attrs).map(Mapping::of);
        let select = |writer: &mut Writer<'_>| write_filter(writer, filter);
        let mappings = self.collect(
            (Command::MappingGet, NlmF::DUMP),
            device,
            select,
            Attr::Mapping,
            read,
        )?;
        Ok(in_order(mappings, |m| {
            (m.subscriber, m.protocol, m.ipv4, m.port)
        }))
    }

    /// How much of their limits the subscribers in a prefix use, or all subscribers: one item for
    /// each subscriber and protocol that has mappings, the fullest first.
    pub fn mapping_usage(
        &mut self,
        device: &Device,
        only: Option<Prefix>,
    ) -> Result<Vec<MappingUsage>> {
        let select = select_subscribers(only)?;
        // The count and the command came with the same release.
        if device.subscribers_near_limit.is_none() {
            return Err(Error::module_too_old("nat usage"));
        }
        let read = |attrs: Attrs<'_>| nat::read_usage(attrs).map(MappingUsage::of);
        let dump = self.collect(
            (Command::UsageGet, NlmF::DUMP),
            device,
            select,
            Attr::Usage,
            read,
        )?;
        let mut usages = in_order(dump, |usage| (usage.subscriber, usage.protocol));
        usages.sort_by(|a, b| b.percent().total_cmp(&a.percent()));
        Ok(usages)
    }

    /// Ends the mappings that the filter picks, but no reservation. Returns how many.
    pub fn flush_mappings(&mut self, device: &Device, filter: &MappingFilter) -> Result<u32> {
        let select = |writer: &mut Writer<'_>| {
            writer.put(Attr::Ifindex, device.ifindex)?;
            write_filter(writer, filter)
        };
        let mut flushed = 0;
        self.family
            .query(Command::MappingFlush, NlmF::empty(), select, |attrs| {
                flushed = attrs.require(Attr::MappingCount).map_err(Error::netlink)?;
                Ok(())
            })?;
        Ok(flushed)
    }

    /// The reservations among the mappings that the filter picks.
    pub fn reservations(
        &mut self,
        device: &Device,
        mut filter: MappingFilter,
    ) -> Result<Vec<Mapping>> {
        filter.0.kind = Some(Kind::Reserved);
        self.mappings(device, &filter)
    }

    /// Makes a reservation. Any host that it forwards to must be in the device's `inside-ranges`.
    pub fn add_reservation(&mut self, device: &Device, reservation: &Reservation) -> Result<()> {
        if reservation
            .check_inside(&device.options.inside_ranges())
            .is_err()
        {
            // The options may have changed since `device` was read.
            reservation.check_inside(&self.options(device)?.inside_ranges())?;
        }
        self.command(Command::ReservationAdd, device, |writer| {
            write_reservation(writer, reservation)
        })
    }

    /// Makes a reservation again on a new device. A subscriber of the pool borrows the port's block for it.
    pub(crate) fn restore_reservation(
        &mut self,
        device: &Device,
        reservation: &Reservation,
    ) -> Result<()> {
        self.command(Command::ReservationAdd, device, |writer| {
            writer.put(Attr::Force, ())?;
            write_reservation(writer, reservation)
        })
    }

    /// Removes the reservation of a public address and port, whichever host it forwards to.
    pub fn delete_reservation(&mut self, device: &Device, reservation: &Reservation) -> Result<()> {
        self.command(Command::ReservationDel, device, |writer| {
            write_reservation(writer, reservation)
        })
    }

    /// Ends a subscriber's mappings, reservations and learned addresses, and retires its blocks.
    ///
    /// The subscriber is named by its prefix or by any of its addresses. Returns whether the
    /// subscriber had any state.
    pub fn forget_subscriber(&mut self, device: &Device, subscriber: Prefix) -> Result<bool> {
        let prefix = subscriber.of_family(false, "a subscriber")?;
        let select = |writer: &mut Writer<'_>| nat::put_subscriber(writer, Attr::Prefix, prefix);
        match self.command(Command::SubscriberForget, device, select) {
            Err(error) if error.is_not_found() => Ok(false),
            forgotten => forgotten.map(|()| true),
        }
    }
}

/// Sorts a dump and removes duplicates. The kernel repeats an item that has moved during the dump.
fn in_order<T, K: Ord>(mut items: Vec<T>, key: impl Fn(&T) -> K) -> Vec<T> {
    items.sort_unstable_by_key(&key);
    items.dedup_by_key(|item| key(item));
    items
}

/// The writer of a request for the subscribers in a prefix, or for all.
fn select_subscribers(
    only: Option<Prefix>,
) -> Result<impl FnOnce(&mut Writer<'_>) -> Result<(), Full>> {
    let only = only
        .map(|prefix| prefix.of_family(false, "a subscriber"))
        .transpose()?;
    Ok(move |writer: &mut Writer<'_>| {
        only.map_or(Ok(()), |prefix| {
            nat::put_subscriber(writer, Attr::Prefix, prefix)
        })
    })
}

fn write_member(writer: &mut Writer<'_>, list: PrefixList, prefix: Prefix) -> Result<(), Full> {
    writer.put(Attr::List, list.on_the_wire())?;
    writer.nest(Attr::Prefix, |writer| {
        nat::write_prefix(writer, prefix.bits, prefix.is_ipv4)
    })
}

fn write_filter(writer: &mut Writer<'_>, filter: &MappingFilter) -> Result<(), Full> {
    writer.nest(Attr::Mapping, |writer| nat::write_filter(writer, &filter.0))
}

fn write_reservation(writer: &mut Writer<'_>, reservation: &Reservation) -> Result<(), Full> {
    writer.nest(Attr::Mapping, |writer| {
        nat::write_reservation(writer, &reservation.0)
    })
}
