// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The commands for the table.

use std::net::Ipv4Addr;
use std::path::Path;

use neli::consts::nl::NlmF;
use nix::errno::Errno;
use sdaftr_engine::netlink::attr::{Attrs, Full, Writer};
use sdaftr_engine::netlink::{nat, row, Attr, Command, LoadAction, RowAttr};

use super::profiles::check_known;
use super::Client;
use crate::model::{Device, Prefix, Row, RowStatus, Selector};
use crate::table::{looks_cut_off, Pieces};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::socket::until_whole;

impl Client {
    /// Replaces the table, all or nothing. `progress` learns how many rows have been sent.
    ///
    /// Rows from RADIUS stay, unless the new table has rows of their subscribers.
    ///
    /// Without `force`, a table that looks like a cut-off export is refused: one with no rows, or
    /// with fewer than the device has by more than 20% and more than 1,000.
    pub fn load(
        &mut self,
        device: &Device,
        rows: &[Row],
        force: bool,
        progress: impl FnMut(usize),
    ) -> Result<()> {
        check_size(device, rows.len(), force)?;
        let rows = self.as_loaded(device, rows)?;
        self.send_rows(device, &rows, LoadAction::Replace, progress)
    }

    /// Tries to do what [`Client::load`] does while it reads the file, which saves time and memory.
    /// `progress` learns how many rows have been sent, and how many there are.
    ///
    /// This works for a large CSV file that has no fault and draws no warning. If it returns false,
    /// use [`Table::read`](crate::table::Table::read) and [`Client::load`], which name any cause.
    #[must_use]
    pub fn load_while_reading(
        &mut self,
        device: &Device,
        file: &Path,
        force: bool,
        mut progress: impl FnMut(usize, usize),
    ) -> bool {
        let Some(pieces) = Pieces::of(file) else {
            return false;
        };
        let mut load = || {
            check_size(device, pieces.rows, force)?;
            let profiles = self.profiles(device)?;
            self.begin_load(device, pieces.rows)?;
            let mut earlier = 0;
            pieces.read(|rows| {
                check_known(rows, &profiles)?;
                self.append_rows(device, rows, |sent| progress(earlier + sent, pieces.rows))?;
                earlier += rows.len();
                Ok(())
            })?;
            self.commit_load(device, LoadAction::Replace)
        };
        let Err(error) = load() else {
            return true;
        };
        log::debug!("{} must be read whole: {error}", file.display());
        // A refusal has ended the load already.
        let _ = self.command(Command::LoadAbort, device, |_| Ok(()));
        false
    }

    /// Adds any number of rows, all or none.
    pub fn add_bindings(&mut self, device: &Device, rows: &[Row]) -> Result<()> {
        let rows = self.as_loaded(device, rows)?;
        self.send_rows(device, &rows, LoadAction::Add, |_| {})
    }

    /// Removes the rows that match the given rows in subscriber, address and ports, all or none.
    pub fn delete_bindings(&mut self, device: &Device, rows: &[Row]) -> Result<()> {
        let bare: Vec<_> = rows.iter().map(|row| Row::of(row.fields, "")).collect();
        self.send_rows(device, &bare, LoadAction::Delete, |_| {})
    }

    fn send_rows(
        &mut self,
        device: &Device,
        rows: &[Row],
        action: LoadAction,
        progress: impl FnMut(usize),
    ) -> Result<()> {
        self.begin_load(device, rows.len())?;
        self.append_rows(device, rows, progress)?;
        self.commit_load(device, action)
    }

    fn begin_load(&mut self, device: &Device, rows: usize) -> Result<()> {
        let count = u32::try_from(rows).unwrap_or(u32::MAX);
        self.command(Command::LoadBegin, device, |writer| {
            writer.put(Attr::RowCount, count)
        })
    }

    fn append_rows(
        &mut self,
        device: &Device,
        rows: &[Row],
        mut progress: impl FnMut(usize),
    ) -> Result<()> {
        let mut sent = 0;
        while sent < rows.len() {
            self.command(Command::LoadAppend, device, |writer| {
                let unsent = rows[sent..].iter();
                sent += unsent
                    .take_while(|row| write_binding(writer, row).is_ok())
                    .count();
                Ok(())
            })?;
            progress(sent);
        }
        Ok(())
    }

    fn commit_load(&mut self, device: &Device, action: LoadAction) -> Result<()> {
        let commit = |writer: &mut Writer<'_>| {
            writer.put(Attr::Ifindex, device.ifindex)?;
            writer.put(Attr::Action, action)
        };
        // As a dump, the commit holds no lock that other users of netlink need. Module 0.1.0 has no such dump.
        match (self.family).query(Command::LoadCommit, NlmF::DUMP, commit, |_| Ok(())) {
            Err(error) if error.is_errno(Errno::EOPNOTSUPP) => {
                self.family.command(Command::LoadCommit, commit)
            }
            committed => committed,
        }
    }

    /// Adds one row. Any profile of it goes to all rows of its subscriber, and without one it takes theirs.
    pub fn add_row(&mut self, device: &Device, row: &Row) -> Result<()> {
        let fill = |writer: &mut Writer<'_>| write_binding(writer, row);
        match row.profile {
            Some(_) => self.profile_command(Command::RowAdd, device, fill),
            None => self.command(Command::RowAdd, device, fill),
        }
    }

    /// Removes the selected rows. Fails if there are none.
    pub fn delete_rows(&mut self, device: &Device, selector: &Selector) -> Result<()> {
        self.command(Command::RowDel, device, |writer| {
            writer.nest(Attr::Row, |writer| row::write_selector(writer, &selector.0))
        })
    }

    /// The whole table as it was at one moment, sorted by IPv4 address and port.
    pub fn table(&mut self, device: &Device) -> Result<Vec<Row>> {
        let mut rows = self.dump_rows(device, |_| Ok(()), Row::read)?;
        rows.sort_unstable_by_key(Row::place);
        Ok(rows)
    }

    /// The rows of one subscriber or of all, with their counters and state, sorted by subscriber.
    pub fn rows(
        &mut self,
        device: &Device,
        only: Option<&Selector>,
    ) -> Result<Vec<(Row, RowStatus)>> {
        let select = |writer: &mut Writer<'_>| {
            writer.put_some(Attr::Ipv6, only.map(|selector| selector.0.b4))?;
            writer.put(Attr::WithCounters, ())
        };
        let mut rows = self.dump_rows(device, select, read_with_status)?;
        rows.retain(|(row, _)| only.is_none_or(|selector| selector.0.picks(&row.fields)));
        Ok(rows)
    }

    /// The rows of the subscribers who overlap an IPv6 prefix, with their counters and state.
    pub(crate) fn rows_in(
        &mut self,
        device: &Device,
        prefix: Prefix,
    ) -> Result<Vec<(Row, RowStatus)>> {
        let select = |writer: &mut Writer<'_>| {
            nat::put_subscriber(writer, Attr::Prefix, prefix.bits)?;
            writer.put(Attr::WithCounters, ())
        };
        self.dump_rows(device, select, read_with_status)
    }

    /// Shows each row with its counters and state to `visit`, and keeps none.
    ///
    /// Fails as interrupted if the table changes meanwhile.
    pub fn visit_rows(
        &mut self,
        device: &Device,
        mut visit: impl FnMut(Row, RowStatus),
    ) -> Result<()> {
        let select = |writer: &mut Writer<'_>| writer.put(Attr::WithCounters, ());
        let read = |attrs: Attrs<'_>| {
            visit(Row::read(attrs)?, RowStatus::read(attrs)?);
            Ok::<_, row::Error>(())
        };
        self.collect(
            (Command::RowGet, NlmF::DUMP),
            device,
            select,
            Attr::Row,
            read,
        )
        .map(drop)
    }

    /// The row that holds this port of this address.
    pub fn owner(&mut self, device: &Device, ipv4: Ipv4Addr, port: u16) -> Result<Option<Row>> {
        let select = |writer: &mut Writer<'_>| {
            writer.put(Attr::Ipv4, ipv4)?;
            writer.put(Attr::Port, port)
        };
        match self.collect(
            (Command::RowGet, NlmF::empty()),
            device,
            select,
            Attr::Row,
            Row::read,
        ) {
            Err(error) if error.is_not_found() => Ok(None),
            found => Ok(found?.pop()),
        }
    }

    fn dump_rows<T>(
        &mut self,
        device: &Device,
        select: impl Fn(&mut Writer<'_>) -> Result<(), Full>,
        read: impl Fn(Attrs<'_>) -> Result<T, row::Error>,
    ) -> Result<Vec<T>> {
        until_whole(|| {
            self.collect(
                (Command::RowGet, NlmF::DUMP),
                device,
                &select,
                Attr::Row,
                &read,
            )
        })
    }
}

fn read_with_status(attrs: Attrs<'_>) -> Result<(Row, RowStatus), row::Error> {
    Ok((Row::read(attrs)?, RowStatus::read(attrs)?))
}

fn write_binding(writer: &mut Writer<'_>, row: &Row) -> Result<(), Full> {
    writer.nest(Attr::Row, |writer| {
        row::write(writer, &row.fields, row.label.as_bytes())?;
        writer.put_some(RowAttr::Profile, row.profile().map(str::as_bytes))
    })
}

fn check_size(device: &Device, rows: usize, force: bool) -> Result<()> {
    match force {
        true => Ok(()),
        false => check_not_cut_off(
            device.rows.saturating_sub(device.dynamic_rows) as usize,
            rows,
        ),
    }
}

pub(crate) fn check_not_cut_off(old: usize, new: usize) -> Result<()> {
    let problem = match new {
        _ if !looks_cut_off(old, new) => return Ok(()),
        0 => "the new table has no rows".to_owned(),
        _ => format!("the table would shrink from {old} rows to {new}"),
    };
    Err(Error::Invalid(format!(
        "{problem}, which looks like a cut-off export. Nothing was changed; use --force to load it"
    )))
}
