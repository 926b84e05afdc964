// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The commands that carry the NAT's state out of the module, and into it.

use neli::consts::nl::NlmF;
use sdaftr_engine::nat::transfer::record::Piece;
use sdaftr_engine::nat::transfer::{Count, Scope, Sender};
use sdaftr_engine::nat::{FlowEntry, Share};
use sdaftr_engine::netlink::attr::{Attrs, Bytes, Writer};
use sdaftr_engine::netlink::{logs, Attr, Command, TallyAttr};

use super::profiles::is_known;
use super::Client;
use crate::model::{Device, Prefix, PrefixList, Restored, Row};
use sdaftr_common::error::{Error, Result};

/// The bytes of pieces in one request, with their attributes' headers.
const BATCH_LEN: usize = 29_000;

/// An attribute's header, and its most padding.
const OVERHEAD: usize = 7;

/// Pieces that fit in one request.
#[derive(Default)]
pub(crate) struct Batch {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Batch {
    /// Whether one more piece of this length fits.
    pub(crate) fn has_room_for(&self, len: usize) -> bool {
        self.bytes.len() + len + OVERHEAD * (self.ends.len() + 1) <= BATCH_LEN
    }

    pub(crate) fn push(&mut self, piece: &[u8]) {
        self.bytes.extend_from_slice(piece);
        self.ends.push(self.bytes.len());
    }

    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    pub(crate) fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts
            .zip(&self.ends)
            .map(|(start, &end)| &self.bytes[start..end])
    }
}

impl Client {
    /// Tells a device of a pair that its partner is down, so that it lends the whole pool. The kernel
    /// refuses that while the partner answers.
    pub fn declare_partner_down(&mut self, device: &Device) -> Result<()> {
        self.set_share(device, Share::All)
    }

    pub(crate) fn set_share(&mut self, device: &Device, share: Share) -> Result<()> {
        check_transfers(device)?;
        self.command(Command::ShareSet, device, |writer| {
            writer.put(Attr::Share, share)
        })
    }

    /// Gives each piece of a device's state to `take`.
    pub(crate) fn export(
        &mut self,
        device: &Device,
        scope: Scope,
        partner_is_active: bool,
        mut take: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        check_transfers(device)?;
        let select = |writer: &mut Writer<'_>| {
            writer.put(Attr::Ifindex, device.ifindex)?;
            writer.put(Attr::Scope, scope)?;
            writer.put_some(Attr::PartnerActive, partner_is_active.then_some(()))
        };
        self.family
            .query(Command::StateGet, NlmF::DUMP, select, |attrs| {
                let mut pieces = attrs.all::<Bytes<'_>>(Attr::Piece);
                pieces.try_for_each(|piece| take(piece.map_err(Error::netlink)?.0))
            })
    }

    /// Merges pieces into a device's state, and adds to the counts in `restored`.
    pub(crate) fn import(
        &mut self,
        device: &Device,
        batch: &Batch,
        sender: Sender,
        restored: &mut Restored,
    ) -> Result<()> {
        check_transfers(device)?;
        if batch.ends.is_empty() {
            return Ok(());
        }
        let fill = |writer: &mut Writer<'_>| {
            writer.put(Attr::Ifindex, device.ifindex)?;
            if let Sender::File(age) = sender {
                writer.put(Attr::Age, age)?;
            }
            (batch.pieces()).try_for_each(|piece| writer.put(Attr::Piece, Bytes(piece)))
        };
        self.family
            .query(Command::StateAdd, NlmF::empty(), fill, |attrs| {
                for attrs in attrs.all::<Attrs<'_>>(Attr::Tally).flatten() {
                    // A newer module may have more counts.
                    let count: Option<Count> = attrs.require(TallyAttr::Kind).ok();
                    let number = attrs.require(TallyAttr::Count).map_err(Error::netlink)?;
                    count
                        .into_iter()
                        .for_each(|count| restored.0.add(count, number));
                }
                Ok(())
            })
    }

    /// Adds the rows from RADIUS that pieces have brought, where the device takes such rows and their
    /// ports are free. Returns whether any was added.
    pub(crate) fn add_rows_of<'a>(
        &mut self,
        device: &Device,
        pieces: impl Iterator<Item = Piece<'a>>,
    ) -> Result<bool> {
        let read = pieces.flat_map(|piece| piece.rows()).filter_map(|record| {
            let (fields, label) = (record.row(), std::str::from_utf8(record.label()).ok()?);
            fields.check(label).ok()?;
            Some(Row::of(fields, label).with_profile(record.profile))
        });
        let mut rows: Vec<_> = read.collect();
        if rows.is_empty() {
            return Ok(false);
        }
        let ipv6 = self.prefixes(device, PrefixList::DynamicIpv6)?;
        let ipv4 = self.prefixes(device, PrefixList::DynamicIpv4)?;
        rows.retain(|row| {
            let address = Prefix::new(row.ipv4().into(), 32);
            ipv6.iter()
                .any(|listed| listed.prefix.holds(row.subscriber()))
                && ipv4.iter().any(|listed| listed.prefix.holds(address))
        });
        self.add_those_that_fit(device, &rows)
    }

    /// Adds the rows that clash with no other, and tells whether there were any. A row whose profile the
    /// device lacks is added without one.
    pub(crate) fn add_those_that_fit(&mut self, device: &Device, rows: &[Row]) -> Result<bool> {
        let (profiles, mut rows) = (self.profiles(device)?, rows.to_vec());
        for row in &mut rows {
            row.profile.take_if(|name| !is_known(name, &profiles));
        }
        if rows.len() > 1 && self.add_bindings(device, &rows).is_ok() {
            return Ok(true);
        }
        rows.iter()
            .try_fold(false, |has_added, row| match self.add_row(device, row) {
                Err(Error::Refused { .. }) => Ok(has_added),
                added => added.map(|()| true),
            })
    }

    /// Takes the records of flows out of the module, and gives each to `take` with its subscriber.
    pub(crate) fn take_flow_records(
        &mut self,
        device: &Device,
        mut take: impl FnMut(Prefix, FlowEntry),
    ) -> Result<()> {
        let select = |writer: &mut Writer<'_>| writer.put(Attr::Ifindex, device.ifindex);
        self.family
            .query(Command::FlowRecordGet, NlmF::DUMP, select, |attrs| {
                for attrs in attrs.all(Attr::FlowRecord) {
                    let (subscriber, entry) =
                        attrs.and_then(logs::read_flow).map_err(Error::netlink)?;
                    take(Prefix::of_ipv6(subscriber), entry);
                }
                Ok(())
            })
    }
}

/// The share came with the same release as these commands.
fn check_transfers(device: &Device) -> Result<()> {
    let share = device.share.map(drop);
    share.ok_or_else(|| Error::module_too_old("saved state and a standby"))
}
