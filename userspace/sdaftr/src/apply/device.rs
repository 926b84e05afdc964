// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The steps from a device as it is to its configuration, in an order that loses no traffic.

use std::collections::{BTreeSet, HashMap};

use super::pool::PoolChange;
use super::present::Present;
use super::reservations;
use super::step::{Item, Step};
use super::watch::{samples, Service};
use crate::client::check_not_cut_off;
use crate::config::DeviceConfig;
use crate::error::{Error, Result};
use crate::health::is_off;
use crate::netlink::placement::{Route, MAIN_TABLE};
use crate::ranges::Ranges;
use crate::table::Difference;
use crate::{Binding, Prefix, PrefixList, Reservation};

pub(super) fn plan(
    config: &DeviceConfig,
    mut present: Present,
    force: bool,
) -> Result<(Vec<Step<'_>>, Service)> {
    let rows = config.rows.as_ref().unwrap_or(&present.rows);
    let table = Ranges::of_rows(rows).union(&Ranges::of_prefixes(config.dynamic_ipv4()));
    let radius = config.services.radius.as_ref();
    let pool = PoolChange::plan(&present.pool, &config.pool, &table)?;
    let [unreserved, reserved] = reservations::plan(config, &present)?;
    let service = service(config, rows, &table.union(&pool.in_use), &present)?;
    let announced = match rows.is_empty() && !config.serves_without_rows() {
        true => Vec::new(),
        false => service.announcements.clone(),
    };
    let main = service.routes.iter().map(|&prefix| Route {
        table: MAIN_TABLE,
        prefix,
    });
    let [new_routes, old_routes] =
        differences(&present.routes, &main.chain(announced).collect::<Vec<_>>());
    let (new_main, new_announced): (Vec<_>, _) = new_routes
        .into_iter()
        .partition(|route| route.table == MAIN_TABLE);
    let lists = [
        (
            PrefixList::Allowed,
            differences(&present.allowed, &config.allowed),
        ),
        (
            PrefixList::Exempt,
            differences(&present.exempt, &config.exempt),
        ),
        (
            PrefixList::DynamicIpv6,
            differences(
                &present.dynamic_ipv6,
                radius.map_or(&[], |radius| &radius.ipv6),
            ),
        ),
        (
            PrefixList::DynamicIpv4,
            differences(&present.dynamic_ipv4, config.dynamic_ipv4()),
        ),
    ];
    let in_lists = |side: usize| {
        lists.iter().flat_map(move |(list, sides)| {
            sides[side]
                .iter()
                .map(|&prefix| Item::Member(*list, prefix))
        })
    };
    let in_pool = |prefixes: Vec<Prefix>| {
        prefixes
            .into_iter()
            .map(|prefix| Item::Member(PrefixList::Pool, prefix))
    };

    let mut steps: Vec<_> = groundwork(config, &present, &service)
        .map(Step::Add)
        .collect();
    let mut kept = std::mem::take(&mut present.reservations);
    kept.retain(|port| !unreserved.contains(port));
    steps.extend(
        in_pool(pool.in_the_way)
            .chain(unreserved.into_iter().map(Item::Reservation))
            .map(Step::Remove),
    );
    let mut stray = std::mem::take(&mut present.dynamic_rows);
    let displaced = displaced_by(rows, &stray);
    stray.retain(|row| {
        displaced.contains(&row.place()) || !radius.is_some_and(|radius| radius.covers(row))
    });
    steps.extend((!stray.is_empty()).then_some(Step::Remove(Item::DynamicRows(stray))));
    steps.extend(load(
        config,
        std::mem::take(&mut present.rows),
        kept,
        force,
    )?);
    let old_options = present.device.iter().map(|device| &device.options);
    steps.extend(old_options.filter_map(|old| {
        let (old, new) = (old.unlike(&config.options), config.options.unlike(old));
        (new != Default::default()).then_some(Step::Set { old, new })
    }));
    let additions = (new_main.into_iter().map(Item::Route))
        .chain(in_pool(pool.added))
        .chain(in_lists(0))
        .chain(reserved.into_iter().map(Item::Reservation))
        .chain(new_announced.into_iter().map(Item::Route));
    steps.extend(additions.map(Step::Add));
    let old_addresses = present
        .addresses
        .iter()
        .filter(|(address, is_ours)| *is_ours && !service.aftrs.contains(address));
    steps.extend(
        in_pool(pool.drained.clone())
            .chain(in_lists(1))
            .map(Step::Remove),
    );
    steps.extend(old_routes.into_iter().map(|route| {
        let is_at_stake = |prefix: &Prefix| {
            prefix.bits.overlaps(route.prefix.bits) && !pool.in_use.covers(*prefix)
        };
        let drained = pool.drained.iter().copied().filter(is_at_stake).collect();
        Step::Unroute { route, drained }
    }));
    steps.extend(old_addresses.map(|&(address, _)| Step::Remove(Item::Address(address))));
    Ok((steps, service))
}

/// The places of the rows from RADIUS whose ports the table gives to others. One node's stale row
/// must not keep it from starting.
fn displaced_by(rows: &[Binding], dynamic: &[Binding]) -> BTreeSet<(u32, u16)> {
    let by_address = dynamic.chunk_by(|a, b| a.ipv4() == b.ipv4());
    let by_address: HashMap<_, _> = by_address.map(|rows| (rows[0].ipv4(), rows)).collect();
    let conflicts = rows.iter().flat_map(|row| {
        let neighbours = by_address.get(&row.ipv4()).copied().unwrap_or_default();
        neighbours.iter().filter(|other| row.conflicts_with(other))
    });
    conflicts.map(Binding::place).collect()
}

/// What must be there before the table.
fn groundwork(
    config: &DeviceConfig,
    present: &Present,
    service: &Service,
) -> impl Iterator<Item = Item> {
    let mut items = Vec::new();
    items.extend(
        present
            .device
            .is_none()
            .then(|| Item::Device(config.options.clone())),
    );
    items.extend((!present.device.as_ref().is_some_and(|device| device.up)).then_some(Item::Up));
    // Turning the first on also turns on that of every device.
    let own = format!("conf/{}/forwarding", config.name);
    if is_off("ip_forward") {
        items.push(Item::Sysctl("ip_forward".into()));
    } else if is_off(
        present
            .device
            .as_ref()
            .map_or("conf/default/forwarding", |_| &own),
    ) {
        items.push(Item::Sysctl(own));
    }
    let assigned: BTreeSet<_> = present.addresses.iter().map(|address| address.0).collect();
    items.extend(
        service
            .aftrs
            .difference(&assigned)
            .copied()
            .map(Item::Address),
    );
    items.into_iter()
}

fn load(
    config: &DeviceConfig,
    old: Vec<Binding>,
    reservations: Vec<Reservation>,
    force: bool,
) -> Result<Option<Step<'_>>> {
    let Some(new) = &config.rows else {
        return Ok(None);
    };
    let difference = Difference::between(&old, new);
    if difference.is_empty() {
        return Ok(None);
    } else if !force {
        check_not_cut_off(old.len(), new.len())?;
    }
    let (added, removed) = (difference.added.len(), difference.removed.len());
    Ok(Some(Step::Load {
        old,
        reservations,
        new,
        added,
        removed,
    }))
}

fn service(
    config: &DeviceConfig,
    rows: &[Binding],
    in_use: &Ranges,
    present: &Present,
) -> Result<Service> {
    let routes = match &config.routes {
        None => in_use.prefixes(),
        Some(routes) => {
            let unrouted = in_use.without(&Ranges::of_prefixes(routes));
            let is_draining = |&prefix: &Prefix| {
                present
                    .pool
                    .iter()
                    .any(|old| old.prefix.bits.overlaps(prefix.bits))
                    && !config.pool.iter().any(|new| new.bits.overlaps(prefix.bits))
            };
            let unrouted = unrouted.prefixes();
            if let Some(prefix) = unrouted.iter().find(|prefix| !is_draining(prefix)) {
                return Err(Error::Invalid(format!(
                    "routes does not cover {prefix}, which the table, the pool or radius has"
                )));
            }
            [routes.as_slice(), &unrouted].concat()
        }
    };
    let aftrs: BTreeSet<_> = rows
        .iter()
        .filter_map(Binding::aftr)
        .chain(config.options.local())
        .collect();
    let hosts = aftrs.iter().map(|&aftr| Prefix::new(aftr.into(), 128));
    let announcements = (routes.iter().copied().chain(hosts))
        .filter_map(|prefix| config.announce_table.map(|table| Route { table, prefix }))
        .collect();
    Ok(Service {
        name: config.name.clone(),
        aftrs,
        announcements,
        samples: samples(&routes, in_use),
        routes,
        serves_without_rows: config.serves_without_rows(),
        announce_table: config.announce_table,
        is_announced: None,
    })
}

/// What only `new` has, and what only `old` has.
fn differences<T: Copy + Ord>(old: &[T], new: &[T]) -> [Vec<T>; 2] {
    let [old, new] = [old, new].map(|items| items.iter().copied().collect::<BTreeSet<_>>());
    [&new - &old, &old - &new].map(Vec::from_iter)
}
