// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Plans the steps from a device's present state to its configuration, in an order that loses no
//! traffic.

use std::collections::{BTreeSet, HashMap};

use super::pool::PoolChange;
use super::present::Present;
use super::profiles;
use super::reservations;
use super::restore;
use super::step::{Item, Step};
use super::subscriptions::Merged;
use super::vrfs::{AddressPlace, Placement};
use super::watch::{samples, Service};
use crate::client::health::is_off;
use crate::client::{check_not_cut_off, Client};
use crate::config::DeviceConfig;
use crate::history::Journal;
use crate::model::ranges::Ranges;
use crate::model::{Options, Prefix, PrefixList, Reservation, Row};
use crate::table::{Difference, MapRule};
use sdaftr_common::error::{Error, Result};
use sdaftr_common::netlink::placement::Route;

pub(super) fn plan<'a>(
    client: &mut Client,
    config: &'a DeviceConfig,
    mut present: Present,
    journal: Option<&Journal>,
    force: bool,
) -> Result<(Vec<Step<'a>>, Service)> {
    let set_options = set_options(client, config, &present)?;
    let placement = Placement::plan(&mut client.rtnetlink, config, &present)?;
    let merged = Merged::of(config, &present, journal)?;
    let rows = merged.rows.as_deref().unwrap_or(&present.rows);
    let table = Ranges::of_rows(rows).union(&Ranges::of_prefixes(config.dynamic_ipv4()));
    let radius = config.services.radius.as_ref();
    let pool = PoolChange::plan(&present.pool, &config.pool, &table)?;
    let [unreserved, reserved] = reservations::plan(config, &present, rows)?;
    let displaced = displaced_by(rows, &present.dynamic_rows);
    let (stray, dynamic): (Vec<_>, Vec<_>) = std::mem::take(&mut present.dynamic_rows)
        .into_iter()
        .partition(|row| {
            displaced.contains(&row.place()) || !radius.is_some_and(|radius| radius.covers(row))
        });
    let [new_profiles, old_profiles] =
        profiles::plan(config, &present, rows.iter().chain(&dynamic))?;
    let [new_allowed, old_allowed] = profiles::plan_allowed(&present.allowed, &merged.allowed);
    let service = service(
        config,
        rows,
        &table.union(&pool.in_use),
        &present,
        &placement,
    )?;
    let mut announced = match rows.is_empty() && !config.serves_without_rows() {
        true => Vec::new(),
        false => service.announcements.clone(),
    };
    // Only the daemon knows when a node of a pair has caught up, so it makes the first announcement.
    if config.standby.is_some() && !announced.iter().any(|route| present.routes.contains(route)) {
        announced.clear();
    }
    let forwarding = service.routes.iter().map(|&prefix| Route {
        table: service.table,
        prefix,
    });
    let [new_routes, old_routes] = differences(
        &present.routes,
        &forwarding.chain(announced).collect::<Vec<_>>(),
    );
    let (new_forwarding, new_announced): (Vec<_>, _) = new_routes
        .into_iter()
        .partition(|route| route.table == service.table);
    let lists = [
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

    let mut set_vrf = (present.vrf != placement.vrf).then(|| Step::SetVrf {
        old: present.vrf.clone(),
        new: placement.vrf,
    });
    let mut steps = Vec::new();
    if present.device.is_none() {
        steps.push(Step::Add(Item::Device(config.options.clone())));
        steps.extend(set_vrf.take());
    }
    // The services take a device that is up to have its profiles.
    steps.extend(new_profiles);
    steps.extend(up_and_forwarding(config, &present).map(Step::Add));
    steps.extend(
        new_addresses(client, &present, &service)?
            .into_iter()
            .map(Step::Add),
    );
    let mut kept = std::mem::take(&mut present.reservations);
    kept.retain(|port| !unreserved.contains(port));
    steps.extend(
        in_pool(pool.in_the_way)
            .chain(unreserved.into_iter().map(Item::Reservation))
            .map(Step::Remove),
    );
    steps.extend((!stray.is_empty()).then_some(Step::Remove(Item::DynamicRows(stray))));
    steps.extend(load(
        config,
        merged,
        std::mem::take(&mut present.rows),
        kept,
        force,
    )?);
    // A load can take minutes, so the device changes its VRF only when its new routes come next.
    steps.extend(set_options.into_iter().chain(set_vrf));
    let additions = (new_forwarding.into_iter().map(Item::Route)).chain(in_pool(pool.added));
    steps.extend(additions.map(Step::Add).chain(new_allowed));
    let additions = in_lists(0)
        .chain(reserved.into_iter().map(Item::Reservation))
        .chain(new_announced.into_iter().map(Item::Route));
    steps.extend(additions.map(Step::Add));
    let has_moved = matches!(service.address_place, AddressPlace::Holder(_));
    let old_addresses = present
        .addresses
        .iter()
        .filter(|(address, is_ours)| *is_ours && (has_moved || !service.aftrs.contains(address)));
    steps.extend(
        in_pool(pool.drained.clone())
            .map(Step::Remove)
            .chain(old_allowed),
    );
    steps.extend(in_lists(1).map(Step::Remove).chain(old_profiles));
    steps.extend(old_routes.into_iter().map(|route| {
        let is_at_stake = |prefix: &Prefix| {
            prefix.bits.overlaps(route.prefix.bits) && !pool.in_use.covers(*prefix)
        };
        let drained = pool.drained.iter().copied().filter(is_at_stake).collect();
        Step::Unroute { route, drained }
    }));
    steps.extend(old_addresses.map(|&(address, _)| Step::Remove(Item::Address(address, None))));
    if present.device.is_none() {
        steps = restore::plan(steps, config);
    }
    Ok((steps, service))
}

/// Checks the options, and returns the step that changes them if the device exists.
fn set_options(
    client: &mut Client,
    config: &DeviceConfig,
    present: &Present,
) -> Result<Option<Step<'static>>> {
    let Some(device) = &present.device else {
        client.check_interfaces(&config.name, &Options::default(), &config.options)?;
        return Ok(None);
    };
    client.check_interfaces(&config.name, &device.options, &config.options)?;
    let wanted = config.options.supported_by(&device.options)?;
    let (old, new) = (
        device.options.unlike(&wanted),
        wanted.unlike(&device.options),
    );
    Ok((new != Options::default()).then_some(Step::Set { old, new }))
}

/// The places of the rows from RADIUS whose ports the new table gives to other subscribers. Those
/// rows are dropped, so that a stale row cannot keep a node from starting.
fn displaced_by(rows: &[Row], dynamic: &[Row]) -> BTreeSet<(u32, u16)> {
    let by_address = dynamic.chunk_by(|a, b| a.ipv4() == b.ipv4());
    let by_address: HashMap<_, _> = by_address.map(|rows| (rows[0].ipv4(), rows)).collect();
    let conflicts = rows.iter().flat_map(|row| {
        let neighbours = by_address.get(&row.ipv4()).copied().unwrap_or_default();
        neighbours.iter().filter(|other| row.conflicts_with(other))
    });
    conflicts.map(Row::place).collect()
}

/// What must be on before the table is loaded: the device, and IPv4 forwarding.
fn up_and_forwarding(config: &DeviceConfig, present: &Present) -> impl Iterator<Item = Item> {
    let mut items = Vec::new();
    items.extend((!present.device.as_ref().is_some_and(|device| device.up)).then_some(Item::Up));
    // Turning `ip_forward` on also turns on `forwarding` of every interface.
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
    items.into_iter()
}

/// The AFTR addresses that are not yet where they belong.
fn new_addresses(client: &mut Client, present: &Present, service: &Service) -> Result<Vec<Item>> {
    let (assigned, holder) = match &service.address_place {
        AddressPlace::Device => (present.addresses.clone(), None),
        AddressPlace::Holder(holder) => (client.rtnetlink.addresses(holder.ifindex)?, Some(holder)),
        AddressPlace::Unknown => return Ok(Vec::new()),
    };
    let assigned: BTreeSet<_> = assigned.iter().map(|address| address.0).collect();
    let missing = service.aftrs.difference(&assigned);
    Ok(missing
        .map(|&aftr| Item::Address(aftr, holder.cloned()))
        .collect())
}

fn load<'a>(
    config: &DeviceConfig,
    Merged {
        rows: new,
        from_api,
        ..
    }: Merged<'a>,
    old: Vec<Row>,
    reservations: Vec<Reservation>,
    force: bool,
) -> Result<Option<Step<'a>>> {
    let Some(new) = new else {
        return Ok(None);
    };
    let difference = Difference::between(&old, &new);
    if difference.is_empty() {
        return Ok(None);
    } else if !force {
        check_not_cut_off(old.len(), new.len())?;
        // The rows of MAP rules and of the API would hide that the table's file is cut off.
        let [old, new] = [&old[..], &new].map(|rows| {
            let of_api = rows
                .iter()
                .filter(|row| from_api.contains(&row.subscriber()));
            MapRule::count_others(&config.rules_beside_table, rows).saturating_sub(of_api.count())
        });
        if old > 0 {
            check_not_cut_off(old, new)?;
        }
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
    rows: &[Row],
    in_use: &Ranges,
    present: &Present,
    placement: &Placement,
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
        .filter_map(Row::aftr)
        .chain(config.options.local())
        .collect();
    let hosts = aftrs.iter().map(|&aftr| Prefix::host(aftr));
    let announcements = (routes.iter().copied().chain(hosts))
        .filter_map(|prefix| config.announce_table.map(|table| Route { table, prefix }))
        .collect();
    Ok(Service {
        name: config.name.clone(),
        aftrs,
        address_place: placement.addresses.clone(),
        table: placement.table,
        announcements,
        samples: samples(&routes, in_use),
        routes,
        serves_without_rows: config.serves_without_rows(),
        announce_table: config.announce_table,
        is_announced: None,
        is_catching_up: config.standby.is_none().then_some(false),
    })
}

/// The items that only `new` has, and the items that only `old` has.
fn differences<T: Copy + Ord>(old: &[T], new: &[T]) -> [Vec<T>; 2] {
    let [old, new] = [old, new].map(|items| items.iter().copied().collect::<BTreeSet<_>>());
    [&new - &old, &old - &new].map(Vec::from_iter)
}
