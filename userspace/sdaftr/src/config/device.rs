// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A device's section of the configuration.

use std::path::{Path, PathBuf};

use sdaftr_engine::netlink::SettingsAttr;
use sdaftr_engine::settings::interfaces::Name;
use sdaftr_protocols::map::Version;

use super::profiles::{self, Allowed};
use super::services::{self, ServiceConfig};
use super::standby::StandbyConfig;
use crate::client::profiles::{check_known, column_is_ignored};
use crate::model::options::{parse_name, NONE};
use crate::model::ranges::Ranges;
use crate::model::{Options, Prefix, PrefixList, Profile, Reservation, Row};
use crate::table::{MapRule, Table};
use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::netlink::route::check_name;
use sdaftr_common::toml::{Node, Section};

const KEYS: [&str; 13] = [
    "table",
    "map-rules",
    "map-version",
    "routes",
    "announce-table",
    "pool",
    "allow",
    "exempt",
    "reserve",
    "vrf",
    "state-file",
    "standby",
    "profile",
];

/// The kernel's own routing tables: `unspec`, `default`, `main` and `local`.
const RESERVED_TABLES: [u32; 4] = [0, 253, 254, 255];

/// The link options whose value can also be a TOML array.
const LISTS: [SettingsAttr; 3] = [
    SettingsAttr::FastAccess,
    SettingsAttr::FastInternet,
    SettingsAttr::InsideRanges,
];

/// The value of `vrf`.
#[derive(Debug)]
pub(crate) enum VrfChoice {
    Default,
    Named(Name),
}

#[derive(Debug)]
pub(crate) struct DeviceConfig {
    pub(crate) name: String,
    /// Every link option, with defaults filled in.
    pub(crate) options: Options,
    /// The rows of the table and of the MAP rules. `None` leaves the table to commands.
    pub(crate) rows: Option<Vec<Row>>,
    /// The MAP rules, if there is also a table.
    pub(crate) rules_beside_table: Vec<MapRule>,
    /// The prefixes to route to the device. `None` derives them from the table and the pool.
    pub(crate) routes: Option<Vec<Prefix>>,
    pub(crate) announce_table: Option<u32>,
    /// The device's VRF. With `None`, a device that the operator has put in a VRF stays there.
    pub(crate) vrf: Option<VrfChoice>,
    pub(crate) pool: Vec<Prefix>,
    pub(crate) profiles: Vec<Profile>,
    pub(crate) allowed: Allowed,
    pub(crate) exempt: Vec<Prefix>,
    pub(crate) reservations: Vec<Reservation>,
    pub(crate) services: ServiceConfig,
    /// Where the daemon saves the NAT's state when it stops.
    pub(crate) state_file: Option<PathBuf>,
    pub(crate) standby: Option<StandbyConfig>,
}

impl DeviceConfig {
    pub(super) fn read(node: Node<'_>, folder: &Path, warnings: &mut Vec<String>) -> Result<Self> {
        check_name(node.key).map_err(|error| node.fault(error))?;
        let known: Vec<_> = KEYS
            .into_iter()
            .chain(services::KEYS)
            .chain(SettingsAttr::ALL.iter().map(|option| option.name()))
            .collect();
        let section = node.section(&known)?;
        let mut options = Options::defaults();
        for option in section
            .0
            .iter()
            .filter(|member| !KEYS.contains(&member.key) && !services::KEYS.contains(&member.key))
        {
            let parser = |value: &str| Options::parse(&[option.key, value]);
            let parsed = match LISTS.iter().any(|list| list.name() == option.key) {
                true => option.parse_joined(NONE, parser)?,
                false => option.parse(parser)?,
            };
            options = parsed.or(&options);
        }
        let standby = section
            .get("standby")
            .map(|node| StandbyConfig::read(node, folder));
        let standby = standby.transpose()?;
        if let Some(standby) = &standby {
            let place = if standby.is_first() {
                "first"
            } else {
                "second"
            };
            options = Options::parse(&["pair", place])?.or(&options);
        }
        if let Some(pair) = section.get("pair").filter(|_| standby.is_some()) {
            return Err(pair.fault("leave pair out, since the section standby sets it"));
        }
        let Some(local) = options.local() else {
            return Err(node.fault(format!(
                "{} needs the AFTR's IPv6 address: add local = \"ADDR\"",
                node.key
            )));
        };
        let routes = section.list("routes", |text| {
            let prefix: Prefix = text.parse()?;
            prefix.of_family(true, "a route").map(|_| prefix)
        })?;
        let inside_ranges = options.inside_ranges();
        let profiles = profiles::read(&section)?;
        let mut config = Self {
            name: node.key.into(),
            options,
            rows: None,
            rules_beside_table: Vec::new(),
            routes: section.get("routes").map(|_| routes),
            announce_table: section.value("announce-table", parse_routing_table)?,
            vrf: section.value("vrf", parse_vrf)?,
            pool: members(&section, "pool", PrefixList::Pool)?,
            allowed: profiles::read_allowed(&section, &profiles)?,
            profiles,
            exempt: members(&section, "exempt", PrefixList::Exempt)?,
            reservations: section.list("reserve", |text| {
                let reservation = parse_reservation(text)?;
                reservation
                    .check_inside(&inside_ranges)
                    .map(|()| reservation)
            })?,
            services: ServiceConfig::read(&section, local, folder)?,
            state_file: section.value("state-file", |path| Ok(folder.join(path)))?,
            standby,
        };
        if let Some(table) = section.value("table", |path| Table::read(&folder.join(path)))? {
            warnings.extend(
                (table.warnings().count() > 0)
                    .then(|| table.warnings().report(table.name(), "warning")),
            );
            let (name, mut rows) = (table.name().to_owned(), table.into_rows()?);
            if config.profiles.is_empty() && rows.iter().any(|row| row.profile.is_some()) {
                warnings.push(column_is_ignored(node.key));
                rows.iter_mut().for_each(|row| row.profile = None);
            }
            check_known(&rows, &config.profiles)
                .map_err(|error| Error::Invalid(format!("{name}: {error}")))?;
            config.rows = Some(rows);
        }
        let version = section.choice("map-version", &Version::NAMED)?;
        let version = version.map(Into::into).unwrap_or_default();
        let rules = section.list("map-rules", |text| MapRule::parse(text, version))?;
        if let Some(node) = section.get("map-rules").filter(|_| !rules.is_empty()) {
            if config.rows.is_some() {
                config.rules_beside_table.clone_from(&rules);
            }
            let rows = MapRule::expand(&rules, config.rows.take().unwrap_or_default());
            config.rows = Some(rows.map_err(|error| node.fault(error))?);
        }
        let pooled = Ranges::of_prefixes(&config.pool);
        if let Some(address) = config
            .dynamic_ipv4()
            .iter()
            .find_map(|&prefix| pooled.first_in(prefix))
        {
            return Err(node.fault(format!("{address} is in both pool and the ipv4 of radius")));
        }
        let has_addresses =
            config.rows.is_some() || config.routes.is_some() || config.serves_without_rows();
        if config.announce_table.is_some() && !has_addresses {
            return Err(
                node.fault("announce-table needs addresses to announce: add table, pool or routes")
            );
        }
        Ok(config)
    }

    /// The addresses that RADIUS gives out.
    pub(crate) fn dynamic_ipv4(&self) -> &[Prefix] {
        self.services
            .radius
            .as_ref()
            .map_or(&[], |radius| &radius.ipv4)
    }

    pub(crate) fn serves_without_rows(&self) -> bool {
        !self.pool.is_empty() || self.services.radius.is_some()
    }
}

pub(super) fn members(section: &Section<'_>, key: &str, list: PrefixList) -> Result<Vec<Prefix>> {
    let mut prefixes = section.list(key, |text| {
        let prefix = text.parse()?;
        list.check(prefix).map(|()| prefix)
    })?;
    prefixes.sort_unstable();
    prefixes.dedup();
    let most = list.on_the_wire().capacity();
    let overlap = prefixes
        .windows(2)
        .find(|pair| list == PrefixList::Pool && pair[0].bits.overlaps(pair[1].bits));
    match (section.get(key), overlap) {
        (Some(node), Some(pair)) => Err(node.fault(format!("{} and {} overlap", pair[0], pair[1]))),
        (Some(node), _) if prefixes.len() > most => {
            Err(node.fault(format!("{key} holds at most {most} prefixes")))
        }
        _ => Ok(prefixes),
    }
}

fn parse_vrf(text: &str) -> Result<VrfChoice> {
    match text.trim() {
        NONE => Ok(VrfChoice::Default),
        name => parse_name("vrf", name).map(VrfChoice::Named),
    }
}

fn parse_routing_table(text: &str) -> Result<u32> {
    let number = text
        .parse()
        .ok()
        .filter(|number| !RESERVED_TABLES.contains(number));
    number.ok_or_else(|| {
        Error::Invalid(format!(
            "announce-table is the number of a spare routing table, such as 100, and not {}",
            quoted(text)
        ))
    })
}

fn parse_reservation(text: &str) -> Result<Reservation> {
    match text.split_whitespace().collect::<Vec<_>>()[..] {
        [ipv6, protocol, ipv4, port, ref options @ ..] => {
            Reservation::parse(ipv6, protocol, ipv4, port, options)
        }
        _ => Err(Error::Invalid(
            "write a reservation as \"IPV6 tcp|udp IPV4 PORT [to ADDR[:PORT]]\"".into(),
        )),
    }
}
