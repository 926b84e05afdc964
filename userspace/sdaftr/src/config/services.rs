// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The sections of a device that only `sdaftr serve` acts on.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use sdaftr_engine::prefix::HOST_LEN;
use sdaftr_protocols::radius::Secret;

use super::device::members;
use super::values::{host_name, parse_endpoint, read_secret};
use crate::model::{Prefix, PrefixList};
use sdaftr_common::error::{quoted, Error, Result};
use sdaftr_common::toml::{read_mask_option, Node, Section};
use sdaftr_common::values::parse_ipv6;

pub(super) const KEYS: [&str; 3] = ["dhcp", "pcp", "radius"];

const RADIUS_PORT: u16 = 1812;
const ACCOUNTING_PORT: u16 = 1813;
const COA_PORT: u16 = 3799;

/// The longest time that an option can give: thirty days.
const MAX_SECONDS: u32 = 30 * 86_400;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ServiceConfig {
    pub(crate) dhcp: Option<DhcpConfig>,
    pub(crate) pcp: Option<PcpConfig>,
    pub(crate) radius: Option<RadiusConfig>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PcpConfig {
    pub(crate) listen: Vec<Ipv6Addr>,
    pub(crate) min_lifetime: u32,
    pub(crate) max_lifetime: u32,
    pub(crate) third_party: ThirdParty,
}

/// Who may ask for a mapping of another host.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ThirdParty {
    AnyHost,
    B4,
    Nobody,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct DhcpConfig {
    pub(crate) listen: Vec<Ipv6Addr>,
    pub(crate) lease_time: u32,
    pub(crate) mask_option: u8,
    pub(crate) relays: Vec<Prefix>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct RadiusConfig {
    pub(crate) servers: Vec<SocketAddr>,
    pub(crate) source: Option<IpAddr>,
    pub(crate) secret: Secret,
    pub(crate) ipv6: Vec<Prefix>,
    pub(crate) ipv4: Vec<Prefix>,
    pub(crate) nas_identifier: String,
    pub(crate) user_name_mask: u8,
    pub(crate) query_rate: u32,
    pub(crate) timeout: Duration,
    pub(crate) refresh: Duration,
    pub(crate) refusal_time: Duration,
    pub(crate) coa_listen: Option<SocketAddr>,
    pub(crate) coa_clients: Vec<IpAddr>,
    pub(crate) accounting_listen: Option<SocketAddr>,
    pub(crate) accounting_clients: Vec<IpAddr>,
    pub(crate) accounting_secret: Secret,
    /// The history's file, if there is one and accounting stores its accounts there.
    pub(crate) history: Option<PathBuf>,
}

impl ServiceConfig {
    pub(super) fn read(device: &Section<'_>, local: Ipv6Addr, folder: &Path) -> Result<Self> {
        Ok(Self {
            dhcp: device
                .get("dhcp")
                .map(|node| read_dhcp(node, local))
                .transpose()?,
            pcp: device
                .get("pcp")
                .map(|node| read_pcp(node, local))
                .transpose()?,
            radius: device
                .get("radius")
                .map(|node| read_radius(node, folder))
                .transpose()?,
        })
    }
}

fn read_dhcp(node: Node<'_>, local: Ipv6Addr) -> Result<DhcpConfig> {
    let section = node.section(&["listen", "lease-time", "mask-option", "relays"])?;
    Ok(DhcpConfig {
        listen: read_listen(&section, local)?,
        lease_time: section
            .number("lease-time", 4..=MAX_SECONDS)?
            .unwrap_or(3600),
        mask_option: read_mask_option(&section)?,
        relays: section.list("relays", |text| {
            let prefix: Prefix = text.parse()?;
            prefix.of_family(false, "a relay").map(|_| prefix)
        })?,
    })
}

fn read_pcp(node: Node<'_>, local: Ipv6Addr) -> Result<PcpConfig> {
    let section = node.section(&["listen", "min-lifetime", "max-lifetime", "third-party"])?;
    let max_lifetime = section
        .number("max-lifetime", 1..=MAX_SECONDS)?
        .unwrap_or(86_400);
    Ok(PcpConfig {
        listen: read_listen(&section, local)?,
        min_lifetime: section
            .number("min-lifetime", 1..=max_lifetime)?
            .unwrap_or(max_lifetime.min(120)),
        max_lifetime,
        third_party: section
            .choice(
                "third-party",
                &[
                    ("on", ThirdParty::AnyHost),
                    ("b4", ThirdParty::B4),
                    ("off", ThirdParty::Nobody),
                ],
            )?
            .unwrap_or(ThirdParty::AnyHost),
    })
}

/// Reads the addresses to listen on. An answer must come from the address that was asked, so each
/// address gets a socket of its own.
fn read_listen(section: &Section<'_>, local: Ipv6Addr) -> Result<Vec<Ipv6Addr>> {
    let mut listen = section.list("listen", |text| match parse_ipv6("listen", text)? {
        address if address.is_unspecified() || address.is_multicast() => Err(Error::Invalid(
            format!("listen needs unicast addresses, and not {address}"),
        )),
        address => Ok(address),
    })?;
    listen.extend(listen.is_empty().then_some(local));
    listen.sort_unstable();
    listen.dedup();
    Ok(listen)
}

fn read_radius(node: Node<'_>, folder: &Path) -> Result<RadiusConfig> {
    let section = node.section(&[
        "servers",
        "source",
        "secret-file",
        "ipv6",
        "ipv4",
        "nas-identifier",
        "user-name-mask",
        "query-rate",
        "timeout",
        "refresh",
        "refusal-time",
        "coa-listen",
        "coa-clients",
        "accounting-listen",
        "accounting-clients",
        "accounting-secret-file",
    ])?;
    let seconds = |key, range, default: u32| {
        let seconds = section.number(key, range)?.unwrap_or(default);
        Ok::<_, Error>(Duration::from_secs(seconds.into()))
    };
    let needs = |key| node.fault(format!("radius needs {key}"));
    let servers = section.list("servers", |text| parse_endpoint(text, RADIUS_PORT))?;
    let clients = |key| {
        let mut clients = section.list(key, parse_address)?;
        clients.extend(servers.iter().map(SocketAddr::ip));
        Ok::<_, Error>(clients)
    };
    let secret_in = |key| section.value(key, |path| read_secret(key, &folder.join(path)));
    let secret = secret_in("secret-file")?.ok_or_else(|| needs("secret-file"))?;
    let config = RadiusConfig {
        accounting_listen: section.value("accounting-listen", |text| {
            parse_endpoint(text, ACCOUNTING_PORT)
        })?,
        accounting_clients: clients("accounting-clients")?,
        accounting_secret: secret_in("accounting-secret-file")?.unwrap_or_else(|| secret.clone()),
        history: None,
        secret,
        ipv6: members(&section, "ipv6", PrefixList::DynamicIpv6)?,
        ipv4: members(&section, "ipv4", PrefixList::DynamicIpv4)?,
        nas_identifier: section
            .value("nas-identifier", parse_identifier)?
            .unwrap_or_else(host_name),
        user_name_mask: section
            .number("user-name-mask", 1..=HOST_LEN)?
            .unwrap_or(HOST_LEN),
        query_rate: section.number("query-rate", 1..=10_000)?.unwrap_or(100),
        timeout: seconds("timeout", 1..=60, 2)?,
        refresh: seconds("refresh", 1..=MAX_SECONDS, 3600)?,
        refusal_time: seconds("refusal-time", 1..=MAX_SECONDS, 60)?,
        coa_listen: section.value("coa-listen", |text| parse_endpoint(text, COA_PORT))?,
        source: section.value("source", |text| match parse_address(text)? {
            source
                if servers
                    .iter()
                    .all(|server| server.is_ipv4() == source.is_ipv4()) =>
            {
                Ok(source)
            }
            _ => Err(Error::Invalid(
                "source must be of the servers' family".into(),
            )),
        })?,
        coa_clients: clients("coa-clients")?,
        servers,
    };
    let is_told = config.accounting_listen.is_some() || config.coa_listen.is_some();
    // Accounting alone can name the subscribers of the pool, and then no row comes from RADIUS.
    let has_rows =
        config.accounting_listen.is_none() || !(config.ipv6.is_empty() && config.ipv4.is_empty());
    let lacks = [
        ("servers", config.servers.is_empty() && !is_told),
        ("ipv6", config.ipv6.is_empty() && has_rows),
        ("ipv4", config.ipv4.is_empty() && has_rows),
        (
            "servers or coa-clients",
            config.coa_listen.is_some() && config.coa_clients.is_empty(),
        ),
        (
            "servers or accounting-clients",
            config.accounting_listen.is_some() && config.accounting_clients.is_empty(),
        ),
    ];
    match lacks.into_iter().find(|&(_, is_lacking)| is_lacking) {
        Some((key, _)) => Err(needs(key)),
        None => Ok(config),
    }
}

fn parse_address(text: &str) -> Result<IpAddr> {
    text.parse()
        .map_err(|_| Error::Invalid(format!("{} is not an address", quoted(text))))
}

fn parse_identifier(text: &str) -> Result<String> {
    match text.len() {
        1..=253 => Ok(text.into()),
        _ => Err(Error::Invalid("nas-identifier has 1 to 253 bytes".into())),
    }
}
