// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Applies a configuration's reservations. Reservations made by command stay.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddrV4;

use sdaftr_engine::packet::Protocol;
use sdaftr_engine::settings::reservation::CONFIGURED;

use crate::client::Client;
use crate::config::DeviceConfig;
use crate::model::{Device, MappingFilter, Mode, OptionValue, Reservation, Row};
use sdaftr_common::error::{Error, Result};

use super::present::Present;

/// The reservations to remove before the table is loaded, and those to add after. `rows` are those that
/// the table will have.
pub(super) fn plan(
    config: &DeviceConfig,
    present: &Present,
    rows: &[Row],
) -> Result<[Vec<Reservation>; 2]> {
    let (old_rows, new_rows) = (
        ByAddress::new(config, &present.rows),
        ByAddress::new(config, rows),
    );
    let is_same = |a: &Reservation, b: &Reservation| {
        key(a) == key(b) && a.0.inside.unwrap_or(a.0.outside) == b.0.inside.unwrap_or(b.0.outside)
    };
    let wanted: BTreeMap<_, _> = config
        .reservations
        .iter()
        .map(|port| (key(port), port))
        .collect();
    let (removed, mut staying): (Vec<_>, Vec<_>) = present.reservations.iter().partition(|old| {
        old.0.origin == CONFIGURED && !wanted.get(&key(old)).is_some_and(|new| is_same(old, new))
    });
    // A row that changes takes its reservations with it.
    staying.retain(
        |port| match (old_rows.holding(port), new_rows.holding(port)) {
            (Some(old), Some(new)) => old.binds_as(new),
            (old, new) => old == new,
        },
    );

    let inside = |port: &Reservation| {
        let subscriber = new_rows.holding(port).map(Row::subscriber);
        (
            subscriber,
            port.0.protocol,
            port.0.inside.unwrap_or(port.0.outside),
        )
    };
    let mut insides: BTreeSet<_> = staying.iter().map(inside).collect();
    let mut outsides: BTreeMap<_, _> = staying.iter().map(|port| (key(port), port)).collect();
    let is_compat = config.options.get("mode") == Some(OptionValue::Word("compat"));
    let mut added = Vec::new();
    for port in &config.reservations {
        let row = new_rows
            .holding(port)
            .filter(|row| row.fields.subscriber().contains(port.0.b4));
        let cause = match (row, outsides.insert(key(port), port)) {
            (None, _) => "no row of that subscriber has the port".into(),
            (Some(row), _) if !row.mode().map_or(is_compat, |mode| mode == Mode::Compat) => {
                "its row is strict, and reservations need mode compat".into()
            }
            (_, Some(other)) if is_same(port, other) => continue,
            (_, Some(other)) => format!("the port is taken by {other}"),
            _ if !insides.insert(inside(port)) => {
                "another reservation leads to the same host and port".into()
            }
            _ => {
                added.push(Reservation(
                    sdaftr_engine::settings::reservation::Reservation {
                        origin: CONFIGURED,
                        ..port.0
                    },
                ));
                continue;
            }
        };
        return Err(Error::Invalid(format!("reservation {port}: {cause}")));
    }
    Ok([removed, added])
}

/// Removes the reservations of an earlier configuration, which saved state has brought back.
pub(super) fn remove_unconfigured(
    client: &mut Client,
    device: &Device,
    config: &DeviceConfig,
) -> Result<()> {
    let wanted: BTreeSet<_> = config.reservations.iter().map(key).collect();
    let present = client.reservations(device, MappingFilter::default())?;
    (present.iter().map(|mapping| mapping.reservation()))
        .filter(|port| port.0.origin == CONFIGURED && !wanted.contains(&key(port)))
        .try_for_each(|port| client.delete_reservation(device, &port))
}

fn key(Reservation(port): &Reservation) -> (Protocol, SocketAddrV4) {
    (port.protocol, port.outside)
}

/// A table's rows, sorted by address. Empty if there are no reservations to look up.
struct ByAddress<'a>(Vec<&'a Row>);

impl<'a> ByAddress<'a> {
    fn new(config: &DeviceConfig, rows: &'a [Row]) -> Self {
        Self(match config.reservations.is_empty() {
            true => Vec::new(),
            false => crate::table::by_place(rows),
        })
    }

    fn holding(&self, Reservation(port): &Reservation) -> Option<&'a Row> {
        let (ipv4, port) = (*port.outside.ip(), port.outside.port());
        let later = self.0[self.0.partition_point(|row| row.ipv4() < ipv4)..]
            .iter()
            .copied();
        later
            .take_while(|row| row.ipv4() == ipv4)
            .find(|row| row.ports().contains(port))
    }
}
